"""The first guess for each stage of an iterated step."""

import math

import numpy as np

from ..backend import Array, Backend
from ..backend.kernels import Chain, Kernel, Scatter, Sum, Term
from .tableau import Tableau

_PAST = 3  # steps that it extrapolates from, if they are of one size
_WEIGHTS = (0, 0, 0), (1, 0, 0), (2, -1, 0), (3, -3, 1)  # of those, by how many there are
_NOISE = 300  # tolerances, up to which a miss counts as noise
_FARTHEST = 2  # beyond two stages, in units of their distance, that a miss is extrapolated


class Predictor:
    """Guesses each stage from the same stage of the last few steps, and from those before it.

    Arrays are `(columns, leaves, points)`. A *move* is a stage less the `state` that it began at.
    The moves of a step take the place of the oldest. A *miss* is a move less what those suggest,
    per unit of `c`. While steps extrapolate alike, the last miss is *carried* on as stage 0's.
    """

    def __init__(self, backend: Backend, tableau: Tableau, state: Array) -> None:
        self._backend, self._c, self._state = backend, tableau.c.tolist(), state
        self._moves = backend.zeros((tableau.stages - 1, _PAST, *state.shape), state.dtype)
        self._expected, *self._misses = backend.zeros((4, *state.shape), state.dtype)
        self._of_moves, self._of_misses = np.zeros(_PAST), np.zeros((len(self._c), 2))
        self._oldest, self._steps = backend.zeros((1,), np.int64), 0
        self._along_lines = [_along_lines(self._c, is_carried=each) for each in (False, True)]
        self._from_last, self._is_smooth = np.outer([0, 0, *self._c[2:]], [1, 0]), True
        self.forget()

    @property
    def is_blank(self) -> bool:
        return not self._equal

    def forget(self) -> None:
        self._equal, self._last = 0, math.nan  # so many of the last steps had this size
        self._count, self._is_bold = 0, False  # the latest attempt has taken so many of them
        self._of_misses[1:] = np.outer(np.minimum(self._c[1:], self._c[:-1]), [1, 0])

    def distrust(self) -> None:
        """A stage was far from its guess, so until the next step has passed, use only one miss."""
        self._is_smooth = self._is_bold = False
        if not self.is_blank:
            self._of_misses[:] = self._from_last

    def begin(self, dt: float) -> None:
        """Set the weights for a step: those of the polynomial through the earlier moves."""
        self._dt, count = dt, self._equal if dt == self._last else min(1, self._equal)
        for back, weight in enumerate(_WEIGHTS[count], start=1):
            self._of_moves[(self._steps - back) % _PAST] = weight and weight * dt / self._last
        if self._is_bold:
            self._of_misses[:] = self._along_lines[count == self._count == _PAST]
        self._count = count
        self._equal = min(self._equal, _PAST - 1)  # should this attempt be made again

    def _miss(self, i: int) -> Array:
        return self._misses[i % 2 if 0 < i < len(self._c) - 1 else 2]

    def plan_guess(self, i: int, out: Array) -> Kernel:
        past = [Term(move, self._of_moves[k, ...]) for k, move in enumerate(self._moves[i - 1])]
        terms = [Term(self._state), Term(self._expected)]
        for back in range(min(2, i)):
            terms.append(Term(self._miss(i - 1 - back), self._of_misses[i, back, ...]))
        return Chain([Sum(past, self._expected), Sum(terms, out)])

    def plan_learning(self, i: int, x: Array) -> Kernel:
        """Note the move to a stage `x`, and its miss."""
        move, share = self._backend.empty(x.shape, x.dtype), 1 / self._c[i]
        miss = Sum([Term(move, share), Term(self._expected, -share)], self._miss(i))
        kept = Scatter(move[:, :, None], self._oldest, self._moves[i - 1].transpose(1, 2, 0, 3))
        return Chain([Sum([Term(x), Term(self._state, -1.0)], move), miss, kept], [move])

    def accept(self, miss: float, *, adapts: bool) -> None:
        """Take in a step whose worst guess was off by `miss` times the iteration's tolerance.

        Small misses are mostly what the iteration has left, which extrapolation magnifies, so they
        are not carried. With adaptive steps, that would even keep a run which settles at the
        tolerance's error; the next guesses then take one step and one miss.
        """
        is_noisy = adapts and miss < _NOISE
        self._count *= miss >= _NOISE
        self._steps += 1
        self._oldest.fill(self._steps % _PAST)
        self._is_bold, self._is_smooth = self._is_smooth and not is_noisy, True
        self._of_misses[:] = self._from_last
        earlier = min(self._equal, _PAST - 1) * (self._dt == self._last and not is_noisy)
        self._equal, self._last = 1 + earlier, self._dt


def _along_lines(c: list[float], *, is_carried: bool) -> np.ndarray:
    """The weights of the last two misses before each stage: the line through them, if that is safe.

    A miss belongs to the middle of its move, so one that is carried stands where `c` would be -1.
    """
    weights, at, first = np.zeros((len(c), 2)), [-1, *c[1:]], 1 if is_carried else 2
    for i in range(first, len(c)):
        ahead, apart = at[i] - at[i - 1], at[i - 1] - at[i - 2]
        beyond = ahead / apart if i > first and abs(ahead) < _FARTHEST * abs(apart) else 0
        weights[i] = c[i] * (1 + beyond), -c[i] * beyond
    return weights
