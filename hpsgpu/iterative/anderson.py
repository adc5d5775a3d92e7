"""The iteration `x <- x + correction(x)`, with Anderson's acceleration.

The correction is a residual that an approximate inverse has been applied to, so it estimates the
error of `x`. On a linear problem, Anderson's least-squares mixing of past iterates is GMRES.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..backend import Array, Program
from ..discrete.scales import largest
from ..discrete.solvers import Tally
from ..geometry.layout import Layout
from .iterates import Iterates

# A rate depends on the shape of the error, so one good one proves little.
_RECALLED = 0.5  # the share of the rate before it that still counts


class Correction(NamedTuple):
    """`correct` reads `x`, which starts as the guess, and writes its change to `found[1]`.

    Both are contiguous, and `found[0]` is for the iteration's own use.
    """

    correct: Program
    x: Array
    found: Array


@dataclass(slots=True)
class Outcome:
    """The result; or after a failure, the best iterate and its correction's relative `size`."""

    x: Array
    converged: bool
    iterations: int
    size: float
    first: float = 0  # the size of the first correction
    is_rescued: bool = False  # whether it has converged only after a failure or a divergence


class Anderson:
    """Iterates on arrays `(..., leaves, points)`, and reads one number each time.

    Attributes:
        rate: By how much the first iteration has reduced the error of late; 1 if that is unknown.
        least_rate: It never counts on a better rate for the next iteration.
        floor: The relative size at which rounding has been seen to stop it.
        is_joint: Whether the first axis holds components in like units, which share one scale.
        counted: If given, only so many points of each leaf count towards a correction's size.
    """

    def __init__(self, layout: Layout, depth: int, tally: Tally) -> None:
        self._layout, self._depth, self._tally = layout, depth, tally
        self.rate, self.least_rate, self.floor = 1.0, 0.0, 0.0
        self.is_joint = False
        self.counted: int | None = None
        self._counted: int | None = None  # that of the iterates
        self._iterates: Iterates | None = None
        self._negligible: Array = None  # what the iterates hold

    def size(self, change: Array, scale: Array) -> float:
        """`max |change / scale|`, with the `scale` of each component and member."""
        return float((largest(self._layout, change[..., : self.counted]) / scale).max())

    def _start_on(self, x: Array, found: Array) -> Iterates:
        counted, joint = self.counted or x.shape[-1], len(x) if self.is_joint else 1
        self._iterates = Iterates(self._layout, x, found, self._depth, counted=counted, joint=joint)
        self._counted, self._eps, self._negligible = (
            self.counted,
            float(np.finfo(x.dtype).eps),
            None,
        )
        return self._iterates

    def run(
        self,
        correction: Correction,
        tolerance: float,
        most: int,
        patience: int,
        negligible: Array = 0,
    ) -> Outcome:
        """Iterate until the error is below `tolerance`, or `patience` iterations gain nothing.

        The tolerance is relative to each component and member, and an error that is `negligible`
        meets it too.
        """
        correct, x, found = correction
        iterates = self._iterates
        if iterates is None or iterates.x is not x or self.counted != self._counted:
            iterates = self._start_on(x, found)
        tolerance = max(tolerance, self.floor, 20 * self._eps)
        iterates.per_tolerance[()] = 1 / tolerance
        if negligible is not self._negligible:
            iterates.negligible[...] = self._negligible = negligible
        best, best_count, previous = math.inf, 0, math.inf
        calls, make = correct.then(iterates.measure).calls, self._layout.backend.in_order
        for count in range(1, most + 1):
            make(calls)
            self._tally.iterations += 1
            size = float(iterates.size)
            if not math.isfinite(size):
                break
            if count == 1:
                first, rate = size, self.rate
            elif count == 2:
                rate = size / previous
                self.rate = max(rate, _RECALLED * self.rate) if self.rate < 1 else rate
            else:
                rate = max(0.3 * rate, size / previous)
            is_better = size < 0.8 * best
            if not is_better and count - best_count >= patience:
                if best < self._eps**0.55:  # rounding allows no better
                    self.floor = 2 * best
                    return Outcome(iterates.best.copy(), True, count, best)
                break
            if 2 * size <= tolerance or 2 * size * max(rate, self.least_rate) <= tolerance:
                return Outcome(iterates.mapped.copy(), True, count, size, first)
            if is_better:
                best, best_count = size, count
            iterates.move(is_first=count == 1, keeps=is_better)
            previous = size
        return Outcome((iterates.best if best_count else x).copy(), False, count, best)
