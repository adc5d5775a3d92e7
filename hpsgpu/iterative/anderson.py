"""The iteration `x <- x + correction(x)`, with Anderson's acceleration.

The correction is a residual that an approximate inverse has been applied to, so it estimates the
error of `x`. On a linear problem, Anderson's least-squares mixing of past iterates is GMRES.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..backend import Array, to_host
from ..discrete.scales import largest
from ..discrete.solvers import Tally
from ..geometry.layout import Layout

Correction = Callable[[Array], Array]


@dataclass(frozen=True)
class Outcome:
    """The result; or after a failure, the best iterate and its correction's relative `size`."""

    x: Array
    converged: bool
    iterations: int
    size: float
    first: float = 0  # the size of the first correction


class Span:
    """Pairs of vectors, and the combination of the first ones that comes nearest to another."""

    def __init__(self, layout: Layout, depth: int) -> None:
        self._backend, self._ranks, self._depth = layout.backend, layout.ranks, depth
        self.count = 0
        self._keys: Array = None
        self._values: Array = None

    def add(self, key: Array, value: Array) -> None:
        """Add a pair, in place of the oldest if it is full."""
        key, value = _real(key), _real(value)
        if self._keys is None or self._keys.shape[1] != key.size:
            self._keys = self._backend.empty((self._depth, key.size), key.dtype)
            self._values = self._backend.empty((self._depth, value.size), value.dtype)
            self._gram = self._backend.zeros((self._depth, self._depth), np.float64)
            self._ridge = self._backend.asarray(50 * np.finfo(key.dtype).eps * np.eye(self._depth))
            self.count = 0
        row, self.count = self.count % self._depth, self.count + 1
        self._keys[row], self._values[row] = key, value
        products = self._products(key)
        self._gram[row, : len(products)] = self._gram[: len(products), row] = products

    def fits(self, key: Array) -> bool:
        """Whether it holds any keys like this one."""
        return bool(self.count) and self._keys.shape[1] == _real(key).size

    def _products(self, key: Array) -> Array:
        products = self._keys[: min(self.count, self._depth)] @ key
        if self._ranks.size == 1:
            return products
        return self._backend.asarray(self._ranks.total(to_host(products)))

    def match(self, key: Array, like: Array) -> Array:
        """The combination of the values whose keys come nearest to `key`, shaped `like` this."""
        backend, xp = self._backend, self._backend.xp
        products = self._products(_real(key))
        used = slice(len(products))
        gram = self._gram[used, used]
        unit = 1 / xp.sqrt(gram.diagonal() + 1e-290)
        matrix = gram * unit * unit[:, None] + self._ridge[used, used]
        weights = backend.asarray(unit * backend.solve(matrix, unit * products), self._values.dtype)
        out = backend.empty(like.shape, like.dtype)
        backend.combine(weights, self._values, _real(out))
        return out


def _real(values: Array) -> Array:
    """As one real vector. A term such as `|u|^2 u` is linear over the reals only."""
    flat = values.reshape(-1)
    return flat.view(flat.real.dtype) if flat.dtype.kind == "c" else flat


class Anderson:
    """Iterates on arrays `(..., leaves, points)`, and reads one number each time.

    Attributes:
        rate: By how much the first iteration reduced the error, when that was last seen.
        least_rate: It never counts on a better rate for the next iteration.
        floor: The relative size at which rounding has been seen to stop it.
        is_joint: Whether the first axis holds components in like units, which share one scale.
        weights: Where given, by these the entries of a correction count towards its size.
    """

    def __init__(self, layout: Layout, depth: int, tally: Tally) -> None:
        self._layout, self._xp, self._tally = layout, layout.backend.xp, tally
        self._span = Span(layout, depth)
        self.rate, self.least_rate, self.floor = 1.0, 0.0, 0.0
        self.is_joint = False
        self.weights: Array = None

    def size(self, change: Array, scale: Array) -> float:
        """`max |change / scale|`, with the `scale` of each component and member."""
        change = change if self.weights is None else change * self.weights
        return float((largest(self._layout, change) / scale).max())

    def run(
        self,
        correction: Correction,
        x: Array,
        tolerance: float,
        most: int,
        patience: int,
        negligible: Array = 0,
    ) -> Outcome:
        """Iterate until the error is below `tolerance`, or `patience` iterations gain nothing.

        The tolerance is relative to each component and member, and an error that is `negligible`
        meets it too.
        """
        eps, tiny = float(np.finfo(x.dtype).eps), float(np.finfo(x.dtype).tiny)
        tolerance = max(tolerance, self.floor, 20 * eps)
        least = negligible / tolerance + tiny
        best, previous = Outcome(x, False, 0, math.inf), math.inf
        self._span.count, before = 0, None
        for count in range(1, most + 1):
            change = correction(x)
            self._tally.iterations += 1
            mapped = x + change
            scale = largest(self._layout, mapped) + least
            scale = scale.max(axis=0) if self.is_joint else scale
            size = self.size(change, scale)
            if not math.isfinite(size):
                break
            if count == 1:
                first, rate = size, self.rate
            elif count == 2:
                rate = self.rate = size / previous
            else:
                rate = max(0.3 * rate, size / previous)
            if size < 0.8 * best.size:
                best = Outcome(x, False, count, size)
            elif count - best.iterations >= patience:
                if best.size < eps**0.55:  # rounding allows no better
                    self.floor = 2 * best.size
                    return Outcome(best.x, True, count, best.size)
                break
            if 2 * size * min(max(rate, self.least_rate), 1) <= tolerance:
                return Outcome(mapped, True, count, size, first)
            if before is None:
                weight = self._xp.where(scale > 1e3 * tiny / tolerance, 1 / scale, 0.0)
                weight = weight if self.weights is None else weight * self.weights
            change *= weight
            x = mapped
            if before is not None:
                self._span.add(change - before[0], mapped - before[1])
                x = mapped - self._span.match(change, mapped)
            before, previous = (change, mapped), size
        return Outcome(best.x, False, count, best.size)
