"""Watching the local errors during a run that refines, and choosing the next mesh."""

from typing import NamedTuple

import numpy as np

from ..backend import Array, to_host
from ..discrete.equation import Equation
from ..geometry.meshes.forest import Forest
from ..stepping.accuracy import Accuracy
from ..stepping.control import Tolerance
from ..stepping.schedule import Schedule
from ..stepping.scheme import Scheme
from .launch import Launch
from .refiner import Recent, Refiner, in_units_of_size
from .resolution import scale_of

_SOON = 1 / 3  # of the goal: above this the mesh is changed, while the steps still stand
_AHEAD = 1 / 20  # and leaves above this are then split too
_HORIZON = 100  # steps for which a mesh is to hold a front; a new one costs about thirty
_MOST_APART = 16  # steps between two looks
_APART_AT_FRONTS = 3  # a sharp one crosses a cell or two in each
_LOOKS = 32  # at least in a run, if data move
_SHORTEST_PULSE = 3  # equal steps; they cannot follow a shorter one, whatever the mesh
_HEALS = 3  # of the goal: an error beside a sharp front that fades, unless it is at an output
_GROWTH_SAMPLES = 8  # at most in a run; each costs a Jacobian
_JOIN_EVERY = 12  # steps, at least, between two tries to join leaves
_WORTH_JOINING = 0.7  # the share of the leaves that must be left at most


class _Look(NamedTuple):
    """At the state at time `t`, whose `errors (leaves, axes)` count with this `weight`."""

    equation: Equation
    t: float
    state: tuple[Array, Array]
    errors: np.ndarray
    weight: float

    @property
    def values(self) -> np.ndarray:
        """The state as users see it. Its walls have their values of that time."""
        return to_host(self.equation.on_grid(None, *self.state))

    @property
    def in_units_of_size(self) -> np.ndarray:
        return in_units_of_size(self.equation, self.values)


class Steward:
    """The `Supervisor` of one epoch, which is on `forest`.

    Attributes:
        following: The mesh that has ended the epoch, if any.
        passed: How many steps it has let pass.
        error: The largest local error that it has let pass.
        place: Where and when that was, for a message.
    """

    def __init__(
        self, refiner: Refiner, launch: Launch, forest: Forest, t: float, lasted: int
    ) -> None:
        """The last epoch has `lasted` so many steps, until `t`."""
        schedule, adapts = launch.schedule, isinstance(launch.steps, Tolerance)
        self._t, self._span = t, schedule.end - schedule.start
        self._news_every = 1 if adapts else _SHORTEST_PULSE
        self._refiner, self._schedule, self.forest = refiner, schedule, forest
        self._can_split, self._lasted = refiner.can_split(forest), lasted
        self._steps = self._seen = self._joined = self.passed = 0
        self.following: Forest | None = None
        self._latest: _Look | None = None  # the last that has `passed`
        self.error, self.place = 0.0, ""

    @property
    def is_done(self) -> bool:
        return self.following is not None

    def is_due(self, t: float) -> bool:
        self._steps += 1
        if self._refiner.features.move:
            if t > self._t + self._span / _LOOKS:
                return True
            if self._steps % self._news_every == 0 and self._refiner.has_news(self.forest, t):
                return True
        most = _APART_AT_FRONTS if self._refiner.remeshing.has_fronts else _MOST_APART
        return self._steps - self._seen >= min(max(self._seen, self._lasted) // 4, most)

    def refuses(self, scheme: Scheme, t: float) -> bool:
        refiner, equation, self._seen = self._refiner, scheme.equation, self._steps
        weight = self._schedule.weight(t)
        interior, faces = scheme.with_faces(t, scheme.result)
        state = interior.copy(), faces.copy()
        look = _Look(equation, t, state, self._errors(scheme, state, weight), weight)
        refiner.remeshing.has_fronts |= equation.has_fronts
        if scheme.front and scheme.is_monotone:
            return self._refuses_front(look, scheme.front)
        shares = weight * look.errors / refiner.goal
        if refiner.features.move:
            shares[refiner.unseen(self.forest, equation.inside(t))] = np.inf
        fails = bool((shares[self._can_split] > 1).any())
        if fails and (jump := _find_jump(equation, self._schedule, self._t, t)) is not None:
            self._schedule.declare(jump)  # or the mesh and the steps would chase its layer for ever
            self.following = self.forest
            return True
        marks = (shares > _SOON) & self._can_split
        wait = max(_JOIN_EVERY, self._joined // 4, min(self._lasted, 2 * _HORIZON))
        is_due = marks.any() or self._steps >= self._joined + wait
        if fails or (is_due and t < self._schedule.end):
            self._adapt(look, self._widened(marks, look) | (np.isinf(shares) & marks))
        if not (fails and self.following):
            self._let_pass(look)
        return fails and self.is_done

    def _refuses_front(self, look: _Look, front: Accuracy) -> bool:
        """The same for a step with monotone fluxes; see `FrontLeaves`."""
        refiner, schedule, equation, t = self._refiner, self._schedule, look.equation, look.t
        is_monotone = np.c_[front.monotone.any(axis=0)]
        look = look._replace(
            errors=np.where(is_monotone, front.in_space, look.errors),
            weight=min(1, schedule.progress(t)),
        )
        wishes = refiner.fronts.wishes(
            self.forest, equation.layout, front, refiner.goal * front.span / look.weight
        )
        shares = np.where(is_monotone, wishes.shares, look.errors / wishes.goal) * self._can_split
        if refiner.features.move:
            shares[refiner.unseen(self.forest, equation.inside(t)) & self._can_split] = np.inf
        is_shown = bool(((self._t < schedule.targets) & (schedule.targets <= t)).any())
        fails = shares.max() > (1 if is_shown else _HEALS)
        if fails and (jump := _find_jump(equation, schedule, self._t, t)) is not None:
            schedule.declare(jump)
            self.following = self.forest
            return True
        is_due = shares.max() > 1 or self._steps >= self._joined + 2 * _HORIZON
        if fails or (is_due and t < schedule.end):
            states = [each.in_units_of_size for each in (look, self._latest or look)]
            slack, self._joined = _HEALS * wishes.goal / refiner.goal, self._steps
            errors = look.errors if self.passed else look.errors + np.inf
            recent = Recent(np.array(states), errors, 0, wishes.halos, slack)
            marks = (shares > _SOON) & ~is_monotone
            found = refiner.adapted(self.forest, marks, equation.inside(t), recent)
            self.following = None if found is self.forest else found
        if not (fails and self.following):
            # The estimate swings, so what has passed shortly before an output counts too.
            healed = np.minimum(look.errors * look.weight / _HEALS, refiner.goal)
            self._let_pass(look._replace(errors=look.errors if is_shown else healed, weight=1.0))
        return bool(fails and self.following)

    @property
    def state(self) -> np.ndarray:
        """The last that has `passed`, as users see it."""
        assert self._latest
        return self._latest.values

    def _widened(self, marks: np.ndarray, look: _Look) -> np.ndarray:
        """The `marks`, and those that would soon follow. Leaves narrower than all of them last."""
        if not marks.any():
            return marks
        widths = self.forest.widths
        is_wide = widths >= 0.75 * widths.min(axis=0, where=marks, initial=np.inf)
        return self._refiner.marks(look.errors, _AHEAD / look.weight, self._can_split & is_wide)

    def _adapt(self, look: _Look, marks: np.ndarray) -> None:
        """Choose the `following` mesh, if there is a better one."""
        self._joined, recent = self._steps, None
        if self._latest:  # or leaves that were split just now would be joined again
            states = [look.in_units_of_size, self._latest.in_units_of_size]
            horizon = _HORIZON / (self._steps - self.passed)
            # What joining would lose counts in full, since it may be older than the latest jump.
            recent = Recent(np.array(states), look.errors, horizon)
        found = self._refiner.adapted(self.forest, marks, look.equation.inside(look.t), recent)
        is_better = marks.any() or len(found.boxes) <= _WORTH_JOINING * len(self.forest.boxes)
        if found is not self.forest and is_better:
            self.following = found
        self._can_split &= ~marks

    def _let_pass(self, look: _Look) -> None:
        if (error := look.weight * float(look.errors.max())) > self.error:
            where = look.equation.layout.describe(int(look.errors.max(axis=1).argmax()))
            self.error, self.place = error, f", in the leaf at {where} at t = {look.t:g}"
        if self._refiner.growth.is_due(look.t, every := self._span / _GROWTH_SAMPLES):
            x = look.equation.backend.xp.concat(look.state, axis=-1)
            self._refiner.growth.sample(look.equation, look.t, x, self._speed(look), every)
        self._t, self.passed, self._latest = look.t, self._steps, look

    def _speed(self, look: _Look) -> float:
        """At which the state has changed since the last look, relative to its size."""
        if not self._latest:
            return np.inf
        change = np.subtract(*(each.in_units_of_size for each in (look, self._latest)))
        return float(abs(change).max() / (look.t - self._t))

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
