"""The work of `steady`: on one grid or mesh, and on one mesh after another."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..backend import Array, Backend, Ranks, to_host
from ..discrete.equation import Equation
from ..discrete.posedness import require_solvable_constraints
from ..discrete.residual import Residual
from ..errors import ConvergenceError, Held
from ..geometry.kinds import layout_of
from ..geometry.meshes.mesh import mesh_of
from ..iterative.diagnosis import require_compatible
from ..iterative.newton import Newton
from ..model.precision import Precision
from ..model.statement import Statement
from ..results.header import Header
from ..results.solution import Solution
from ..stepping.settling import Settling
from .choice import Choice
from .pollution import judge_steady
from .refiner import ROUGH, Refiner, in_units_of_size
from .resolution import ResolutionWatch
from .setup import start_residual
from .watches import DataWatch

_MOST_MESHES = 200


@dataclass(frozen=True)
class Rest:
    """A steady state, also as `x`. Unless it `is_isolated`, it depends on the guess's totals."""

    solution: Solution
    x: Array
    is_isolated: bool


def find_rest(equation: Equation, choice: Choice, header: Header, t: float) -> Rest:
    """The steady state of an equation whose terms are all implicit."""
    layout, residual = equation.layout, Residual(equation)
    residual.keep_totals()
    residual.guard.is_quiet = True
    x = equation.part.state(start_residual(residual, t, is_guess=True))
    require_solvable_constraints(residual, t, x)
    data = DataWatch(equation)
    data.probe(t)
    data.report(t)
    newton, resolution = Newton(residual, choice), ResolutionWatch(equation)
    settling = Settling(
        newton, t, x, min(header.settings["rtol"], header.settings.get("refine", 1) / 10)
    )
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
    require_compatible(newton, t, x)
    found = resolution.check("", *layout.split(x), (t, settling.span / 100))
    judge_steady(resolution, settling, x, found)
    owned, is_isolated = equation.on_grid(t, *layout.split(x)), bool(settling.is_isolated.all())
    if not is_isolated:  # the totals of the guess count
        equation.probe_initial()
        resolution.check_totals("", owned)
    whole = equation.part.collect(owned)
    return Rest(
        solution([t], None if whole is None else to_host(whole)[None], "finished"), x, is_isolated
    )


def rest_refining(
    statement: Statement,
    backend: Backend,
    precision: Precision,
    choice: Choice,
    header: Header,
    t: float,
) -> Solution:
    """Solve, and adapt the mesh to the result, until its estimate meets `refine`."""
    refiner = Refiner(statement, header.settings["refine"], precision)
    forest, guess = refiner.for_data(refiner.base, t), None
    work, seen = dict.fromkeys(("factorizations", "iterations"), 0), set[int]()
    with Held() as held:
        for _ in range(_MOST_MESHES):
            held.drop()
            layout = layout_of(forest, backend, Ranks())
            equation = Equation(
                refiner.statement(forest, guess), layout, precision, all_implicit=True
            )
            own = replace(header, grid=mesh_of(replace(forest, cuts=frozenset())))
            rest = find_rest(equation, choice.anew(choice.workload), own, t)
            stats, u = rest.solution.stats, rest.solution.u[0]
            stats |= (work := {name: count + stats[name] for name, count in work.items()})
            errors = refiner.errors(equation, *layout.split(rest.x))
            stats["error"], can_split = (
                max(stats["error"], float(errors.max())),
                refiner.can_split(forest),
            )
            is_stuck = (errors > refiner.goal)[~can_split].any()
            worst = float(errors.max(where=can_split, initial=0))
            if worst <= refiner.goal and not is_stuck and refiner.tighten(stats["error"]):
                refiner.goal = min(refiner.goal, worst / 2)
            marks = refiner.marks(errors, 1, can_split)
            may_join = marks.any() and len(forest.boxes) not in seen  # or it could go in a circle
            seen.add(len(forest.boxes))
            joining = (in_units_of_size(equation, u), errors) if may_join else None
            following = refiner.adapted(forest, marks, t, joining)
            if not rest.is_isolated:
                following = refiner.for_data(following, t, initial=True)
            if following is forest:
                break
            is_guess = rest.is_isolated and errors.max() < 10 * ROUGH and not statement.is_linear
            forest, guess = following, refiner.moved(u, forest, following) if is_guess else None
    stats["error"] = max(stats["error"], refiner.features.missed)
    place = f", in the leaf at {layout.describe(int(errors.max(axis=1).argmax()))}"
    refiner.report(stats["error"], forest, place)
    return rest.solution
