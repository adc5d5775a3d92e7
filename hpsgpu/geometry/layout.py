"""One rank's leaves: which they are, where their points lie, and which faces they share."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from ..backend import Backend, Ranks
from . import chebyshev
from .domain import Domain
from .leaf import Leaf, host_leaf
from .metric import Metric, metric_of
from .partition import block_of
from .traces import places_in_box, sort_points

# Grid points, as one array of indices per axis; the arrays broadcast against one another.
Points = tuple[np.ndarray, ...]


@dataclass(frozen=True)
class Sites:
    """Where users' values are wanted: the grid `points`, at or beside their `coordinates`."""

    domain: Domain
    points: Points
    coordinates: tuple[np.ndarray, ...]

    @classmethod
    def at(cls, domain: Domain, points: Points) -> Sites:
        """Exactly at `points`."""
        return cls(domain, points, tuple(x[i] for x, i in zip(domain.axes, points, strict=True)))

    @property
    def shape(self) -> tuple[int, ...]:
        """That of an array with a value for each."""
        return np.broadcast_shapes(*(c.shape for c in self.coordinates))

    def named(self, wanted: Collection[str]) -> dict[str, np.ndarray]:
        """The `wanted` coordinates, by name."""
        return self.domain.named(self.coordinates, wanted)

    def describe(self, number: int) -> str:
        """Where one of them lies, for messages."""
        place = np.unravel_index(number, self.shape)
        point = [float(np.broadcast_to(c, self.shape)[place]) for c in self.coordinates]
        return self.domain.describe_point(point)


class Layout:
    """The box of leaves that this rank holds (all, if it is alone), in C order and less any holes.

    Values are `interior (..., leaves, interior_size)` and `faces (..., leaves, faces_size)`.
    A *slot* is one side of one leaf, and has the number `leaf * sides + side`.

    Attributes:
        start: The position of the box's first leaf.
        shape: Its leaves along each axis.
        count: How many of them are present.
        box: `shape`, or with holes `(count,)`: how users' functions see the axis of leaves.
    """

    def __init__(self, domain: Domain, backend: Backend, ranks: Ranks) -> None:
        self.domain, self.backend, self.ranks = domain, backend, ranks
        self.p, self.ndim = domain.p, domain.ndim
        self.start, self.shape = block_of(domain.leaves, ranks.rank, ranks.size)
        self.box = self.shape if domain.holes is None else (self.positions.shape[1],)
        self.count = math.prod(self.box)
        if not self.count:
            raise ValueError(
                f"With {ranks.size} ranks in comm, all leaves of rank {ranks.rank} lie in holes. "
                "Use another number of ranks."
            )
        self.sides = 2 * self.ndim
        self.interior_size = (self.p - 2) ** self.ndim
        self.face_size = (self.p - 2) ** (self.ndim - 1)
        self.faces_size = self.sides * self.face_size
        self._leaves: dict[np.dtype, Leaf] = {}

    def leaf(self, dtype: Any) -> Leaf:
        """The reference leaf for backend arrays of `dtype`."""
        dtype = np.dtype(dtype)
        if not self.backend.is_device:
            return host_leaf(self.p, self.ndim, dtype)
        if dtype not in self._leaves:
            self._leaves[dtype] = Leaf(self.p, self.ndim, self.backend, dtype)
        return self._leaves[dtype]

    def leaf_for(self, values: np.ndarray) -> Leaf:
        """The reference leaf for this host array."""
        return host_leaf(self.p, self.ndim, values.dtype)

    @cached_property
    def positions(self) -> np.ndarray:
        """Each leaf's place in the whole lattice, `(ndim, leaves)`."""
        every = np.indices(self.shape).reshape(self.ndim, -1) + np.array(self.start)[:, None]
        return every if self.domain.holes is None else every[:, self.domain.present[tuple(every)]]

    @cached_property
    def face_numbers(self) -> np.ndarray:
        """Per slot `(leaves, sides)`, a number that the two slots of a face share, on all ranks."""
        extents = [n + 1 for n in self.domain.leaves]
        numbers = []
        for side in range(self.sides):
            axis, end = divmod(side, 2)
            above = self.positions.copy()
            above[axis] += end
            if self.domain.periodic[axis]:
                above[axis] %= self.domain.leaves[axis]
            numbers.append(axis * math.prod(extents) + np.ravel_multi_index(tuple(above), extents))
        return np.stack(numbers, axis=1)

    @cached_property
    def stretch(self) -> list[np.ndarray]:
        """Per axis, 2 / width, which scales derivatives: `(leaves, 1)`, `(1, 1)` if all agree."""
        scales = []
        for edges, position in zip(self.domain.breaks, self.positions, strict=True):
            widths = _snapped(np.diff(edges), 8 * np.spacing(np.abs(edges).max()))
            scales.append(compact(2 / widths[position, None]))
        return scales

    @cached_property
    def metric(self) -> Metric | None:
        """That of a curved grid, at the interior points and then the faces."""
        if not self.domain.is_curved:
            return None
        return metric_of(self.domain, self.positions).at(places_in_box(self.p, self.ndim))

    @cached_property
    def weights(self) -> np.ndarray:
        """Quadrature on the interior points: the sum that closed walls conserve."""
        unit = chebyshev.quadrature(chebyshev.points(self.p)[1:-1])
        weights = reduce(np.kron, [unit] * self.ndim) / reduce(np.multiply, self.stretch)
        if self.metric:
            weights = weights * self.metric.volume[:, : self.interior_size]
        return np.broadcast_to(weights, (self.count, self.interior_size))

    @property
    def sorted_points(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The positions within a leaf of its interior, face and rim points."""
        return sort_points(self.p, self.ndim)

    def points(self, within: np.ndarray, leaves: Any = slice(None)) -> Points:
        """The grid points `(leaves, count)` at the positions `within (ndim, count)` of a leaf."""
        corners = self.positions[:, leaves] * (self.p - 1)
        return tuple(corner[:, None] + w for corner, w in zip(corners, within, strict=True))

    def sites(self, within: np.ndarray) -> Sites:
        """Those points, as seen from inside each leaf: on a face, a rounding error from it."""
        points = self.points(within)
        inward = (within == 0).astype(float) - (within == self.p - 1)
        coordinates = tuple(
            axis[index] + step * 8 * np.spacing(np.abs(axis).max()) if step.any() else axis[index]
            for axis, index, step in zip(self.domain.axes, points, inward, strict=True)
        )
        return Sites(self.domain, points, coordinates)

    @property
    def open_positions(self) -> tuple[np.ndarray, ...]:
        """`positions`, as small arrays that broadcast to `box`."""
        if self.domain.holes is not None:
            return tuple(self.positions)
        return np.ix_(*(s + np.arange(n) for s, n in zip(self.start, self.shape, strict=True)))

    def open_interior(self) -> Sites:
        """The interior points, to broadcast to `(1, *box, interior_size)`.

        The arrays are small, so that `sin(x)` is not evaluated once for every `y`.
        """
        pairs = zip(self.open_positions, self.sorted_points[0], strict=True)
        points = tuple(place[None, ..., None] * (self.p - 1) + within for place, within in pairs)
        return Sites.at(self.domain, points)

    def describe(self, leaf: int) -> str:
        """Where a leaf lies, for messages."""
        return self.domain.describe_leaf(self.positions[:, leaf].tolist())


def compact(values: np.ndarray) -> np.ndarray:
    """`values` with every axis along which it is constant cut to length 1."""
    for axis, length in enumerate(values.shape):
        if length > 1:
            first = values.take([0], axis)
            if (first == values.take([-1], axis)).all() and (values == first).all():
                values = first
    return values


def _snapped(widths: np.ndarray, tolerance: float) -> np.ndarray:
    """Widths that differ by rounding alone made equal, so that their leaves share operators."""
    order = np.argsort(widths)
    cluster = np.empty(len(widths), np.intp)
    cluster[order] = np.cumsum(np.diff(widths[order], prepend=widths.min()) > tolerance)
    return np.asarray((np.bincount(cluster, widths) / np.bincount(cluster))[cluster])
