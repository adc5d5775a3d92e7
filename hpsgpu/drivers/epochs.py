"""A run that refines: a loop of *epochs*, each of which is a `Run` on one mesh.

Every few steps, the local errors are compared with the goal. If they come near it, the next epoch
goes on with another mesh. If they miss it, that takes the steps since the last look again.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..backend import host, to_host
from ..errors import DivergenceError, Held
from ..geometry.meshes import refining
from ..geometry.meshes.forest import Forest
from ..geometry.meshes.mesh import mesh_of
from ..model.statement import Statement
from ..results.header import Header
from ..results.series import stacked
from ..results.sink import Sink
from ..results.solution import Solution
from ..stepping.control import Tolerance
from ..stepping.schedule import Schedule
from .choice import Choice
from .handover import Handover
from .launch import Launch
from .refiner import Refiner
from .setup import Setup
from .steward import Steward

_EARLY_STEPS = 0.05  # of the time to the first output; see `_only_decays`
_STEPS_PER_EPOCH = 20  # a guess
_MOST_RUNS = 5
_FAR_OFF = 100  # tolerances: the error that is assumed of a run, until a second agrees with it
_LEAST_BASE = 64  # leaves, after a run has blown up; a wide one cannot hold a tail's tiny values
_UNSTABLE = (
    "If the true solution stays finite, small errors have grown, as ahead of a front into an "
    "unstable state. Start from more leaves."
)


class _Snapshots(Sink):
    """Keeps each snapshot on the mesh of its epoch, and ends with one mesh for all."""

    def __init__(self, refiner: Refiner) -> None:
        super().__init__()
        self._refiner, self._kept = refiner, list[tuple[Forest, np.ndarray]]()

    def open(self, header: Header, state_shape: tuple[int, ...]) -> None:
        self._header = header

    def _keep(self, owned: np.ndarray) -> None:
        self._kept.append((self._forest, np.array(owned)))

    @property
    def _forest(self) -> Forest:
        forest = self._header.domain
        assert isinstance(forest, Forest)
        return forest

    def solution(self, status: str, stats: dict[str, Any]) -> Solution:
        forests = list(dict.fromkeys(forest for forest, _ in self._kept)) or [self._forest]
        whole = refining.overlay(forests)
        header = replace(self._header, grid=mesh_of(whole.plain))
        host().require_memory(
            len(self.times) * np.prod(header.shape, dtype=float) * header.dtype.itemsize,
            f"Keeping {len(self.times):,} snapshots on {whole}",
            "Ask for fewer times in t_eval.",
        )
        u = np.empty((len(self.times), *header.shape), header.dtype)
        for out, (forest, values) in zip(u, self._kept, strict=True):
            out[...] = (
                values
                if forest is whole
                else self._refiner.remeshing.state(values, forest, whole, stored=False)
            )
        series = stacked(self.readings, header.series_shapes)
        return Solution(np.array(self.times), u, header, status, stats, series)


def solve_refining(launch: Launch, setup: Setup, choice: Choice, tolerance: float) -> Solution:
    """The work of `solve`, to this `tolerance` in space."""
    refiner = Refiner(setup.statement, tolerance, setup.precision)
    if isinstance(launch.steps, Tolerance):
        if setup.statement.constraints and launch.steps.rtol:
            # They take derivatives of what a change of mesh leaves, and the steps must follow that.
            refiner.goal = min(refiner.goal, 1000 * launch.steps.rtol)
        launch = replace(launch, steps=_bounds(launch.steps, launch.schedule, setup, tolerance))
    return refiner.within_limits(partial(_runs, refiner, launch, setup, choice))


def _runs(refiner: Refiner, launch: Launch, setup: Setup, choice: Choice) -> Solution:
    """Run; and again with a lower goal, if the local errors have added up, or can have grown."""
    tolerance, far_off = refiner.tolerance, _FAR_OFF * refiner.tolerance
    earlier: Solution | None = None
    for left in reversed(range(_MOST_RUNS)):
        own = replace(launch, noise=refiner.goal / 100)
        with Held(tolerance) as held:
            try:
                solution, steward = _epochs(refiner, own, setup, choice)
            except DivergenceError as failure:  # an error of the wrong sign may have blown up
                if not refiner.growth.is_large:
                    raise
                if not (left and refiner.goal > 1e-7 and refiner.tighten(far_off)):
                    failure.add_note(_UNSTABLE)
                    raise
                refiner.raise_base(_LEAST_BASE)
            else:
                is_sure = not refiner.growth.is_large or (
                    earlier and refiner.agree(earlier, solution)
                )
                stats, earlier = solution.stats, solution
                estimate = stats["error"] if is_sure else max(stats["error"], far_off)
                is_local = steward.error > refiner.goal or refiner.features.missed > tolerance
                if not left or is_local or not refiner.tighten(estimate):
                    break
                if not is_sure:  # or both runs could share the error of a wide leaf
                    refiner.raise_base(2 * len(steward.forest.boxes))
            held.drop()
    error = stats["error"] = max(stats["error"], steward.error, refiner.features.missed)
    refiner.report(error, steward.forest, steward.place * (steward.error > refiner.goal))
    return solution


def _bounds(steps: Tolerance, schedule: Schedule, setup: Setup, tolerance: float) -> Tolerance:
    """A solution that decays must keep its digits. The first steps need not follow a layer."""

    def fading(t: float) -> float:
        return float(min(1, schedule.progress(t) / _EARLY_STEPS) ** setup.tableau.order)

    share = min(steps.share, 1e-5 * tolerance)
    return replace(steps, share=share, fading=fading if _only_decays(setup.statement) else None)


def _only_decays(statement: Statement) -> bool:
    """Whether each mode decays by itself, if it is real. A step then errs in none that lasts."""
    if (
        not statement.is_linear
        or statement.is_coupled
        or statement.nonlinear
        or statement.scalars
        or statement.takes_time
    ):
        return False
    forms = [form for own in statement.operators for form in own.values()]
    loses = (f.zeroth.is_number and to_host(f.zeroth.array).real <= 0 for f in forms)
    return all(loses) and not any(f.first or f.drift for f in forms)


def _epochs(
    refiner: Refiner, launch: Launch, setup: Setup, choice: Choice
) -> tuple[Solution, Steward]:
    """Also returns the steward that has let the largest error pass."""
    schedule, workload = launch.schedule, setup.workload(_STEPS_PER_EPOCH, 1)
    start = schedule.window(schedule.start, schedule.end)[0]
    forest, sink = refiner.for_data(refiner.base, start, initial=True), _Snapshots(refiner)
    steward = worst = Steward(refiner, launch, forest, schedule.start, 0)
    handover: Handover | None = None
    known: tuple[np.ndarray, Forest] | None = None  # the latest state that has passed
    while True:
        state = None if known is None else refiner.remeshing.state(*known, forest)
        own = replace(launch, header=replace(launch.header, grid=mesh_of(forest)))
        moved = setup.moved(refiner.statement(forest, state))
        ended = own.begin(moved, choice.anew(workload), sink, handover).finish(steward)
        worst = steward if steward.error > worst.error else worst
        if isinstance(ended, Solution):
            return ended, worst
        if steward.passed:
            known = steward.state, forest
        elif known is None:  # the initial data are sampled anew
            sink = _Snapshots(refiner)
        assert steward.following
        forest, handover, sink.earlier_stats = steward.following, ended, ended.stats
        steward = Steward(refiner, launch, forest, ended.pace.t, steward.passed)
