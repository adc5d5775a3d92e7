"""The argument `refine`: which mesh comes next, and the estimate that it has reached."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._checks import real_number
from ..backend import Array, Ranks, to_host
from ..discrete.equation import Equation
from ..discrete.features import Features
from ..discrete.growth import Growth
from ..discrete.truncation import spectrum
from ..errors import ResolutionWarning, SingularOperatorError, warn
from ..geometry.meshes import adapting, following, refining
from ..geometry.meshes.boxes import Boxes
from ..geometry.meshes.forest import Forest
from ..model.field import Field
from ..model.function import SPACE
from ..model.precision import Precision
from ..model.remeshing import Remeshing
from ..model.statement import Statement
from ..results.solution import Solution
from .agreement import error_by
from .front_leaves import FrontLeaves
from .resolution import relative_errors, scale_of

MOST_POINTS = {1: 200_000, 2: 2_000_000, 3: 1_500_000}  # by dimension
ROUGH = 1e-3  # a local error above which a leaf pollutes all others
_RETREATS = 3
_ECHO = 0.3
_RATIO = 4  # of the lengths of two sides that touch
_JOIN = 1 / 8  # of the goal: what two halves may lose by being joined
_ROUNDINGS = 2000  # the least goal


def checked_tolerance(refine: Any, ranks: Ranks) -> float:
    """The argument, if it can be met on these ranks."""
    if isinstance(refine, bool) or not 0 < (tolerance := real_number(refine, "refine")) < 1:
        raise ValueError(
            f"refine must be a relative tolerance between 0 and 1, such as 1e-6; got {refine!r}."
        )
    if ranks.size > 1:
        raise ValueError(
            "refine cannot be combined with comm. Refine on one rank, and run on solution.grid."
        )
    return tolerance


class Recent(NamedTuple):
    """What is known of the solution on a mesh.

    Attributes:
        states: The latest, and perhaps an earlier one, `in_units_of_size`.
        errors: Those of the latest, `(leaves, axes)`.
        horizon: The next mesh is to last this many times the motion between the two.
        halos: Those of a sharp front, if there is one. They take the place of that motion.
        slack: How many times the goal an error may then be.
    """

    states: np.ndarray
    errors: np.ndarray
    horizon: float = 0
    halos: following.Halos | None = None
    slack: float = 1


class Refiner:
    """Adapts the mesh of one problem.

    Attributes:
        remeshing: What moves the problem and its states to another mesh.
        goal: What the local error of a leaf must stay below. It falls where those add up.
        is_full: Whether the limit of size has been met, so that no leaf is split any more.
        is_amplified: Whether two results have differed by more than their local errors explain.
    """

    def __init__(self, statement: Statement, tolerance: float, precision: Precision) -> None:
        self.remeshing, self._statement = Remeshing(statement), statement
        self.base, self.tolerance, self.is_full = self.remeshing.base, tolerance, False
        self._least = _ROUNDINGS ** (precision.real.itemsize / 8) * float(
            np.finfo(precision.real).eps
        )
        self.goal = max(tolerance, self._least)
        self.features = Features(statement, self.goal)
        self._most = max(
            MOST_POINTS[self.base.ndim] // self.base.p**self.base.ndim, 2 * len(self.base.boxes)
        )
        self._typical, self._latest, self._room = np.ones(statement.count or 1), self.base, 2.0
        self.growth, self.is_amplified, self.fronts = Growth(), False, FrontLeaves()

    def statement(self, forest: Forest, state: np.ndarray | None = None) -> Statement:
        """The problem on a mesh; from this `state`, if not from its initial data."""
        moved, self._latest = self.remeshing.on(forest), forest
        initial = moved.initial if state is None else Field(state, "initial", SPACE, keep=False)
        return replace(moved, initial=initial, is_probed=False)

    def within_limits(self, work: Callable[[], Solution]) -> Solution:
        """Do the `work`; and again with less, if its leaves have become too narrow or too many."""
        for _ in range(_RETREATS):
            try:
                return work()
            except (SingularOperatorError, MemoryError) as error:
                latest, self._latest = self._latest, self.base
                room, first = (
                    refining.room_to_shrink(each, each.boxes).min() for each in (latest, self.base)
                )
                if isinstance(error, MemoryError) and len(latest.boxes) > 2 * len(self.base.boxes):
                    self._most, self.is_full = len(latest.boxes) // 2, False
                elif isinstance(error, SingularOperatorError) and room < 1e-4 * first:
                    self._room = 64 * room
                else:
                    raise
        return work()

    def errors(self, equation: Equation, interior: Array, faces: Array) -> np.ndarray:
        """`(leaves, axes)`: the local error of a state, in its worst component and member."""
        found = spectrum(equation.layout, interior, faces)
        size = to_host(found.size)
        self._typical = 0.6 * size.max(axis=(1, 2, 3)) + 1e-60
        errors = to_host(found.by_axis)
        if equation.stored:
            errors = np.maximum(errors, equation.stored.errors(interior, equation.spread))
        if equation.levels:
            errors = errors / equation.levels.shares(interior)
        return np.asarray(relative_errors(equation, errors, size).max(axis=(1, 2)).T)

    def can_split(self, forest: Forest) -> np.ndarray:
        """`(leaves, axes)`: where the limits of depth and size allow it."""
        return (refining.room_to_shrink(forest, forest.boxes) >= self._room) & (not self.is_full)

    def marks(self, errors: np.ndarray, share: float, can_split: np.ndarray) -> np.ndarray:
        """Where `errors` are above this `share` of the goal, and no echo of a far larger one."""
        worst = float(errors.max(where=can_split, initial=0))
        return can_split & (errors > max(share * self.goal, worst * _ECHO * (worst > ROUGH)))

    def for_data(self, forest: Forest, t: float, *, initial: bool = False) -> Forest:
        """Split until the mesh sees all functions of position. A jump gets a part of the limit."""
        while len(forest.boxes) < self._most / 4:
            marks = self.features.marks(forest, t, self._typical, initial=initial)
            if not (marks.any() and (marks := marks & self.can_split(forest)).any()):
                break
            forest = self._balanced(forest, forest.boxes.split(forest.boxes.middles(marks))[0])
        return forest

    def has_news(self, forest: Forest, t: float) -> bool:
        """Whether `unseen` may have anything new to say. It is cheap enough for every step."""
        return self.features.has_new(forest, t, self._typical)

    def unseen(self, forest: Forest, t: float) -> np.ndarray:
        """`(leaves, axes)`: where data that move have outrun the mesh."""
        marks = self.features.marks(forest, t, self._typical, moving=True)
        return marks & (len(forest.boxes) < self._most / 4)

    def adapted(
        self, forest: Forest, marks: np.ndarray, t: float, recent: Recent | None = None
    ) -> Forest:
        """Split at the `marks`. With `recent` states, also join, and split ahead of fronts."""
        boxes, motion = forest.boxes, None
        if recent:
            values, allowed = recent.states.reshape(-1, *forest.shape), _JOIN * self.goal
            allowed *= recent.slack
            is_free = (recent.errors < allowed) & ~marks.any(axis=1, keepdims=True)
            boxes, first, values = adapting.joined(
                self.base, boxes, values.swapaxes(0, 1), is_free, allowed
            )
            marks = marks[first]
            if recent.horizon and not recent.halos:
                after, before = np.split(values, 2, axis=1)
                motion = following.Motion.between(before, after, recent.horizon)
        if len(boxes) + (2 ** marks.sum(axis=1) - 1).sum() > self._most:
            self.is_full, marks, motion = True, marks & False, None
        if motion:
            boxes = following.ahead(forest, boxes, motion, marks, self._most // 2)
        else:
            boxes = boxes.split(boxes.middles(marks))[0]
        if recent and recent.halos:
            boxes = recent.halos.refine(forest, boxes, self._most // 2)
        found = self.for_data(self._balanced(forest, boxes), t)
        return forest if _are_equal(found.boxes, forest.boxes) else found

    def _balanced(self, forest: Forest, boxes: Boxes) -> Forest:
        return refining.with_boxes(forest, boxes, _RATIO)

    def halved(self, forest: Forest) -> Forest:
        """All leaves split, if the limits allow it."""
        marks = self.can_split(forest)
        if not marks.any() or (2 ** marks.sum(axis=1)).sum() > self._most:
            return forest
        return self._balanced(forest, forest.boxes.split(forest.boxes.middles(marks))[0])

    def raise_base(self, most: int) -> None:
        """Halve the leaves that none gets coarser than, up to so many of them."""
        while (finer := self.halved(self.base)) is not self.base and len(finer.boxes) <= most:
            self.base = finer

    def agree(self, coarse: Solution, fine: Solution) -> bool:
        """Whether two results do. What their difference tells enters the `fine` one's estimate."""
        error = error_by(coarse, fine)
        fine.stats["error"] = max(fine.stats["error"], error)
        self.is_amplified = error > self.tolerance
        return not self.is_amplified

    def tighten(self, estimate: float) -> bool:
        """Lower the goal, since errors have added up to this `estimate`; False if it cannot be."""
        if estimate <= self.tolerance or self.is_full or self.goal <= self._least:
            return False
        self.goal = max(self.goal * max(self.tolerance / estimate / 3, 1e-3), self._least)
        self.features.tolerance = self.goal
        return True

    def report(self, estimate: float, forest: Forest, place: str) -> None:
        """Warn if the tolerance was out of reach. The error is largest at this `place`."""
        if estimate <= self.tolerance:
            return
        cause = (
            "A smaller error is lost in rounding, the solution is singular, or the data jump where "
            "the mesh has no edge."
        )
        if self.is_amplified:
            cause = (
                "The equations amplify small errors, as near an unstable state or a resonance. "
                "Start from more leaves, raise p, or lower rtol."
            )
        if self.fronts.is_limited:
            cause = (
                "That holds beside a sharp front, whose leaves get only so narrow. Totals, and "
                "values away from it, are more accurate."
            )
        if self.is_full or len(forest.boxes) >= self._most / 4:
            cause = (
                f"The mesh is near the limit of {self._most:,} leaves. Ask for less; change p; or "
                "give the mesh edges along any jump in the data."
            )
        warn(
            f"refine={self.tolerance:g} is out of reach: the error in space is an estimated "
            f"{estimate:.1e}{place}. {cause}",
            ResolutionWarning,
        )


def _are_equal(first: Boxes, second: Boxes) -> bool:
    if len(first) != len(second):
        return False
    a, b = (np.column_stack([each.patch, each.low, each.high]) for each in (first, second))
    return bool((a[np.lexsort(a.T)] == b[np.lexsort(b.T)]).all())


def in_units_of_size(equation: Equation, values: np.ndarray) -> np.ndarray:
    """A state as users see it, divided by the size that its errors are relative to."""
    own = np.reshape(values, (*equation.shape[1::-1], -1)).swapaxes(0, 1)
    size = abs(own).max(axis=-1)[..., None, None]
    return np.asarray(own / scale_of(equation, size)[..., 0])
