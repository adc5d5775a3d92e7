"""The way in time to a steady state, with all data held at one instant."""

import math
from typing import Protocol

import numpy as np

from ..backend import Array
from ..discrete.drift import drift_rates, may_drift
from ..errors import DivergenceError
from ..iterative.basins import NEAR, distance
from ..iterative.roots import Flags, Root, Roots
from .iterated import CoefficientError, IteratedScheme
from .scheme import SAFETY

_OF_CHANGE = 0.03  # a step's error, as a share of its change: a slight instability must be followed
_FINEST = 1e-6  # but not below this share of the size, as in `solve`
_STILL = 1e-5  # the change, while the time doubles, after which Newton's method may finish
_LATE = 0.1  # of the time of the slowest diffusion: a rough guess is smooth by then
_GROWTH = (1e-5, 16), (5e-3, 4), (0.08, 2), (1, 1)  # by the error; a new step costs a factorization
_WINDOW = 100  # steps, after which it first looks for an oscillation
_MOST_STEPS, _LAST_STEPS = 6400, 10
_MOST_GROWTH = 1e40

GROWS, BLOWS_UP = "it grows without bound", "it blows up"


class Watch(Protocol):
    """Sees the search for a steady state, and may raise to end it."""

    def stalled(self, x: Array) -> None:
        """Newton's method has stalled at this state."""

    def marched(self, x: Array, elapsed: float, attempts: int) -> None:
        """So many attempts at a step in time have led to this state."""


class March:
    """Steps until a root is reached.

    Attributes:
        steps: Those of all marches so far, and likewise `rejected`.
        failure: Why the latest one has not arrived.
        elapsed: The time that it has covered.
        is_confined: Whether every step keeps overshoots from the functions; see `Confinement`.
    """

    def __init__(self, scheme: IteratedScheme, roots: Roots, watch: Watch | None) -> None:
        self._scheme, self._roots, self._watch = scheme, roots, watch
        self.steps = self.rejected = 0
        self.failure, self.elapsed, self.is_confined = "", 0.0, False

    def __call__(
        self, x: Array, pending: Flags, tolerance: float, near: tuple[Flags, Array]
    ) -> Root | None:
        """The root that the `pending` blocks of `x` reach, in steps with this relative error.

        `near` has the blocks that begin near a root, and that root. If they leave it, they get it.
        """
        scheme, roots = self._scheme, self._roots
        scheme.state[...], self._pending, self._tolerance = x, pending, tolerance
        roots.activate(pending)
        roots.newton.jacobian = None
        scheme.begin(roots.t)
        scheme.confinement.beware(math.inf if self.is_confined else 0)
        scheme.adapt(min(tolerance, 10 * _FINEST))
        self._dt, self.elapsed = 0.01 / float(roots.rates[pending.any(axis=1)].max()), 0.0
        swings, since, before, moved = _Swings(roots, scheme.state), 0.0, scheme.state.copy(), 0.0
        first = np.zeros(pending.shape)
        for _ in range(_MOST_STEPS):
            if not (step := self._step()):
                # After steady growth by so much, it is rounding that stops the steps.
                sizes = roots.sizes(scheme.state)
                if (
                    (sizes > 1e12 * first) & (first > 0) & (sizes < 100 * roots.sizes(before))
                ).any():
                    self.failure = GROWS if self.failure == BLOWS_UP else self.failure
                return None
            self.elapsed, state = self.elapsed + step, scheme.state
            if self._watch:
                self._watch.marched(state, self.elapsed, self.steps + self.rejected)
            first = np.where(first > 0, first, roots.sizes(state))
            has_grown = (roots.sizes(state) > _MOST_GROWTH * first).any()
            has_grown |= self.elapsed > 1e100 / roots.rates.min()
            if has_grown or swings.go_on_for_ever(state, self.elapsed):
                self.failure = GROWS if has_grown else "it keeps oscillating"
                return None
            if (near[0] & self._pending).any():
                has_left = near[0] & (distance(roots, state, near[1]) > 3 * NEAR)
                state[...] = roots.where(has_left, near[1], state)
                self._pending = self._pending & ~has_left
                if not self._pending.any():
                    return Root(state.copy(), ~self._pending)
            if self.elapsed >= 2 * since:
                change, duration = state - before, self.elapsed - since
                last, moved = moved, float(self._relative(change, state).max())
                since, before = self.elapsed, state.copy()
                is_still = moved <= min(last, max(_STILL, 1e3 * np.finfo(state.dtype).eps))
                root = self._finish(before) if is_still else None
                if root := root or self._drifting(before, change, duration, is_still=is_still):
                    return root
                if is_still:
                    since, moved = 30 * self.elapsed, 0.0
        self.failure = f"it is still moving after {_MOST_STEPS:,} steps"
        return None

    def _relative(self, change: Array, x: Array, share: float = 0.01) -> np.ndarray:
        """The size of `change` in the pending blocks, over that of `x` plus a share of its peak."""
        roots, m = self._roots, self._scheme.equation.shape[-1]
        scale = roots.sizes(x) + roots.floor(share, 1e7)
        return np.asarray(roots.sizes(change[..., :m]) / scale * self._pending)

    def _drifting(self, x: Array, change: Array, duration: float, *, is_still: bool) -> Root | None:
        """`x` as a root, if the grid's error explains all of its latest `change`; see `drift`.

        The true equations then have a family of roots here, which the discrete ones lack.
        """
        roots, pending = self._roots, self._pending
        is_late = is_still or self.elapsed * roots.rates[pending.any(axis=1)].min() > _LATE
        if self._scheme.is_monotone or not (is_late and may_drift(roots.equation)):
            return None
        jacobian = roots.newton.refresh(roots.stage(x, self._dt), x)
        allowed = 3 * duration * roots.most_in_block(drift_rates(jacobian.whole, x))
        if ((moved := self._relative(change, x)) > allowed + _STILL * (not is_still)).any():
            return None
        roots.residuals = np.where(pending, moved, roots.residuals)
        return Root(x, ~pending)

    def _finish(self, x: Array) -> Root | None:
        """The root next to `x`, if there is one. One farther off has to be reached in time."""
        if self._scheme.is_monotone:
            return self._finish_with_front()
        root = self._roots.settle(x, self._pending, refreshes=3)
        self._roots.newton.jacobian = None
        reach = max(30 * _STILL, 1e4 * float(np.finfo(x.dtype).eps))
        return root if root and self._relative(root.x - x, x).max() <= reach else None

    def _finish_with_front(self) -> Root | None:
        """Spectral fluxes would not keep it, so long steps go on with the monotone ones."""
        scheme, roots, last = self._scheme, self._roots, math.inf
        for _ in range(_LAST_STEPS):
            try:
                scheme.attempt(roots.t, 30 * self.elapsed)
            except DivergenceError:
                break
            change = self._relative(scheme.result - scheme.state, scheme.result)
            if change.max() > 30 * _STILL:
                return None
            scheme.accept()
            roots.residuals = np.where(self._pending, change, roots.residuals)
            if not roots.rtol < change.max() < last:
                break
            last = change.max()
        walls = scheme.equation.statement.walls()
        is_held = len(scheme.state) == 1 and any(wall.gives_value for wall in walls)
        return Root(scheme.state.copy(), ~self._pending | is_held)

    def _step(self) -> float:
        """Take one, and return its length; 0 if none is short enough."""
        scheme, roots = self._scheme, self._roots
        roots.activate(self._pending)
        least = max(min(_FINEST, self._tolerance), 200 * float(np.finfo(scheme.state.dtype).eps))
        first = self._dt
        for _ in range(40):
            dt, error, self.failure = self._dt, math.inf, BLOWS_UP
            try:
                scheme.attempt(roots.t, dt)
            except DivergenceError as cause:
                if isinstance(cause, CoefficientError) or not self.elapsed:
                    self.failure = f"a step fails. {str(cause).rstrip('.')}"
            else:
                errors, sizes = scheme.errors()
                change = self._relative(scheme.result - scheme.state, scheme.result, _FINEST)
                allowed = np.clip(_OF_CHANGE * change, least, max(least, self._tolerance))
                allowed = np.maximum(allowed, SAFETY * scheme.allowance)
                error = float((self._relative(errors, scheme.result, _FINEST) / allowed).max())
            if error <= 1:
                if scheme.front:  # its iteration changes all blocks
                    scheme.result[...] = roots.where(self._pending, scheme.result, scheme.state)
                scheme.accept()
                scheme.equation.scales.note(sizes)
                self.steps += 1
                self._dt *= next(growth for below, growth in _GROWTH if error <= below)
                return dt
            self.rejected += 1
            if math.isfinite(error):
                scheme.learn_scales(roots.t, self.elapsed + dt, errors)
            self._dt /= 2 if error < 10 and self.elapsed else 8
            is_shortest = self._dt < 1e-12 * self.elapsed
            if (is_shortest or self._dt < 1e-7 * first) and scheme.fall_back(roots.t):
                self._dt = first
            elif is_shortest:
                break
        return 0


class _Swings:
    """Notices an oscillation that does not die down, over windows of steps that double."""

    def __init__(self, roots: Roots, x: Array) -> None:
        self._roots, self._length, self._speed = roots, _WINDOW, math.inf
        self._open(x, 0)

    def _open(self, x: Array, t: float) -> None:
        self._start = self._last = x.copy()
        self._since, self._count, self._path, self._range = t, 0, 0.0, 0.0

    def go_on_for_ever(self, x: Array, t: float) -> bool:
        """Take in the state at the end of a step."""
        self._path, self._last = self._path + abs(x - self._last), x.copy()
        self._range = np.maximum(self._range, self._roots.sizes(x - self._start))
        self._count += 1
        if self._count < self._length:
            return False
        path = self._roots.sizes(self._path)
        speed = path / (t - self._since)
        is_swinging = (path > 6 * self._range) & (self._range > self._roots.floor(_STILL, 1e7))
        is_lasting = speed > 0.8 * self._speed
        self._length, self._speed = 2 * self._length, speed
        self._open(x, t)
        return bool((is_swinging & is_lasting).any())
