"""A run that refines: a loop of *epochs*, each of which is a `Run` on one mesh.

After each step, the local errors are compared with the goal. A step that misses it is dropped, and
the next epoch takes it again on a finer mesh.
"""

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from ..backend import host, to_host
from ..errors import Held
from ..geometry.meshes import adapting, refining
from ..geometry.meshes.boxes import Boxes, common
from ..geometry.meshes.forest import Forest
from ..geometry.meshes.mesh import mesh_of
from ..model.statement import Statement
from ..results.header import Header
from ..results.sink import Sink
from ..results.solution import Solution
from ..stepping.control import Tolerance
from ..stepping.schedule import Schedule
from ..stepping.scheme import Scheme
from .choice import Choice
from .launch import Launch
from .refiner import Refiner, in_units_of_size
from .setup import Setup

_AHEAD = 1 / 10  # of the goal: leaves above this are split along with those that miss it
# Data that jump, or that miss a wall's condition, make layers that no mesh resolves at first. As
# those widen, an error in space fades like `1 / t`. Shares of the time until the first output:
_EARLY = 0.005  # until then, errors in space count for less
_EARLY_STEPS = 0.05  # and those of the steps, if `_only_decays`
_JOIN_EVERY = 12  # steps
_WORTH_JOINING = 0.7  # the share of the leaves that must be left at most
_STEPS_PER_EPOCH = 20  # a guess
_MOST_RUNS = 3


class _Snapshots(Sink):
    """Keeps each snapshot on the mesh of its epoch, and ends with one mesh for all."""

    def __init__(self, refiner: Refiner) -> None:
        super().__init__()
        self._refiner, self._kept = refiner, list[tuple[Forest, np.ndarray]]()

    def open(self, header: Header, state_shape: tuple[int, ...]) -> None:
        self._header = header

    def append(self, t: float, owned: np.ndarray) -> None:
        self._kept.append((self._forest, np.array(owned)))
        self.times.append(float(t))

    @property
    def _forest(self) -> Forest:
        forest = self._header.domain
        assert isinstance(forest, Forest)
        return forest

    def solution(self, status: str, stats: dict[str, Any]) -> Solution:
        forests = list(dict.fromkeys(forest for forest, _ in self._kept)) or [self._forest]
        whole = forests[0]
        if len(forests) > 1:
            boxes: Boxes = reduce(common, (forest.boxes for forest in forests))
            whole = refining.with_boxes(whole, boxes)
        header = replace(self._header, grid=mesh_of(replace(whole, cuts=frozenset())))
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
                else self._refiner.moved(values, forest, whole, stored=False)
            )
        return Solution(np.array(self.times), u, header, status, stats)


class _Guard:
    """Judges each step of an epoch on `forest`. `following` is the mesh that has ended it."""

    def __init__(self, refiner: Refiner, schedule: Schedule, forest: Forest) -> None:
        self._refiner, self._schedule, self.forest = refiner, schedule, forest
        self._can_split, self._steps = refiner.can_split(forest), 0
        self.following: Forest | None = None
        self.error, self.place = 0.0, ""

    def __call__(self, scheme: Scheme, before: float, t: float) -> bool:
        """Whether the latest attempt, from `before` to `t`, is to be taken on another mesh."""
        refiner, forest, equation = self._refiner, self.forest, scheme.equation
        state = scheme.with_faces(t, scheme.result)
        weight = min(1, self._schedule.progress(t) / _EARLY)
        errors = weight * refiner.errors(equation, *state)
        unseen = refiner.features.move and refiner.unseen(forest, equation.inside(t))
        marks = ((errors > refiner.goal) | unseen) & self._can_split
        self._steps += 1
        if marks.any():
            marks = (
                unseen | refiner.marks(errors / weight, _AHEAD / weight, self._can_split)
            ) & self._can_split
            if self._steps > 1:  # something moves, so its neighbours will be next
                marks = adapting.with_neighbours(forest, marks) & self._can_split
        if marks.any() or (self._steps % _JOIN_EVERY == 0 and t < self._schedule.end):
            joining = None
            if self._steps > 1:  # or leaves that were split just now would be joined again
                both = (scheme.with_faces(before, scheme.state), state)
                values = [to_host(equation.on_grid(None, *each)) for each in both]
                joining = (
                    weight * np.array([in_units_of_size(equation, each) for each in values]),
                    errors,
                )
            found = refiner.adapted(forest, marks, equation.inside(t), joining)
            is_better = marks.any() or len(found.boxes) <= _WORTH_JOINING * len(forest.boxes)
            if found is not forest and is_better:
                self.following = found
                return True
            self._can_split &= ~marks
        if errors.max() > self.error:
            self.error = float(errors.max())
            self.place = f", in the leaf at {equation.layout.describe(int(errors.max(axis=1).argmax()))} at t = {t:g}"
        return False


def solve_refining(launch: Launch, setup: Setup, choice: Choice, tolerance: float) -> Solution:
    """Run; and again with a lower goal, if the local errors have added up to too much."""
    refiner = Refiner(setup.statement, tolerance, setup.precision)
    if isinstance(launch.steps, Tolerance):
        launch = replace(launch, steps=_bounds(launch.steps, launch.schedule, setup, tolerance))
    for runs in range(1, _MOST_RUNS + 1):
        with Held() as held:
            solution, guard = _epochs(
                refiner, replace(launch, noise=refiner.goal / 100), setup, choice
            )
            is_local = guard.error > refiner.goal or refiner.features.missed > refiner.tolerance
            if runs == _MOST_RUNS or is_local or not refiner.tighten(solution.stats["error"]):
                break
            held.drop()
    error = solution.stats["error"] = max(
        solution.stats["error"], guard.error, refiner.features.missed
    )
    refiner.report(error, guard.forest, guard.place * (guard.error > refiner.goal))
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
        or statement.takes_time
    ):
        return False
    forms = [form for own in statement.operators for form in own.values()]
    loses = (f.zeroth.is_number and to_host(f.zeroth.array).real <= 0 for f in forms)
    return all(loses) and not any(f.first or f.drift for f in forms)


def _epochs(
    refiner: Refiner, launch: Launch, setup: Setup, choice: Choice
) -> tuple[Solution, _Guard]:
    """Also returns the guard that has seen the largest error."""
    schedule, workload = launch.schedule, setup.workload(_STEPS_PER_EPOCH, 1)
    forest = refiner.for_data(
        refiner.base, schedule.window(schedule.start, schedule.end)[0], initial=True
    )
    sink, handover, state, worst = _Snapshots(refiner), None, None, None
    while True:
        own = replace(launch, header=replace(launch.header, grid=mesh_of(forest)))
        guard, statement = _Guard(refiner, schedule, forest), refiner.statement(forest, state)
        ended = own.begin(setup.moved(statement), choice.anew(workload), sink, handover).finish(
            guard
        )
        worst = guard if worst is None or guard.error > worst.error else worst
        if isinstance(ended, Solution):
            return ended, worst
        assert guard.following
        if (handover := ended).pace.steps:
            state = refiner.moved(ended.state, forest, guard.following)
        else:  # the initial data are sampled anew
            sink = _Snapshots(refiner)
        forest, sink.earlier_stats = guard.following, ended.stats
