"""Leaves as boxes in the coordinates of their patch, which are whole numbers so as to be exact."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

ONE = 1 << 60  # the width of a patch


@dataclass(frozen=True, eq=False)
class Boxes:
    """Each lies in a `patch (boxes,)`, from `low` up to `high`, which are `(boxes, axes)`."""

    patch: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def whole(cls, patches: int, ndim: int) -> Boxes:
        """One for each patch."""
        low = np.zeros((patches, ndim), np.int64)
        return cls(np.arange(patches), low, low + ONE)

    def __len__(self) -> int:
        return len(self.patch)

    def __getitem__(self, index: Any) -> Boxes:
        return Boxes(self.patch[index], self.low[index], self.high[index])

    @property
    def widths(self) -> np.ndarray:
        return np.asarray(self.high - self.low)

    def places(self, unit: np.ndarray) -> np.ndarray:
        """From `unit ([axes, boxes], count)` in [-1, 1] to places in the patch, in [0, 1]."""
        low, widths = self.low.T[..., None] / ONE, self.widths.T[..., None] / ONE
        return np.asarray(low + widths * ((unit + 1) / 2))

    def split(self, cuts: np.ndarray) -> tuple[Boxes, np.ndarray]:
        """Cut at `cuts (boxes, axes)`, where those are not 0. Also returns each part's box."""
        parent, low, high = np.arange(len(self)), self.low, self.high
        for axis in range(cuts.shape[1]):
            is_cut = cuts[parent, axis] > 0
            source = np.repeat(np.arange(len(parent)), 1 + is_cut)
            parent, low, high = parent[source], low[source], high[source]
            second = 1 + np.flatnonzero(source[1:] == source[:-1])
            low[second, axis] = high[second - 1, axis] = cuts[parent[second], axis]
        return Boxes(self.patch[parent], low, high), parent

    def middles(self, marks: np.ndarray) -> np.ndarray:
        """The cuts that halve them along the marked axes."""
        return np.asarray((self.low + self.widths // 2) * marks)


def overlaps(first: Boxes, second: Boxes) -> tuple[np.ndarray, np.ndarray]:
    """All pairs of a box from each that share a patch and some volume. Any numbers will do.

    Two intervals overlap if one starts within the other. A sort finds those along one axis.
    """
    if not first.low.shape[1]:
        first, second = (Boxes(b.patch, *np.indices((2, len(b), 1))[0]) for b in (first, second))
    every = [ends[:, 0] for boxes in (first, second) for ends in (boxes.low, boxes.high)]
    distinct, rank = np.unique(np.concatenate(every), return_inverse=True)
    keys = rank + len(distinct) * np.concatenate([*[first.patch] * 2, *[second.patch] * 2])
    low, high, other_low, other_high = np.split(keys, np.cumsum(list(map(len, every)))[:-1])
    i, j = _starting_within(low, high, other_low, "left")
    more_j, more_i = _starting_within(other_low, other_high, low, "right")
    i, j = np.concatenate([i, more_i]), np.concatenate([j, more_j])
    for axis in range(1, first.low.shape[1]):
        meet = first.low[i, axis] < second.high[j, axis]
        meet &= second.low[j, axis] < first.high[i, axis]
        i, j = i[meet], j[meet]
    return i, j


def _starting_within(
    low: np.ndarray, high: np.ndarray, starts: np.ndarray, side: Any
) -> tuple[np.ndarray, np.ndarray]:
    order = starts.argsort(kind="stable")
    first = starts[order].searchsorted(low, side)
    counts = np.maximum(starts[order].searchsorted(high) - first, 0)
    interval = np.repeat(np.arange(len(low)), counts)
    return interval, order[np.arange(len(interval)) - (counts.cumsum() - counts - first)[interval]]


def bounding(low: np.ndarray, high: np.ndarray) -> Boxes:
    """Boxes in space, `(coordinates, boxes)`, for `overlaps`. Their ends count as inside."""
    return Boxes(np.zeros(low.shape[1], np.int64), low.T, np.nextafter(high.T, np.inf))


def common(first: Boxes, second: Boxes) -> Boxes:
    """The coarsest boxes that are at least as fine as both."""
    i, j = overlaps(first, second)
    order = np.lexsort((j, i))
    a, b = first[i[order]], second[j[order]]
    return Boxes(a.patch, np.maximum(a.low, b.low), np.minimum(a.high, b.high))
