"""Values from one set of leaves to another in the same patches."""

import numpy as np

from .. import chebyshev
from .boxes import ONE, overlaps
from .forest import Forest


class Transfer:
    """Each new point takes the polynomial of the old leaf that it lies in.

    Attributes:
        pairs: The old and the new leaves that overlap, in the order of the new ones.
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

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """From `(..., *old.shape)` to `(..., *new.shape)`."""
        parts = np.moveaxis(values, -1 - self._ndim, 0)[self.pairs[0]]
        changed = parts[self._changed]
        for axis in range(self._ndim if len(changed) else 0):
            lines = np.moveaxis(changed, axis - self._ndim, -1)
            found = lines.reshape(len(lines), -1, lines.shape[-1]) @ self._matrices[:, axis].mT
            changed = np.moveaxis(found.reshape(lines.shape), -1, axis - self._ndim)
        parts[self._changed] = changed
        if len(parts) > len(self._starts):
            parts = np.add.reduceat(parts, self._starts)
        return np.ascontiguousarray(np.moveaxis(parts, 0, -1 - self._ndim))

    def conserve(self, before: np.ndarray, after: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The constant for each new leaf that restores the totals of the leaves that overlap.

        Args:
            before: Those of the old leaves, `(..., leaves)`.
            after: Those of the new ones.
            weights: The totals of the value 1 on the new ones.
        """
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        (i, j), old = self.pairs, before.shape[-1]
        links = coo_array((np.ones(len(i)), (i, old + j)), (old + after.shape[-1],) * 2)
        count, group = connected_components(links, directed=False)

        def sums(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
            found = np.zeros((count, *values.shape[:-1]), values.dtype)
            np.add.at(found, groups, np.moveaxis(values, -1, 0))
            return np.moveaxis(found, 0, -1)

        missing = sums(before, group[:old]) - sums(after, group[old:])
        return np.asarray((missing / sums(weights, group[old:]))[..., group[old:]])
