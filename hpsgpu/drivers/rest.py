"""The work of `steady`, on one grid or mesh."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..backend import Array, to_host
from ..discrete.equation import Equation
from ..discrete.posedness import require_solvable_constraints
from ..discrete.residual import Residual
from ..errors import ConvergenceError
from ..iterative.diagnosis import require_compatible
from ..iterative.newton import Newton
from ..results.header import Header
from ..results.solution import Solution
from ..stepping.accuracy import FrontRecord
from ..stepping.march import Watch
from ..stepping.settling import Settling
from .choice import Choice
from .pollution import judge_steady
from .resolution import ResolutionWatch
from .setup import start_residual
from .watches import DataWatch


@dataclass(frozen=True)
class Rest:
    """A steady state, also as `x`. Unless it `is_isolated`, it depends on the guess's totals."""

    solution: Solution
    x: Array
    is_isolated: bool


def find_rest(
    equation: Equation, choice: Choice, header: Header, t: float, watch: Watch | None = None
) -> Rest:
    """The steady state of an equation whose terms are all implicit."""
    layout, residual = equation.layout, Residual(equation)
    residual.keep_totals()
    residual.guard.is_quiet = True
    x = equation.part.state(start_residual(residual, t, is_guess=True))
    given = x[..., : layout.interior_size].copy()
    require_solvable_constraints(residual, t, x)
    data = DataWatch(equation)
    data.probe(t)
    data.report(t)
    newton, resolution = Newton(residual, choice), ResolutionWatch(equation)
    rtol = min(header.settings["rtol"], header.settings.get("refine", 1) / 10)
    settling = Settling(newton, t, x, rtol, watch)
    header = replace(header, dtype=equation.dtype)

    def solution(times: list[float], u: Any, status: str) -> Solution:
        stats = settling.stats | vars(choice.tally) | resolution.stats
        stats |= {"solver": choice.name, "backend": layout.backend.name}
        return Solution(np.array(times), u, header, status, stats)

    try:
        x = settling.find()
    except ConvergenceError as error:
        error.solution = solution([], np.empty((0, *header.shape), equation.dtype), "stopped")
        raise
    if settling.front and equation.statement.is_probed:
        (record := FrontRecord(0)).add(1, 1, settling.front, equation)
        resolution.judge_fronts("", record, 1)
    found = resolution.check("", *layout.split(x), (t, settling.span / 100))
    if not settling.front:
        require_compatible(newton, t, x)
        judge_steady(resolution, settling, x, found)
    owned, is_isolated = equation.on_grid(t, *layout.split(x)), bool(settling.is_isolated.all())
    if not is_isolated:  # the totals of the guess count
        equation.probe_initial()
        resolution.check_stored(" in initial", given)
        resolution.check_totals("", owned)
    whole = equation.part.collect(owned)
    return Rest(
        solution([t], None if whole is None else to_host(whole)[None], "finished"), x, is_isolated
    )
