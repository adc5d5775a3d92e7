"""`eigenmodes`: how small departures from a state grow, decay or oscillate."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from .._checks import real_number, whole_number
from ..backend import Array, select_ranks, to_host
from ..direct.separable.costs import Workload
from ..discrete.equation import Equation
from ..discrete.linearization import Linearization
from ..discrete.nullspace import slowest_decay
from ..discrete.posedness import require_solvable_constraints
from ..discrete.residual import Residual
from ..discrete.system import LinearSystem
from ..errors import SingularOperatorError
from ..iterative.arnoldi import dominant
from ..iterative.jacobian import Jacobian
from ..model.field import one_number
from ..model.precision import Precision
from ..model.problem import Problem, statement_of
from ..model.statement import Statement
from .choice import Choice
from .resolution import ResolutionWatch
from .setup import plan_layout, start_residual

# `near` is often a rate itself. The shift keeps from it by these multiples of diffusion's slowest.
_OFFSETS = 0.137, 1.71, 23.3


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
            resolvent = _resolvent(residual, time, x, target, choice)
            rates, vectors = resolvent.nearest(count, target)
            states = layout.backend.xp.concat([resolvent.state(v) for v in vectors.T], axis=1)
            interior, faces = layout.split(states)
            ResolutionWatch(equation).check(" in a mode", interior, faces)
            each = (layout.split(states[:, i : i + 1]) for i in range(count))
            owned = [equation.on_grid(None, *mode) for mode in each]
            modes = equation.part.collect(layout.backend.xp.stack(owned))
    return rates, None if modes is None else _normalized(problem, to_host(modes))


def _require_local(statement: Statement) -> None:
    if statement.ensemble is not None:
        raise ValueError("eigenmodes cannot take an ensemble. Call it for one member at a time.")
    if statement.nonlinear and "integral" in statement.nonlinear.names:
        raise ValueError("eigenmodes cannot linearize integral. Put in the number that it gives.")
    if len(statement.constraints) == len(statement.capacity):
        raise ValueError("Every capacity is 0, so there are no modes in time.")


def _resolvent(residual: Residual, t: float, x: Array, near: complex, choice: Choice) -> _Resolvent:
    equation = residual.equation
    linearization = Linearization(residual, t, x, careful=True)
    system, exact = linearization.system(), partial(choice.exact, remembers=False)
    require_solvable_constraints(residual, t, x)
    if x.dtype.kind == "c":
        _require_holomorphic(
            system, Linearization(residual, t, x, direction=1j, careful=True).system()
        )
    unit = max(slowest_decay(system), 1e-3 * abs(near))
    for offset in _OFFSETS:
        shift = near + offset * unit
        jacobian = Jacobian(linearization, exact, choice.tally, pace=unit, rate=shift)
        try:
            jacobian.factor(1, 0)
        except SingularOperatorError:
            if offset == _OFFSETS[-1]:
                raise
        else:
            break
    return _Resolvent(equation, jacobian, shift)


def _require_holomorphic(along_real: LinearSystem, along_imaginary: LinearSystem) -> None:
    for key in along_real.factors.keys() | along_imaginary.factors.keys():
        first, second = (s.factors.get(key, np.zeros(1)) for s in (along_real, along_imaginary))
        if np.abs(first - second).max() > 1e-6 * (np.abs(first) + np.abs(second)).max() + 1e-9:
            raise ValueError(
                "eigenmodes cannot linearize a function of a complex u that uses abs, conj, real "
                "or imag. State the real and the imaginary part as two components."
            )


class _Resolvent:
    """`inv(J - shift C) C`, on one host vector of all ranks' components that have a capacity.

    It is weighted by the quadrature, which makes a symmetric problem nearly symmetric.
    """

    def __init__(self, equation: Equation, jacobian: Jacobian, shift: complex) -> None:
        self._equation, self._jacobian, self._shift = equation, jacobian, shift
        layout, system = equation.layout, jacobian.whole
        self._moving = sorted(set(range(system.components)) - set(equation.statement.constraints))
        self._mass = np.array([system.mass[i] + 0 * layout.weights for i in self._moving])
        self._weight = np.sqrt(layout.weights)
        ends = np.cumsum([0, *layout.ranks.everyone(self._mass.size)])
        self._own, self._size = slice(*ends[layout.ranks.rank :][:2]), int(ends[-1])
        self._dtype = system.dtype(np.dtype(float))

    def state(self, vector: np.ndarray) -> Array:
        """The image of `vector`, with its faces and constraints."""
        equation, layout = self._equation, self._equation.layout
        shape = *equation.shape[:-1], layout.interior_size + layout.faces_size
        rows = np.zeros(shape, np.result_type(vector, self._dtype))
        u = vector[self._own].reshape(self._mass.shape) / self._weight
        rows[self._moving, 0, :, : layout.interior_size] = self._mass * u
        return self._jacobian.solve_exactly(layout.backend.asarray(rows))

    def _apply(self, vector: np.ndarray) -> np.ndarray:
        layout = self._equation.layout
        own = to_host(self.state(vector))[self._moving, 0, :, : layout.interior_size] * self._weight
        return np.concatenate(layout.ranks.everyone(own.ravel()))

    def nearest(self, count: int, near: complex) -> tuple[np.ndarray, np.ndarray]:
        """The rates nearest to `near`, and their vectors."""
        if count > self._size:
            raise ValueError(f"k is {count}, but this grid has only {self._size} modes. Refine it.")

        def least(values: np.ndarray) -> float:
            distances = np.sort(np.abs(self._shift + 1 / values - near))
            return float(1 / (distances[min(count, len(values)) - 1] + abs(self._shift - near)))

        values, vectors = dominant(self._apply, self._size, self._dtype, count, least)
        rates = self._shift + 1 / values
        order = np.argsort(np.abs(rates - near), kind="stable")
        rates, vectors = rates[order], vectors[:, order]
        # Rounding splits a repeated rate, and leaves its vectors skew, or a complex pair.
        slack = 1e-8 * np.abs(rates - self._shift)
        if self._dtype.kind != "c":
            is_real = np.abs(rates.imag) < slack
            parts = np.where(rates.imag < 0, vectors.imag, vectors.real)
            vectors = np.where(is_real, parts, vectors)
            rates = np.where(is_real, rates.real, rates)
        for i in range(count):
            same = np.flatnonzero(np.abs(rates[:count] - rates[i]) < slack[i])
            if len(same) > 1 and same[0] == i:
                vectors[:, same] = np.linalg.qr(vectors[:, same])[0]
        rates, vectors = rates[:count], vectors[:, :count]
        if self._dtype.kind != "c" and not rates.imag.any():
            return rates.real, vectors.real
        return rates, vectors


def _normalized(problem: Problem, modes: np.ndarray) -> np.ndarray:
    """With a unit integral of `|u|^2`, and the largest value real and positive."""
    flat = modes.reshape(len(modes), -1)
    peaks = flat[np.arange(len(flat)), np.nanargmax(np.abs(flat), axis=1)]
    norms = np.sqrt(problem.grid.integrate(np.abs(modes) ** 2).reshape(len(modes), -1).sum(axis=1))
    return np.asarray(flat * (np.abs(peaks) / peaks / norms)[:, None]).reshape(modes.shape)
