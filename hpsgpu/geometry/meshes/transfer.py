"""Values from one set of leaves to another in the same patches."""

from functools import cached_property

import numpy as np

from .. import chebyshev, limiting
from .boxes import ONE, overlaps
from .forest import Forest


class Transfer:
    """Each new point takes the polynomial of the old leaf that it lies in.

    Attributes:
        pairs: The old and the new leaves that overlap, in the order of the new ones.
        changed: The new leaves that are none of the old ones.
    """

    def __init__(self, old: Forest, new: Forest) -> None:
        i, j = overlaps(old.boxes, new.boxes)
        order = j.argsort(kind="stable")
        self.pairs = i, j = i[order], j[order]
        self._starts, self._ndim = j.searchsorted(np.arange(len(new.boxes))), old.ndim
        a, b, line = old.boxes[i], new.boxes[j], chebyshev.points(old.p)
        self._changed = np.flatnonzero(((a.low != b.low) | (a.high != b.high)).any(axis=1))
        a, b = a[self._changed], b[self._changed]
        # The old leaf's ends, on a scale from 0 to 1 across the new one.
        start, end = ((each - b.low) / ONE / (b.widths / ONE) for each in (a.low, a.high))
        start, end, place = start[..., None], end[..., None], (line + 1) / 2
        is_inside = (start <= place) & ((place < end) | (end == 1))
        unit = (2 * (place - start) / (end - start) - 1).clip(-1, 1)
        matrices = chebyshev.interpolation(line, unit.ravel()).reshape(*unit.shape, old.p)
        self._matrices = matrices * is_inside[..., None]
        self._cells = (limiting.cells(line, unit)[..., None] == np.arange(old.p - 1)) * is_inside[
            ..., None
        ]
        self.changed, self._counts = np.unique(j[self._changed]), (len(old.boxes), len(new.boxes))

    def __call__(self, values: np.ndarray, *, is_limited: bool = False) -> np.ndarray:
        """From `(..., *old.shape)` to `(..., *new.shape)`; see `limiting`."""
        parts = np.moveaxis(values, -1 - self._ndim, 0)[self.pairs[0]]
        if len(given := parts[self._changed]):
            found = self._along_axes(given, self._matrices)
            if is_limited:
                limits = limiting.limits(given, self._ndim)
                found = found.clip(*(self._along_axes(each, self._cells) for each in limits))
            parts[self._changed] = found
        if len(parts) > len(self._starts):
            parts = np.add.reduceat(parts, self._starts)
        return np.ascontiguousarray(np.moveaxis(parts, 0, -1 - self._ndim))

    def _along_axes(self, values: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        for axis in range(self._ndim):
            lines = np.moveaxis(values, axis - self._ndim, -1)
            found = lines.reshape(len(lines), -1, lines.shape[-1]) @ matrices[:, axis].mT
            values = np.moveaxis(found.reshape(*lines.shape[:-1], -1), -1, axis - self._ndim)
        return values

    @cached_property
    def groups(self) -> list[np.ndarray]:
        """For each old and each new leaf, a number that those which overlap share."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        (i, j), (old, new) = self.pairs, self._counts
        links = coo_array((np.ones(len(i)), (i, old + j)), (old + new,) * 2)
        return np.split(connected_components(links, directed=False)[1], [old])

    def sums(self, values: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """From `(..., leaves)` to `(..., groups)`, given the leaves' `groups`."""
        found = np.zeros((1 + self.groups[0].max(), *values.shape[:-1]), values.dtype)
        np.add.at(found, groups, np.moveaxis(values, -1, 0))
        return np.moveaxis(found, 0, -1)

    def conserve(self, before: np.ndarray, after: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The constant for each new leaf that restores the totals of the leaves that overlap.

        Args:
            before: Those of the old leaves, `(..., leaves)`.
            after: Those of the new ones.
            weights: The totals of the value 1 on the new ones.
        """
        old, new = self.groups
        missing = self.sums(before, old) - self.sums(after, new)
        return np.asarray((missing / self.sums(weights, new))[..., new])
