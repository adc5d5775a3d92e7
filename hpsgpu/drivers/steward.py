"""Watching the local errors during a run that refines, and choosing the next mesh."""

from typing import Any

import numpy as np

from ..backend import Array, to_host
from ..discrete.equation import Equation
from ..geometry.meshes import adapting
from ..geometry.meshes.forest import Forest
from ..stepping.schedule import Schedule
from ..stepping.scheme import Scheme
from .refiner import Refiner, in_units_of_size
from .resolution import scale_of

# Data that jump, or that miss a wall's condition, make layers that no mesh resolves at first. As
# those widen, an error fades like `1 / t`. So errors count for less, until this share of the time
# to the first output.
_EARLY = 0.005
_SOON = 1 / 3  # of the goal: above this the mesh is changed, while the steps still stand
_AHEAD = 1 / 60  # and leaves above this are then split too
_MOST_APART = 8  # steps between two looks
_LOOKS = 32  # at least in a run, if data move
_GROWTH_SAMPLES = 8  # at most in a run; each costs a Jacobian
_JOIN_EVERY = 12  # steps, at first; and then a quarter of those so far
_WORTH_JOINING = 0.7  # the share of the leaves that must be left at most


class Steward:
    """The `Guard` of one epoch, which is on `forest`.

    Attributes:
        following: The mesh that has ended the epoch, if any.
        passed: How many steps it has let pass.
        error: The largest local error that it has let pass.
        place: Where and when that was, for a message.
    """

    def __init__(
        self, refiner: Refiner, schedule: Schedule, forest: Forest, t: float, lasted: int
    ) -> None:
        """The last epoch has `lasted` so many steps, until `t`."""
        self._t, self._span = t, schedule.end - schedule.start
        self._refiner, self._schedule, self.forest = refiner, schedule, forest
        self._can_split, self._lasted = refiner.can_split(forest), lasted
        self._steps = self._seen = self._joined = self.passed = 0
        self.following: Forest | None = None
        self.error, self.place = 0.0, ""

    @property
    def is_done(self) -> bool:
        return self.following is not None

    def is_due(self, t: float) -> bool:
        self._steps += 1
        if self._refiner.features.move and t > self._t + self._span / _LOOKS:
            return True
        return self._steps - self._seen >= min(max(self._seen, self._lasted) // 4, _MOST_APART)

    def refuses(self, scheme: Scheme, t: float) -> bool:
        refiner, equation, self._seen = self._refiner, scheme.equation, self._steps
        weight = min(1, self._schedule.progress(t) / _EARLY)
        state = scheme.with_faces(t, scheme.result)
        errors = self._errors(scheme, state, weight)
        shares = weight * errors / refiner.goal
        unseen = refiner.features.move and refiner.unseen(self.forest, equation.inside(t))
        fails = bool((((shares > 1) | unseen) & self._can_split).any())
        if fails and (jump := _find_jump(equation, self._schedule, self._t, t)) is not None:
            self._schedule.declare(jump)  # or the mesh and the steps would chase its layer for ever
            self.following = self.forest
            return True
        marks = ((shares > _SOON) | unseen) & self._can_split
        may_join = self._steps >= self._joined + max(_JOIN_EVERY, self._joined // 4)
        if fails or ((marks.any() or may_join) and t < self._schedule.end):
            self._joined, joining = self._steps, None
            if self.passed:  # or leaves that were split just now would be joined again
                both = [self._values(equation, state), *[self.state] * fails]
                sizes = np.array([in_units_of_size(equation, each) for each in both])
                joining = weight * sizes, weight * errors
            marks = self._ahead(marks, unseen, errors, weight) if marks.any() else marks
            found = refiner.adapted(self.forest, marks, equation.inside(t), joining)
            is_better = marks.any() or len(found.boxes) <= _WORTH_JOINING * len(self.forest.boxes)
            if found is not self.forest and is_better:
                self.following = found
                if fails:
                    return True
            self._can_split &= ~marks
        if weight * errors.max() > self.error:
            where = equation.layout.describe(int(errors.max(axis=1).argmax()))
            self.error = weight * float(errors.max())
            self.place = f", in the leaf at {where} at t = {t:g}"
        refiner.note_growth(equation, t, state, self._span / _GROWTH_SAMPLES)
        self._t = t
        self.passed, self._kept = self._steps, (equation, (state[0].copy(), state[1].copy()))
        return False

    @property
    def state(self) -> np.ndarray:
        """The last that has `passed`, as users see it. Its walls have their values of that time."""
        return self._values(*self._kept)

    @staticmethod
    def _values(equation: Equation, state: tuple[Array, Array]) -> np.ndarray:
        return to_host(equation.on_grid(None, *state))

    def _ahead(
        self, marks: np.ndarray, unseen: Any, errors: np.ndarray, weight: float
    ) -> np.ndarray:
        """The `marks`, and those that would soon follow. Leaves narrower than all of them last."""
        widths = self.forest.widths
        is_wide = widths >= 0.75 * widths.min(axis=0, where=marks, initial=np.inf)
        marks = unseen | self._refiner.marks(errors, _AHEAD / weight, self._can_split & is_wide)
        if self._steps > 1:  # something moves, so its neighbours will be next
            marks = adapting.with_neighbours(self.forest, marks)
        return np.asarray(marks & self._can_split)

    def _errors(self, scheme: Scheme, state: tuple[Array, Array], weight: float) -> np.ndarray:
        """The explicit part of a step misses a wall's value by its own error. No mesh resolves that
        jump, so where the step's error explains the tail, only the interior points are asked.
        """
        refiner, equation = self._refiner, scheme.equation
        errors = refiner.errors(equation, *state)
        if not (equation.nonlinear and scheme.tableau.embedded is not None):
            return errors
        if (is_high := weight * errors > _AHEAD * refiner.goal).any():
            size, missed = (
                to_host(equation.largest(state[0])),
                to_host(equation.backend.largest(scheme.estimate(), -1)),
            )
            in_time = (missed / scale_of(equation, size)[..., 0]).max(axis=(0, 1))[:, None]
            is_high &= (errors < in_time) & (equation.layout.walls >= 0).reshape(
                len(errors), -1, 2
            ).any(axis=2)
        if is_high.any():
            errors = np.where(
                is_high, np.minimum(errors, refiner.errors(equation, state[0], None)), errors
            )
        return errors


def _find_jump(equation: Equation, schedule: Schedule, start: float, end: float) -> float | None:
    """When a wall's value jumps between these times, if one does; by bisection."""
    if equation.boundary.steady:
        return None
    before, after = (to_host(equation.boundary_at(t)) for t in (start, end))
    change = abs(after - before)
    weights = (change > 1e-9 * abs(after)) / (change + 1e-300)
    while end - start > schedule.slack(end) / 4:
        values = to_host(equation.boundary_at(middle := (start + end) / 2))
        early, late = ((abs(values - each) * weights).max(initial=0) for each in (before, after))
        if max(early, late) < 0.1:
            return None
        if early > late:
            end, after = middle, values
        else:
            start, before = middle, values
    return None if schedule.is_jump(end) else end
