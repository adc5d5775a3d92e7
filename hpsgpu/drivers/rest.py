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
from ..results.series import Series, readings, stacked
from ..results.solution import Solution
from ..stepping.accuracy import FrontRecord
from ..stepping.march import Watch
from ..stepping.relaxing import SettlingWithScalars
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
    if (present := equation.statement.present) and equation.statement.scalars:
        present.values = equation.statement.scalars.initial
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
    kind = SettlingWithScalars if equation.statement.scalars else Settling
    settling = kind(newton, t, x, rtol, watch)
    header = replace(header, dtype=equation.dtype)

    def solution(each: list[Series], u: Any, status: str) -> Solution:
        stats = settling.stats | vars(choice.tally) | resolution.stats
        stats |= {"solver": choice.name, "backend": layout.backend.name}
        return Solution(
            np.full(len(each), t), u, header, status, stats, stacked(each, header.series_shapes)
        )

    try:
        x = settling.find()
    except ConvergenceError as error:
        error.solution = solution([], np.empty((0, *header.shape), equation.dtype), "stopped")
        raise
    if settling.front and equation.statement.is_probed:
        (record := FrontRecord(0)).add(1, 1, settling.front, equation)
        resolution.judge_fronts("", record, 1)
    series, (interior, faces) = readings(equation.statement, settling.outflow(x)), layout.split(x)
    faces = equation.own_faces(interior, faces)
    found = resolution.check("", interior, faces, (t, settling.span / 100))
    if not settling.front:
        require_compatible(newton, t, x)
        judge_steady(resolution, settling, x, found)
    owned, is_isolated = equation.on_grid(t, interior, faces), bool(settling.is_isolated.all())
    if not is_isolated:  # the totals of the guess count
        equation.probe_initial()
        resolution.check_stored(" in initial", given)
        resolution.check_totals("", owned)
    whole = equation.part.collect(owned)
    return Rest(
        solution([series], None if whole is None else to_host(whole)[None], "finished"),
        x,
        is_isolated,
    )
