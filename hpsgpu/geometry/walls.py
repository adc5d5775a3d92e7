"""The faces that have a leaf on one side only."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backend import Array
from .layout import Layout, Sites


class Walls:
    """This rank's wall faces: those on the sides x-, x+, y-, ..., and then those round each hole.

    Attributes:
        wall: Per face, the number of its side or hole, in that order.
        leaf: Its leaf.
        side: Which side of that leaf it is.
        slot: `leaf * sides + side`.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        beyond = np.stack([self._beyond(side) for side in range(layout.sides)])
        side, leaf = np.nonzero(beyond >= 0)
        order = np.argsort(beyond[side, leaf], kind="stable")
        self.side, self.leaf = side[order], leaf[order]
        self.wall = beyond[self.side, self.leaf]
        self.slot = self.leaf * layout.sides + self.side
        self.count = len(self.leaf)
        rim = layout.sorted_points[2]
        ends = [(axis, end) for axis in range(layout.ndim) for end in (0, layout.p - 1)]
        self.rim_of_side = np.array([np.flatnonzero(rim[axis] == end) for axis, end in ends])
        self._rows: dict[int, Array] = {}
        self._slots = layout.backend.asarray(self.slot)

    def _beyond(self, side: int) -> np.ndarray:
        """Per leaf, the wall on that side of it; -1 where there is a neighbour."""
        layout, domain = self.layout, self.layout.domain
        axis, end = divmod(side, 2)
        neighbour = layout.positions.copy()
        neighbour[axis] += 2 * end - 1
        outside = (neighbour[axis] < 0) | (neighbour[axis] == domain.leaves[axis])
        walls = np.full(layout.count, -1)
        if domain.holes is not None:
            neighbour[axis] %= domain.leaves[axis]
            hole = domain.holes[tuple(neighbour)]
            walls = np.where(hole > 0, layout.sides + hole - 1, -1)
        return walls if domain.periodic[axis] else np.where(outside, side, walls)

    def sites(self, faces: Any, rim: bool = False) -> Sites:
        """The points `(1, faces, count)` of these faces, or of their rims."""
        layout = self.layout
        _, on_faces, on_rim = layout.sorted_points
        if rim:
            within = on_rim[:, self.rim_of_side]
        else:
            within = on_faces.reshape(layout.ndim, layout.sides, -1)
        points = layout.points(within[:, self.side[faces]], self.leaf[faces])
        return Sites.at(layout.domain, tuple(index[None] for index in points))

    def of(self, factor: np.ndarray) -> np.ndarray:
        """The wall faces `(count, face_size)` of a host array `(leaves or 1, faces_size)`."""
        by_side = factor.reshape(len(factor), self.layout.sides, -1)
        return np.asarray(by_side[self.leaf % len(factor), self.side])

    def take(self, faces: Array) -> Array:
        """The wall faces `(..., count, face_size)` of an array `(..., leaves, faces_size)`."""
        by_slot = faces.reshape(*faces.shape[:-2], -1, self.layout.face_size)
        return self.layout.backend.take(by_slot, self._slots, -2)

    def put(self, values: Array, faces: Array) -> None:
        """The inverse of `take`. `faces` must be contiguous."""
        faces.reshape(*faces.shape[:-2], -1, self.layout.face_size)[..., self._slots, :] = values

    def add(self, values: Array, faces: Array) -> None:
        """Add `values`, which broadcast to the result of `take`, to contiguous `faces`."""
        backend, rows = self.layout.backend, faces.reshape(-1, self.layout.face_size)
        if len(rows) not in self._rows:
            starts = np.arange(0, len(rows), self.layout.count * self.layout.sides)
            self._rows[len(rows)] = backend.asarray(starts[:, None] + self.slot)
        shape = *faces.shape[:-2], self.count, self.layout.face_size
        if values.shape != shape or values.dtype != faces.dtype:
            values = backend.asarray(backend.xp.broadcast_to(values, shape), faces.dtype)
        backend.add_rows(values, self._rows[len(rows)], rows)


def tabulate(keys: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct `keys`, and a table with each one's `values` in a column, padded with -1."""
    order = np.argsort(keys, kind="stable")
    distinct, starts, counts = np.unique(keys[order], return_index=True, return_counts=True)
    table = np.full((counts.max(initial=1), len(distinct)), -1, np.intp)
    column = np.repeat(np.arange(len(distinct)), counts)
    table[np.arange(len(keys)) - starts[column], column] = values[order]
    return distinct, table
