"""`steady`: the state at which nothing changes."""

from typing import Any

import numpy as np

from .._checks import real_number
from ..backend import select_ranks, to_host
from ..direct.separable.costs import Workload
from ..discrete.equation import Equation
from ..discrete.posedness import require_solvable_constraints
from ..discrete.residual import Residual
from ..errors import ConvergenceError
from ..iterative.diagnosis import require_compatible
from ..iterative.newton import Newton
from ..model.precision import Precision
from ..model.problem import Problem, statement_of
from ..results.header import Header
from ..results.solution import Solution
from ..stepping.settling import Settling
from .choice import Choice
from .pollution import judge_steady
from .resolution import ResolutionWatch
from .setup import plan_layout, start_residual
from .watches import DataWatch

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
) -> Solution:
    """Solve `u_t = 0`, from `initial` as the first guess. The result has one snapshot.

    It is the state that `solve` would reach from `initial`, with all that the equations conserve.
    But if `initial` is near a steady state already, it is that one, which need not be stable.
    `stats["route"]` is `"newton"` or `"pseudo-time"`, and `stats["residual"]` is the relative
    change that one more iteration makes. `backend`, `dtype`, `comm`, `solver` and `factor_dtype`
    are as in `solve`.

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
        tolerance = real_number(rtol, "rtol", above=0)
        choice = Choice(solver, precision, _EXPECTED)
        layout = plan_layout(statement, backend, ranks)
        with layout.backend.working():
            equation = Equation(statement, layout, precision, all_implicit=True)
            residual = Residual(equation)
            residual.keep_totals()
            residual.guard.is_quiet = True
            x = equation.part.state(start_residual(residual, time, is_guess=True))
            require_solvable_constraints(residual, time, x)
            data = DataWatch(equation)
            data.probe(time)
            data.report(time)

            newton, resolution = Newton(residual, choice), ResolutionWatch(equation)
            settling = Settling(newton, time, x, tolerance)
            names = problem.components, problem.ensemble
            header = Header(problem.grid, *names, equation.dtype, {"rtol": tolerance})

            def solution(times: list[float], u: Any, status: str) -> Solution:
                stats = settling.stats | vars(choice.tally) | resolution.stats
                stats |= {"solver": choice.name, "backend": layout.backend.name}
                return Solution(np.array(times), u, header, status, stats)

            try:
                x = settling.find()
            except ConvergenceError as error:
                nothing = np.empty((0, *problem.shape), equation.dtype)
                error.solution = solution([], nothing, "stopped")
                raise
            require_compatible(newton, time, x)
            found = resolution.check("", *layout.split(x), (time, settling.span / 100))
            judge_steady(resolution, settling, x, found)
            owned = equation.on_grid(time, *layout.split(x))
            if not settling.is_isolated.all():  # the totals of the guess count
                equation.probe_initial()
                resolution.check_totals("", owned)
            whole = equation.part.collect(owned)
            return solution([time], None if whole is None else to_host(whole)[None], "finished")
