"""One rank's leaves, and the way between the tensor grid and values stored by leaf."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from ..backend import Array, Backend, Ranks, to_host
from .grid import AXES, Grid
from .leaf import Leaf, rim_matrix, sort_points
from .partition import block_of

# Grid points, as one array of indices per axis; the arrays broadcast against one another.
Points = tuple[np.ndarray, ...]


class Layout:
    """The box of leaves that this rank holds (all of them, if it is alone), numbered in C order.

    Values are `interior (..., leaves, interior_size)` and `faces (..., leaves, faces_size)`.
    The *block* is the part of the tensor grid that these leaves cover. Neighbouring blocks overlap
    in their outer points, each of which one rank *owns*.
    """

    def __init__(self, grid: Grid, backend: Backend, ranks: Ranks) -> None:
        self.grid, self.backend, self.ranks = grid, backend, ranks
        self.start, self.shape = block_of(grid.leaves, ranks.rank, ranks.size)
        self.count = math.prod(self.shape)
        self.sides = 2 * grid.ndim
        self.interior_size = (grid.p - 2) ** grid.ndim
        self.face_size = (grid.p - 2) ** (grid.ndim - 1)
        self.faces_size = self.sides * self.face_size
        self._leaves: dict[np.dtype, Leaf] = {}
        self._rims: dict[np.dtype, tuple[Array, Array]] = {}

    def leaf(self, dtype: Any) -> Leaf:
        """The reference leaf for arrays of `dtype`."""
        if (dtype := np.dtype(dtype)) not in self._leaves:
            self._leaves[dtype] = Leaf(self.grid.p, self.grid.ndim, self.backend, dtype)
        return self._leaves[dtype]

    @cached_property
    def positions(self) -> np.ndarray:
        """Each leaf's place in the whole grid of leaves, `(ndim, leaves)`."""
        local = np.indices(self.shape).reshape(self.grid.ndim, -1)
        return np.asarray(local + np.array(self.start)[:, None])

    @cached_property
    def stretch(self) -> list[np.ndarray]:
        """Per axis, 2 / width, which scales derivatives: `(leaves, 1)`, `(1, 1)` if all agree."""
        scales = []
        for edges, position in zip(self.grid.breaks, self.positions, strict=True):
            widths = _snapped(np.diff(edges), 8 * np.spacing(np.abs(edges).max()))
            scales.append(compact(2 / widths[position, None]))
        return scales

    def points(self, within: np.ndarray, leaves: Any = slice(None)) -> Points:
        """The grid points `(leaves, count)` at the positions `within (ndim, count)` of a leaf."""
        corners = self.positions[:, leaves] * (self.grid.p - 1)
        return tuple(corner[:, None] + w for corner, w in zip(corners, within, strict=True))

    @cached_property
    def sorted_points(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The positions within a leaf of its interior, face and rim points."""
        return sort_points(self.grid.p, self.grid.ndim)

    def describe(self, leaf: int) -> str:
        """Where a leaf lies, for messages."""
        places = zip(AXES, self.grid.breaks, self.positions[:, leaf], strict=False)
        return ", ".join(f"{name} in [{e[i]:.4g}, {e[i + 1]:.4g}]" for name, e, i in places)

    def open_interior(self) -> Points:
        """The interior points, to broadcast to `(*shape, interior_size)`."""
        places = np.ix_(*(s + np.arange(n) for s, n in zip(self.start, self.shape, strict=True)))
        pairs = zip(places, self.sorted_points[0], strict=True)
        return tuple(place[..., None] * (self.grid.p - 1) + within for place, within in pairs)

    @cached_property
    def block(self) -> tuple[slice, ...]:
        """The block, as slices of the grid."""
        step = self.grid.p - 1
        pairs = zip(self.start, self.shape, strict=True)
        return tuple(slice(s * step, (s + n) * step + 1) for s, n in pairs)

    @cached_property
    def block_shape(self) -> tuple[int, ...]:
        """The number of points along each axis of the block."""
        return tuple(part.stop - part.start for part in self.block)

    @cached_property
    def owned(self) -> Points:
        """The grid indices that this rank owns along each axis.

        The end of a periodic axis goes with its start, so that the two are exactly equal.
        """
        owned = []
        for part, size, periodic in zip(
            self.block, self.grid.shape, self.grid.periodic, strict=True
        ):
            last = part.start == 0 if periodic else part.stop == size
            owned.append(np.r_[part.start : part.stop - 1, size - 1 : size - 1 + last])
        return tuple(owned)

    @cached_property
    def owned_in_block(self) -> Points:
        """Where the values of the owned points lie in the block, along each axis."""
        rows = zip(self.owned, self.block, self.grid.shape, self.grid.periodic, strict=True)
        return tuple(i % (size - periodic) - part.start for i, part, size, periodic in rows)

    def to_leaves(self, block: Array, out: Array = None) -> Array:
        """The interior values of an array `(..., *block_shape)`."""
        lead = block.shape[: -self.grid.ndim]
        if out is None:
            out = self.backend.empty((*lead, self.count, self.interior_size), block.dtype)
        flat = block.reshape(*lead, math.prod(self.block_shape))
        self.backend.gather(flat, self._interior_in_block, out, len(lead))
        return out

    def to_owned(self, block: Array) -> Array:
        """The owned part of an array `(..., *block_shape)`, as a new array."""
        for axis, index in enumerate(self.owned_in_block):
            block = self.backend.take(block, self.backend.asarray(index), axis - self.grid.ndim)
        return block

    def rim(self, interior: Array, faces: Array) -> Array:
        """The values on each leaf's rim, `(..., leaves, rim_size)`."""
        dtype = np.dtype(interior.dtype)
        if dtype not in self._rims:
            parts = np.split(rim_matrix(self.grid.p, self.grid.ndim), [self.interior_size])
            self._rims[dtype] = (
                self.backend.asarray(parts[0], dtype),
                self.backend.asarray(parts[1], dtype),
            )
        from_interior, from_faces = self._rims[dtype]
        if self.grid.ndim == 1:
            return self.backend.empty((*interior.shape[:-1], 0), dtype)
        return self.backend.times(
            faces, from_faces, self.backend.times(interior, from_interior), True
        )

    def empty_interior(self, lead: tuple[int, ...], dtype: Any) -> tuple[Array, Array]:
        """An array for interior values, and if it can be part of a longer one, that one.

        Given the longer one, `to_grid` need not copy the interior values.
        """
        shape = (*lead, self.count, self.interior_size)
        if math.prod(lead) != 1:
            return self.backend.empty(shape, dtype), None
        room = self.backend.empty((*lead, self.count * self.grid.p**self.grid.ndim), dtype)
        return room[..., : math.prod(shape)].reshape(shape), room

    def to_grid(self, interior: Array, faces: Array, rim: Array, room: Array = None) -> Array:
        """The owned part of the tensor grid, from values by leaf."""
        lead, concat = interior.shape[:-2], self.backend.xp.concat
        parts = [part.reshape(*lead, math.prod(part.shape[-2:])) for part in (interior, faces, rim)]
        if room is None:
            room = concat(parts, axis=-1)
        else:
            concat(parts[1:], axis=-1, out=room[..., parts[0].shape[-1] :])
        return self.backend.take(room, self._owned_in_leaves, -1)

    def collect(self, owned: Array) -> Array:
        """The whole grid on rank 0, from every rank's owned part; `None` elsewhere."""
        if self.ranks.size == 1:
            return owned
        parts = self.ranks.gather((self.owned, to_host(owned)))
        if not parts:
            return None
        whole = np.empty((*owned.shape[: -self.grid.ndim], *self.grid.shape), owned.dtype)
        for where, values in parts:
            whole[(..., *np.ix_(*where))] = values
        return whole

    @cached_property
    def _interior_in_block(self) -> Array:
        strides = np.cumprod([1, *self.block_shape[:0:-1]])[::-1]
        corners = (self.positions - np.array(self.start)[:, None]) * (self.grid.p - 1)
        return self.backend.asarray((strides @ corners)[:, None] + strides @ self.sorted_points[0])

    @cached_property
    def _owned_in_leaves(self) -> Array:
        p, ndim = self.grid.p, self.grid.ndim
        first, stride = np.empty((2, *(p,) * ndim), np.intp)
        filled = 0
        for within in self.sorted_points:
            size = within.shape[1]
            first[tuple(within)], stride[tuple(within)] = filled + np.arange(size), size
            filled += size * self.count
        # A shared point is read from the leaf above it, whichever rank holds that leaf.
        leaf, place = np.zeros((2, *(1,) * ndim), np.intp)
        for n, index in zip(self.shape, np.ix_(*self.owned_in_block), strict=True):
            along = np.minimum(index // (p - 1), n - 1)
            leaf, place = leaf * n + along, place * p + index - along * (p - 1)
        leaf *= stride.take(place)
        leaf += first.take(place)
        return self.backend.asarray(leaf)


def compact(values: np.ndarray) -> np.ndarray:
    """`values` with every axis along which it is constant cut to length 1."""
    for axis in range(values.ndim):
        if (values == values.take([0], axis)).all():
            values = values.take([0], axis)
    return values


def _snapped(widths: np.ndarray, tolerance: float) -> np.ndarray:
    """Widths that differ by rounding alone made equal, so that their leaves share operators."""
    order = np.argsort(widths)
    cluster = np.empty(len(widths), np.intp)
    cluster[order] = np.cumsum(np.diff(widths[order], prepend=widths.min()) > tolerance)
    return np.asarray((np.bincount(cluster, widths) / np.bincount(cluster))[cluster])
