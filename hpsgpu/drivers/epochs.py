"""A run that refines: a loop of *epochs*, each of which is a `Run` on one mesh.

After each step, the local errors are compared with the goal. A step that misses it is dropped, and
the next epoch takes it again on a finer mesh.
"""

import bisect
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
_EARLY = 0.005  # of the time until the first output; see `_Guard._weight`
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
        state, weight = scheme.with_faces(t, scheme.result), self._weight(before, t)
        errors = weight * refiner.errors(equation, *state)
        marks = errors > refiner.goal
        if refiner.features.move:
            marks |= refiner.unseen(forest, equation.inside(t))
        marks &= self._can_split
        self._steps += 1
        if marks.any():
            if self._steps > 1:  # something moves, so its neighbours will be next
                marks = adapting.with_neighbours(forest, marks | (errors > _AHEAD * refiner.goal))
            else:
                marks |= errors > _AHEAD * refiner.goal
            marks &= self._can_split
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

    def _weight(self, before: float, t: float) -> float:
        """How much of an error at `t` is left at the next output.

        Data that jump, or that miss a wall's condition, make layers that no mesh resolves at first.
        As those widen, an error fades like `1 / t`.
        """
        schedule = self._schedule
        start, targets = schedule.latest_jump(before), schedule.targets.tolist()
        first = [*targets, schedule.end][
            bisect.bisect_right(targets, start + schedule.slack(start))
        ]
        return float(min(1, (t - start) / (_EARLY * (first - start))))


def solve_refining(launch: Launch, setup: Setup, choice: Choice, tolerance: float) -> Solution:
    """Run; and again with a lower goal, if the local errors have added up to too much."""
    refiner = Refiner(setup.statement, tolerance, setup.precision)
    if isinstance(steps := launch.steps, Tolerance):  # a solution that decays must keep its digits
        launch = replace(launch, steps=replace(steps, share=min(steps.share, 1e-5 * tolerance)))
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
        if ended.pace.steps:
            handover, state = ended, refiner.moved(ended.state, forest, guard.following)
        else:  # the initial data are sampled anew
            sink = _Snapshots(refiner)
        forest, sink.earlier_stats = guard.following, ended.stats
