"""`eigenmodes`: how small departures from a state grow, decay or oscillate."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._checks import real_number, whole_number
from ..backend import Array, select_ranks, to_host
from ..direct.separable.costs import Workload
from ..discrete.coupling import conjugate_rate
from ..discrete.equation import Equation
from ..discrete.linearization import Linearization
from ..discrete.posedness import require_solvable_constraints
from ..discrete.residual import Residual
from ..model.field import one_number
from ..model.precision import Precision
from ..model.problem import Problem, statement_of
from ..model.statement import Statement
from .choice import Choice
from .modes import find_modes
from .resolution import ResolutionWatch
from .setup import plan_layout, start_residual


def eigenmodes(
    problem: Problem,
    k: int = 6,
    *,
    near: complex = 0,
    t: float = 0,
    backend: str = "cpu",
    comm: Any = None,
    solver: str = "auto",
) -> tuple[np.ndarray, Any]:
    """The `k` modes `exp(rate * t)` of the problem linearized about `initial`.

    `backend`, `comm` and `solver` are as in `solve`.

    Args:
        problem: The problem. Its boundary values count only through their dependence on `u`.
        k: How many.
        near: They are those with the rates nearest to this, the nearest first.
        t: The time at which its functions are evaluated.

    Returns:
        The rates `(k,)`, and the modes `(k, *problem.shape)`, each with a unit integral of `|u|^2`.
            Both are real if they can be. With `comm`, the modes are `None` off rank 0.

    Examples:
        >>> rates, modes = hps.eigenmodes(problem, k=2)
        >>> rates / np.pi**2
        array([-1., -4.])
    """
    ranks, precision = select_ranks(comm), Precision(None)
    with ranks.together():
        statement, count, time = statement_of(problem), whole_number(k, "k"), real_number(t, "t")
        target = one_number(near, "near")
        _require_local(statement)
        layout = plan_layout(statement, backend, ranks)
        choice = Choice(solver, precision, Workload(solves=100 + 10 * count))
        with layout.backend.working():
            equation = Equation(statement, layout, precision, all_implicit=True)
            residual = Residual(equation)
            x = equation.part.state(start_residual(residual, time))
            rates, states = find_modes(_linearized(residual, time, x), choice, count, target)
            ResolutionWatch(equation).check(" in a mode", *layout.split(states))
            each = (layout.split(states[:, i : i + 1]) for i in range(count))
            owned = [equation.on_grid(None, *mode) for mode in each]
            modes = equation.part.collect(layout.backend.xp.stack(owned))
    return rates, None if modes is None else _normalized(problem, to_host(modes))


def _require_local(statement: Statement) -> None:
    if statement.ensemble is not None:
        raise ValueError("eigenmodes cannot take an ensemble. Call it for one member at a time.")
    if statement.scalars:
        raise ValueError(
            "eigenmodes cannot be combined with scalars. Put in the numbers that they have, for "
            "the modes with those held fixed."
        )
    if statement.nonlinear and "integral" in statement.nonlinear.names:
        raise ValueError("eigenmodes cannot linearize integral. Put in the number that it gives.")
    if len(statement.constraints) == len(statement.capacity):
        raise ValueError("Every capacity is 0, so there are no modes in time.")


def _linearized(residual: Residual, t: float, x: Array) -> Linearization:
    require_solvable_constraints(residual, t, x)
    linearization = Linearization(residual, t, x, careful=True)
    if x.dtype.kind == "c":
        across = Linearization(residual, t, x, direction=1j, careful=True)
        if conjugate_rate(linearization.system(), across.system()):
            raise ValueError(
                "eigenmodes cannot linearize a function of a complex u that uses abs, conj, real "
                "or imag. State the real and the imaginary part as two components."
            )
    return linearization


def _normalized(problem: Problem, modes: np.ndarray) -> np.ndarray:
    """With a unit integral of `|u|^2`, and the largest value real and positive."""
    flat = modes.reshape(len(modes), -1)
    peaks = flat[np.arange(len(flat)), np.nanargmax(np.abs(flat), axis=1)]
    norms = np.sqrt(problem.grid.integrate(np.abs(modes) ** 2).reshape(len(modes), -1).sum(axis=1))
    return np.asarray(flat * (np.abs(peaks) / peaks / norms)[:, None]).reshape(modes.shape)
