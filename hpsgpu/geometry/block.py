"""The way between the tensor grid and values stored by leaf."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from ..backend import Array, to_host
from .layout import Layout, Points, Sites
from .metric import at_points, leaf_boxes


class Block:
    """The part of the tensor grid that one rank's leaves cover.

    Neighbouring blocks overlap in their outer points, each of which one rank *owns*. The end of a
    periodic axis goes with its start, so that the two are exactly equal.

    Attributes:
        slices: The block, as slices of the grid.
        shape: Its points along each axis.
        owned: The grid indices that this rank owns along each axis.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout, self._backend = layout, layout.backend
        domain, step = layout.domain, layout.p - 1
        spans = zip(layout.start, layout.shape, strict=True)
        self.slices = tuple(slice(s * step, (s + n) * step + 1) for s, n in spans)
        self.shape = tuple(part.stop - part.start for part in self.slices)
        owned, in_block = [], []
        for part, size, periodic in zip(self.slices, domain.shape, domain.periodic, strict=True):
            has_end = part.start == 0 if periodic else part.stop == size
            index = np.arange(part.start, part.stop - 1)
            owned.append(np.append(index, size - 1) if has_end else index)
            in_block.append(owned[-1] % (size - periodic) - part.start)
        self.owned: Points = tuple(owned)
        self._owned_in_block: Points = tuple(in_block)

    @property
    def sites(self) -> Sites:
        """All of its points."""
        index = np.ix_(*(np.arange(part.start, part.stop) for part in self.slices))
        return Sites.at(self._layout.domain, index)

    def to_leaves(self, block: Array, faces: bool = False) -> Array:
        """The interior values of an array `(..., *shape)`; with `faces`, followed by those."""
        lead = block.shape[: -self._layout.ndim]
        index = self._with_faces if faces else self._interior
        return self._backend.take(block.reshape(*lead, math.prod(self.shape)), index, -1)

    def to_owned(self, block: Array) -> Array:
        """The owned part of an array `(..., *shape)`, as a new array. It is NaN in holes."""
        backend, domain = self._backend, self._layout.domain
        for axis, index in enumerate(self._owned_in_block):
            block = backend.take(block, backend.asarray(index), axis - domain.ndim)
        if domain.holes is None:
            return block
        return backend.xp.where(backend.asarray(domain.inside[np.ix_(*self.owned)]), block, np.nan)

    def empty_interior(self, lead: tuple[int, ...], dtype: Any) -> tuple[Array, Array]:
        """An array for interior values, and if it can be part of a longer one, that one.

        Given the longer one, `to_grid` need not copy the interior values.
        """
        layout = self._layout
        shape = (*lead, layout.count, layout.interior_size)
        if math.prod(lead) != 1 or layout.domain.holes is not None:
            return self._backend.empty(shape, dtype), None
        room = self._backend.empty((*lead, layout.count * layout.p**layout.ndim), dtype)
        return room[..., : math.prod(shape)].reshape(shape), room

    def to_grid(self, interior: Array, faces: Array, rim: Array, room: Array = None) -> Array:
        """The owned part of the tensor grid, from values by leaf."""
        layout, xp, lead = self._layout, self._backend.xp, interior.shape[:-2]
        parts = [part.reshape(*lead, math.prod(part.shape[-2:])) for part in (interior, faces, rim)]
        if layout.domain.holes is not None:
            parts.append(xp.full((*lead, 1), np.nan, dtype=interior.dtype))
        if room is None:
            room = xp.concat(parts, axis=-1)
        else:
            xp.concat(parts[1:], axis=-1, out=room[..., parts[0].shape[-1] :])
        if layout.domain.holes is not None and layout.ranks.size > 1:
            return self._completed(self._backend.take(room, self._sources_among_holes, -1))
        return self._backend.take(room, self._sources, -1)

    def collect(self, owned: Array) -> Array:
        """The whole grid on rank 0, from every rank's owned part; `None` elsewhere."""
        domain, ranks = self._layout.domain, self._layout.ranks
        if ranks.size == 1:
            return owned
        parts = ranks.gather((self.owned, to_host(owned)))
        if not parts:
            return None
        whole = np.empty((*owned.shape[: -domain.ndim], *domain.shape), owned.dtype)
        for where, values in parts:
            whole[(..., *np.ix_(*where))] = values
        return whole

    def _completed(self, block: Array) -> Array:
        """The owned part. Beside a hole, a point that we own may lie on another rank's leaf."""
        domain, values = self._layout.domain, to_host(block)
        index = self._wrapped(np.ix_(*(np.arange(s.start, s.stop) for s in self.slices)))
        outer = np.ones(self.shape, bool)
        outer[(slice(1, -1),) * domain.ndim] = False
        outer &= ~np.isnan(values).all(axis=tuple(range(values.ndim - domain.ndim)))
        numbers = np.ravel_multi_index(index, domain.shape)
        owned = at_points(values, np.ix_(*self._owned_in_block))
        wanted = numbers[np.ix_(*self._owned_in_block)]
        for known, found in self._layout.ranks.everyone((numbers[outer], values[..., outer])):
            hit = np.isin(wanted, known)
            order = np.argsort(known)
            owned[..., hit] = found[..., order[np.searchsorted(known, wanted[hit], sorter=order)]]
        return self._backend.asarray(owned)

    def _wrapped(self, index: Points) -> Points:
        domain = self._layout.domain
        rows = zip(index, domain.shape, domain.periodic, strict=True)
        return tuple(i % (size - periodic) for i, size, periodic in rows)

    def _in_block(self, within: np.ndarray) -> Array:
        layout = self._layout
        strides = np.cumprod([1, *self.shape[:0:-1]])[::-1]
        corners = (layout.positions - np.array(layout.start)[:, None]) * (layout.p - 1)
        return self._backend.asarray((strides @ corners)[:, None] + strides @ within)

    @cached_property
    def _interior(self) -> Array:
        return self._in_block(self._layout.sorted_points[0])

    @cached_property
    def _with_faces(self) -> Array:
        return self._in_block(np.hstack(self._layout.sorted_points[:2]))

    def _storage(self) -> tuple[np.ndarray, np.ndarray]:
        """For each place in a leaf: where the first leaf has it, and the step to the next leaf."""
        layout = self._layout
        first, stride = np.empty((2, *(layout.p,) * layout.ndim), np.intp)
        filled = 0
        for within in layout.sorted_points:
            size = within.shape[1]
            first[tuple(within)] = filled + np.arange(size)
            stride[tuple(within)] = size
            filled += size * layout.count
        return first, stride

    @cached_property
    def _sources(self) -> Array:
        """Where each owned point is stored. A shared one is read from the leaf above it."""
        layout, step = self._layout, self._layout.p - 1
        if layout.domain.holes is not None:
            among = to_host(self._sources_among_holes)
            return self._backend.asarray(among[np.ix_(*self._owned_in_block)])
        first, stride = self._storage()
        leaf, place = np.zeros((2, *(1,) * layout.ndim), np.intp)
        for count, index in zip(layout.shape, np.ix_(*self._owned_in_block), strict=True):
            along = np.minimum(index // step, count - 1)
            leaf = leaf * count + along
            place = place * layout.p + (index - along * step)
        leaf *= stride.take(place)
        leaf += first.take(place)
        return self._backend.asarray(leaf)

    @cached_property
    def _sources_among_holes(self) -> Array:
        """The same for every point of the block. Those in holes get the entry after all others."""
        layout = self._layout
        first, stride = self._storage()
        nothing = layout.count * first.size
        sources = np.full(self.shape, -1)
        boxes = leaf_boxes(layout.domain, layout.positions - np.array(layout.start)[:, None])
        np.maximum.at(sources, boxes, first + np.multiply.outer(np.arange(layout.count), stride))
        for axis, periodic in enumerate(layout.domain.periodic):
            if periodic and self.shape[axis] == layout.domain.shape[axis]:
                lines = np.moveaxis(sources, axis, 0)
                lines[0] = np.where(lines[0] < 0, lines[-1], lines[0])
        return self._backend.asarray(np.where(sources < 0, nothing, sources))
