"""The derivative of a user's function, which works point by point, by a difference quotient.

A step that is too long misses how the function bends, and one that is too short is lost in its
rounding. The size of the state is a good guide, but the state may be 0, or nothing but rounding
error, and the function may have a scale of its own, as `u / (1e-6 + u)` has.
"""

import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from ..backend import Array, Backend
from ..model.entries import Entry

Function = Callable[[Array], Mapping[Any, Entry]]
Slopes = dict[Any, Array]

_RATIO = 13.7  # of one step to the last. A power of 2 would hide the rounding
_KINK = 1.5  # the ratio of the quotients on two sides that shows one
_LOCAL = 1e-6  # the share of a step over which the slope at its end is taken


def difference_step(u: Array, size: Array) -> Array:
    """That which changes half of the digits of `u`; or where it is small, of a tenth of `size`."""
    return float(np.finfo(u.dtype).eps) ** 0.5 * (abs(u) + 0.1 * size)


class Differences:
    """The derivatives of each value of `function` by `u[k]`, along the number `direction`."""

    def __init__(
        self, function: Function, u: Array, k: int, backend: Backend, direction: complex = 1
    ) -> None:
        self._function, self._u, self._k, self._direction = function, u, k, direction
        self._backend, self._xp, limits = backend, backend.xp, np.finfo(u.dtype)
        self._eps, self._tiny = float(limits.eps), float(limits.tiny)
        self._decades = min(60, 0.8 * math.log10(limits.max))  # of the steps, on either side of 1
        self._base = function(u.copy())

    def _at(self, step: Entry) -> tuple[Array, Mapping[Hashable, Entry]]:
        """The step that rounding leaves, and the values at its end."""
        varied = self._u.copy()
        varied[self._k] += step * self._direction
        return varied[self._k] - self._u[self._k], self._function(varied)

    def forward(self, size: Array, *, has_zeros: bool, has_kinks: bool = False) -> Slopes:
        """To half of the digits, with a step that suits `size`, which is given per member."""
        size = size.reshape(-1, *(1,) * (self._u.ndim - 2))
        step = difference_step(self._u[self._k], size)
        if not has_zeros:
            return self._steeper(step) if has_kinks else self._quotients(step)
        where, least = self._xp.where, self._least_step()
        near, far = (self._quotients(where(step > 0, step, n * least)) for n in (1, 1e3))
        # A root has no slope at 0. One that is far too steep would hold the iteration there.
        return {key: where(abs(far[key]) < abs(near[key]) / 2, 0, near[key]) for key in near}

    def _quotients(self, step: Array) -> Slopes:
        step, values = self._at(step)
        return {key: (values[key] - base) / step for key, base in self._base.items()}

    def _steeper(self, step: Array) -> Slopes:
        """Beside a kink, the slope of its steeper side, since a stiff term holds `u` that close.

        A quotient across the kink is neither slope, and Newton's step with it would overshoot.
        """
        xp, ahead = self._xp, self._quotients(step)
        try:
            behind, far_ahead, far_behind = (self._quotients(n * step) for n in (-1, 2, -2))
        except Exception:  # it has left the function's range
            return ahead
        slopes = dict(ahead)
        for near, far, other in ((ahead, far_ahead, behind), (behind, far_behind, ahead)):
            for key in slopes:
                beyond = 2 * far[key] - near[key]
                is_steeper = (abs(near[key]) > _KINK * abs(other[key])) & xp.isfinite(beyond)
                slopes[key] = xp.where(is_steeper, beyond, slopes[key])
        return slopes

    def _least_step(self) -> float:
        """For a state without a size: the step that changes half of the digits of some value."""
        largest = self._backend.largest
        sizes = {key: float(largest(self._xp.asarray(base))) for key, base in self._base.items()}

        def is_felt(decade: float) -> bool:
            try:
                values = self._at(10.0**decade)[1]
            except Exception:  # so long a step has left the function's range
                return True
            changes = {
                k: float(largest(self._xp.asarray(values[k] - self._base[k]))) for k in sizes
            }
            return any(size and not changes[k] < self._eps**0.5 * size for k, size in sizes.items())

        low, high = -self._decades, self._decades
        if not (any(sizes.values()) and is_felt(high)):  # then no step is too short
            return float(self._tiny**0.65)
        while high - low > 1:
            middle = (low + high) / 2
            low, high = (low, middle) if is_felt(middle) else (middle, high)
        return float(10**low)

    def searched(self) -> Slopes:
        """To about ten digits, from central quotients with ever longer steps."""
        xp, u = self._xp, abs(self._u[self._k])
        searches = {key: _Search(xp) for key in self._base}
        least = max(10**-self._decades, self._eps * float(self._backend.largest(u)))
        length = least + self._eps**0.6 * u
        steps = (self._decades - math.log10(least)) / math.log10(_RATIO)
        for _ in range(max(12, int(steps))):
            length = _RATIO * length
            try:
                (up, high), (down, low) = self._at(length), self._at(-length)
                further, beyond = self._at((1 + _LOCAL) * length)
            except Exception:
                break
            for key, search in searches.items():
                is_defined = xp.isfinite(xp.asarray(low[key]))  # if not, the quotient is one-sided
                below = xp.where(is_defined, low[key], self._base[key])
                chord = (high[key] - below) / (up - is_defined * down)
                rounding = self._eps * (abs(high[key]) + abs(chord) * (u + length)) / length
                search.add(chord, (beyond[key] - high[key]) / (further - up), rounding)
        return {key: search.best + 0 * u for key, search in searches.items()}


class _Search:
    """Picks, at each point, the quotient that agrees best with those of the neighbouring steps.

    It stops where they start to part again, for beyond the function's own scale they may settle
    on another value. But the first value may be false too: under the shortest steps, `exp(u) - 1`
    does not change at all. It then rises in stairs, and so the slope at the end of a step stays
    as it was while the quotient moves on. Where that is seen, the search starts afresh.
    """

    def __init__(self, xp: Array) -> None:
        self._xp = xp
        self.best: Entry = 0.0
        self._error: Entry = math.inf
        self._is_open: Entry = True
        self._last: tuple[Array, Entry] | None = None

    def add(self, chord: Array, slope: Array, rounding: Array) -> None:
        """Take in the next quotient, the `slope` at the end of its step, and its least error."""
        xp = self._xp
        if self._last is None:
            self._last, self.best = (chord, math.inf), chord
            return
        (last, before), gap = self._last, abs(chord - self._last[0]) + _RATIO * rounding
        error, moved = xp.maximum(gap, before), abs(chord - self.best)
        has_moved = moved > 10 * (gap + self._error)
        is_stair = abs(slope - self.best) <= _LOCAL * moved + self._error + 4 * rounding / _LOCAL
        is_stair &= abs(slope - chord) > moved / 2
        if 2 * int(xp.sum(is_stair & has_moved)) > int(xp.sum(has_moved)):
            self._error = xp.where(has_moved, math.inf, self._error)
            self._is_open = self._is_open | has_moved
        is_better = self._is_open & (error < self._error)
        self.best = xp.where(is_better, last, self.best)
        self._error = xp.where(is_better, error, self._error)
        self._is_open = self._is_open & ~(error > 1e4 * self._error)
        self._last = chord, gap
