"""Input and output: between arrays on the grid and values stored by leaf."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from ..backend import Array, to_host
from ..backend.kernels import view
from .base import Points
from .faces import SharedFaces
from .layout import Layout, Sites
from .lookup import Lookup
from .partition import lattice_of
from .tables import GridLayout


class Part(ABC):
    """The entries of users' arrays that one rank's leaves lie in.

    Attributes:
        slices: What picks them from the last axes of an array.
        shape: Their number along each axis.
        owned: The indices along each axis that this rank writes to a result.
        leaf_shape: How a checkpoint arranges all leaves.
        leaves: The indices along each of those axes that this rank writes.
    """

    slices: tuple[Any, ...]
    shape: tuple[int, ...]
    owned: Points
    leaf_shape: tuple[int, ...]
    leaves: Points

    def __init__(self, layout: Layout) -> None:
        self._layout, self._backend = layout, layout.backend

    @property
    @abstractmethod
    def sites(self) -> Sites:
        """All of its points."""

    @property
    @abstractmethod
    def positions(self) -> Points:
        """Where each leaf stands among `leaves`."""

    @abstractmethod
    def interior(self, values: Array, room: Array = None) -> Array:
        """The interior values, by leaf, of an array `(..., *shape)`; in `room`, if they fit it."""

    @abstractmethod
    def state(self, values: Array) -> Array:
        """The interior and then the face values, by leaf, of an array `(..., *shape)`."""

    @abstractmethod
    def to_owned(self, values: Array) -> Array:
        """The owned points of an array `(..., *shape)`, as a new array. It is NaN in holes."""

    @abstractmethod
    def from_leaves(self, room: Array) -> Array:
        """The owned points, from values by leaf."""

    @cached_property
    def shared(self) -> SharedFaces:
        """The faces of its leaves."""
        return SharedFaces(self._layout)

    def _flat(self, values: Array) -> Array:
        return values.reshape(*values.shape[: -len(self.shape)], math.prod(self.shape))

    def empty_by_leaf(self, lead: tuple[int, ...], dtype: Any) -> tuple[Array, list[Array]]:
        """An array for `from_leaves`, and its views of the interior, the faces and the corners."""
        layout, views, start = self._layout, [], 0
        points = layout.count * layout.p**layout.ndim
        room = self._backend.empty((*lead, points + layout.p - 1), dtype)
        room[..., points:] = np.nan
        for size in (within.shape[1] for within in layout.sorted_points):
            part, start = (
                room[..., start : start + layout.count * size],
                start + layout.count * size,
            )
            views.append(view(part, *lead, layout.count, size))
        return room, views

    def to_grid(self, interior: Array, faces: Array, corners: Array) -> Array:
        """`from_leaves` for separate arrays."""
        room, views = self.empty_by_leaf(interior.shape[:-2], interior.dtype)
        for own, given in zip(views, (interior, faces, corners), strict=True):
            own[...] = given
        return self.from_leaves(room)

    def collect(self, owned: Array) -> Array:
        """The whole grid on rank 0, from every rank's owned points; `None` elsewhere."""
        domain, ranks = self._layout.domain, self._layout.ranks
        if ranks.size == 1:
            return owned
        parts = ranks.gather((self.owned, to_host(owned)))
        if not parts:
            return None
        whole = np.empty((*owned.shape[: -domain.rank], *domain.shape), owned.dtype)
        for where, values in parts:
            whole[(..., *np.ix_(*where))] = values
        return whole


class GridPart(Part):
    """The box of grid points that one rank's leaves lie in.

    Neighbouring parts overlap in their outer points, and one rank *owns* each of those. The end of
    a periodic axis goes with its start, so that the two are exactly equal.
    """

    _layout: GridLayout

    def __init__(self, layout: GridLayout) -> None:
        super().__init__(layout)
        domain, step = layout.domain, layout.p - 1
        box = lattice_of(domain.leaves, layout.ranks.rank, layout.ranks.size).slices
        self.leaf_shape, self.leaves = domain.leaves, tuple(np.arange(s.start, s.stop) for s in box)
        self.slices = tuple(slice(s.start * step, s.stop * step + 1) for s in box)
        self.shape = tuple(part.stop - part.start for part in self.slices)
        owned, in_part = [], []
        for part, size, periodic in zip(self.slices, domain.shape, domain.periodic, strict=True):
            has_end = part.start == 0 if periodic else part.stop == size
            index = np.arange(part.start, part.stop - 1)
            owned.append(np.append(index, size - 1) if has_end else index)
            in_part.append(owned[-1] % (size - periodic) - part.start)
        self.owned = tuple(owned)
        self._owned_in_part: Points = tuple(in_part)

    @property
    def sites(self) -> Sites:
        index = np.ix_(*(np.arange(part.start, part.stop) for part in self.slices))
        domain = self._layout.domain
        return Sites.at(domain, index, domain.leaf_numbers(index) if domain.regions else None)

    @property
    def positions(self) -> Points:
        inside = self._layout.points(np.ones((self._layout.ndim, 1), int))
        pairs = zip(inside, self.leaves, strict=True)
        return tuple(index[:, 0] // (self._layout.p - 1) - own[0] for index, own in pairs)

    def interior(self, values: Array, room: Array = None) -> Array:
        return self._interior(self._flat(values), room)

    def state(self, values: Array) -> Array:
        x = self._backend.take(self._flat(values), self._with_faces, -1)
        m = self._layout.interior_size
        if any(self._layout.domain.periodic):  # the two ends may differ, but are one face
            x[..., m:] = self.shared.net(x[..., m:].copy())
        return x

    def to_owned(self, values: Array) -> Array:
        backend, domain = self._backend, self._layout.domain
        for axis, index in enumerate(self._owned_in_part):
            values = backend.take(values, backend.asarray(index), axis - domain.ndim)
        if domain.holes is None:
            return values
        return backend.xp.where(backend.asarray(domain.inside[np.ix_(*self.owned)]), values, np.nan)

    def from_leaves(self, room: Array) -> Array:
        values = self._sources(room)
        return self._completed(values) if self._needs_neighbours else values

    @property
    def _needs_neighbours(self) -> bool:
        """Beside a hole, a point that we own may lie only on another rank's leaf."""
        return self._layout.domain.holes is not None and self._layout.ranks.size > 1

    def _completed(self, part: Array) -> Array:
        """The owned points of an array `(..., *shape)`, with those that other ranks know."""
        domain, values = self._layout.domain, to_host(part)
        rows = zip(self.sites.points, domain.shape, domain.periodic, strict=True)
        wrapped = [i % (size - wraps) for i, size, wraps in rows]
        numbers = np.ravel_multi_index(wrapped, domain.shape)
        outer = np.ones(self.shape, bool)
        outer[(slice(1, -1),) * domain.ndim] = False
        outer &= ~np.isnan(values).all(axis=tuple(range(values.ndim - domain.ndim)))
        index: Any = (..., *np.ix_(*self._owned_in_part))
        owned, wanted = values[index], numbers[index]
        for known, found in self._layout.ranks.everyone((numbers[outer], values[..., outer])):
            hit = np.isin(wanted, known)
            order = np.argsort(known)
            owned[..., hit] = found[..., order[np.searchsorted(known, wanted[hit], sorter=order)]]
        return self._backend.asarray(owned)

    def _numbers(self, within: np.ndarray) -> np.ndarray:
        """The flat index in the part of these positions in each leaf, `(leaves, count)`."""
        first, steps = self._flat_leaves
        return np.asarray(first + steps @ within)

    @cached_property
    def _flat_leaves(self) -> tuple[np.ndarray, np.ndarray]:
        """`Layout.origins` and `Layout.steps` in that index."""
        layout = self._layout
        strides = np.array([math.prod(self.shape[axis + 1 :]) for axis in range(layout.ndim)])
        first = strides @ (layout.origins - np.array([[part.start] for part in self.slices]))
        return first[:, None], layout.steps.T @ strides

    @cached_property
    def _interior(self) -> Lookup:
        layout = self._layout
        return Lookup(self._backend, self._numbers(layout.sorted_points[0]), layout.p - 2)

    @cached_property
    def _with_faces(self) -> Array:
        return self._backend.asarray(self._numbers(np.hstack(self._layout.sorted_points[:2])))

    @cached_property
    def _sources(self) -> Lookup:
        """Where `from_leaves` finds each point. Those in holes get the NaN after all others."""
        layout, filled = self._layout, 0
        nothing = layout.count * layout.p**layout.ndim
        sources = np.empty(self.shape, int)
        sources[...] = nothing + np.arange(self.shape[-1]) % (layout.p - 1)  # in runs, too
        order = np.lexsort(self.positions[::-1])  # a shared point is read from the leaf above it
        for within in (each for each in layout.sorted_points if each.size):
            numbers = self._numbers(within)[order]
            size = numbers.shape[1]
            sources.reshape(-1)[numbers] = filled + size * order[:, None] + np.arange(size)
            filled += numbers.size
        for axis, periodic in enumerate(layout.domain.periodic):
            if periodic and self.shape[axis] == layout.domain.shape[axis]:
                lines = np.moveaxis(sources, axis, 0)
                lines[0] = lines[-1] = np.where(lines[0] >= nothing, lines[-1], lines[0])
        if not self._needs_neighbours and layout.ranks.size > 1:
            sources = sources[np.ix_(*self._owned_in_part)]
        return Lookup(self._backend, sources, layout.p - 2, apart=True)
