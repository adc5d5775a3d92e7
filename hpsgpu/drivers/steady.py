"""`steady`: the state at which nothing changes."""

from typing import Any

from .._checks import real_number
from ..backend import select_ranks
from ..direct.separable.costs import Workload
from ..discrete.equation import Equation
from ..model.precision import Precision
from ..model.problem import Problem, statement_of
from ..results.header import Header
from ..results.solution import Solution
from .choice import Choice
from .cycles import Cycles
from .refiner import checked_tolerance
from .rest import find_rest
from .setup import plan_layout

_EXPECTED = Workload(solves=15, factorizations=2)


def steady(
    problem: Problem,
    *,
    t: float = 0,
    rtol: float = 1e-10,
    backend: str = "cpu",
    dtype: Any = None,
    comm: Any = None,
    solver: str = "auto",
    factor_dtype: Any = None,
    refine: float | None = None,
) -> Solution:
    """Solve `u_t = 0`, from `initial` as the first guess. The result has one snapshot.

    It is the state that `solve` would reach from `initial`, with all that the equations conserve.
    But if `initial` is near a steady state already, it is that one, which need not be stable.
    `stats["route"]` is `"newton"` or `"pseudo-time"`, and `stats["residual"]` is the relative
    change that one more iteration makes. `backend`, `dtype`, `comm`, `solver`, `factor_dtype` and
    `refine` are as in `solve`.

    Args:
        problem: The problem.
        t: The time at which its functions are evaluated.
        rtol: The iteration's error, relative to the largest value of each component.

    Raises:
        ConvergenceError: If none is found.

    Examples:
        >>> heated = hps.Problem(grid, hps.Operator(1), initial=0, source=8, boundary=cold)
        >>> hps.steady(heated).at(0.5)
        array([1.])
    """
    ranks, precision = select_ranks(comm), Precision(dtype, factor_dtype)
    with ranks.together():
        statement, time = statement_of(problem), real_number(t, "t")
        settings = {"rtol": real_number(rtol, "rtol", above=0)}
        if refine is not None:
            settings["refine"] = checked_tolerance(refine, ranks)
        choice = Choice(solver, precision, _EXPECTED)
        layout = plan_layout(statement, backend, ranks)
        header = Header.of(problem.grid, statement, precision.real, settings)
        with layout.backend.working():
            if refine is None:
                equation = Equation(statement, layout, precision, all_implicit=True)
                return find_rest(equation, choice, header, time).solution
            return Cycles(statement, layout.backend, precision, choice, header, time).run()
