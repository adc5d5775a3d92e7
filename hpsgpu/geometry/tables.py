"""From a grid to the tables of a `Layout`."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..backend import Backend, Ranks
from .base import Points
from .domain import Domain
from .layout import Layout, Sites, compact
from .metric import metric_of
from .partition import lattice_of
from .traces import node_numbers


@dataclass(frozen=True, eq=False, kw_only=True)
class GridLayout(Layout):
    """Leaves whose points are those of a grid.

    Attributes:
        origins: `(ndim, leaves)`, the grid index of each leaf's first point.
        steps: `(ndim, ndim, leaves or 1)`. One step along axis `a` of a leaf adds `steps[:, a]`
            to the grid index.
    """

    domain: Domain
    origins: np.ndarray
    steps: np.ndarray

    def _places(self, copies: int) -> dict[str, Any]:
        turns = copies if self.steps.shape[2] == self.count else 1
        return {"origins": np.tile(self.origins, copies), "steps": np.tile(self.steps, turns)}

    @cached_property
    def wavenumbers(self) -> list[np.ndarray]:
        lengths = np.array([edges[-1] - edges[0] for edges in self.domain.breaks])
        along = [(lengths @ abs(self.steps[:, axis]))[:, None] for axis in range(self.ndim)]
        return [1 / (scale * length) for scale, length in zip(self.scales, along, strict=True)]

    def points(self, within: np.ndarray, leaves: Any = slice(None)) -> Points:
        offsets = self._turned(within, leaves)
        return tuple(o[leaves, None] + w for o, w in zip(self.origins, offsets, strict=True))

    @cached_property
    def _is_upright(self) -> bool:
        return self.steps.shape[2] == 1 and self.steps.trace().item() == self.ndim

    def _turned(self, vectors: np.ndarray, leaves: Any) -> np.ndarray:
        """From components along the leaves' axes to components along the grid's."""
        by_leaf = vectors if vectors.ndim == 3 else vectors[:, None]
        if self._is_upright:
            return by_leaf
        steps = self.steps if self.steps.shape[2] == 1 else self.steps[:, :, leaves]
        return np.asarray((steps[..., None] * by_leaf).sum(axis=1))

    @cached_property
    def bounds(self) -> np.ndarray:
        ends = self.domain.at(self.points(np.array([[0, self.p - 1]] * self.ndim)))
        return np.sort(ends, axis=-1).transpose(2, 0, 1)

    def coordinates(self, unit: np.ndarray, leaves: Any = slice(None)) -> list[np.ndarray]:
        low, high = self.bounds[:, :, leaves, None]
        rows = zip(low, high, self._turned(unit, leaves), strict=True)
        return [np.where(s == 1, b, a + (b - a) * (s + 1) / 2) for a, b, s in rows]

    def folded_coordinates(self, unit: np.ndarray) -> list[np.ndarray]:
        low, high = ([self.folded(each[:, None]) for each in ends] for ends in self.bounds)
        places = (s if len(s) == 1 else self.folded(s) for s in self._turned(unit, slice(None)))
        return [a + (b - a) * (s + 1) / 2 for a, b, s in zip(low, high, places, strict=True)]

    def sites(self, within: np.ndarray) -> Sites:
        points = self.points(within)
        inward = self._turned((within == 0).astype(float) - (within == self.p - 1), slice(None))
        coordinates = tuple(
            axis[index] + step * 8 * np.spacing(np.abs(axis).max()) if step.any() else axis[index]
            for axis, index, step in zip(self.domain.axes, points, inward, strict=True)
        )
        return Sites(self.domain, points, coordinates, self.labels)

    @property
    def leaf_numbers(self) -> np.ndarray:
        inside = self.points(np.ones((self.ndim, 1), int))
        return self.domain.leaf_numbers(inside)[:, 0]


def layout_of(domain: Domain, backend: Backend, ranks: Ranks) -> GridLayout:
    """This rank's box of leaves, in C order and without those in holes."""
    lattice = lattice_of(domain.leaves, ranks.rank, ranks.size)
    positions = np.array(domain.present[lattice.slices].nonzero()) + np.array([lattice.start]).T
    if not positions.size:
        raise ValueError(
            f"With {ranks.size} ranks in comm, all leaves of rank {ranks.rank} lie in holes. "
            "Use another number of ranks."
        )
    metric = None
    if domain.is_curved:
        metric = metric_of(domain, positions).at(node_numbers(domain.p, domain.ndim))
    faces, walls = sides_of(domain, positions)
    return GridLayout(
        domain=domain,
        backend=backend,
        ranks=ranks,
        faces=faces,
        walls=walls,
        origins=positions * (domain.p - 1),
        steps=np.eye(domain.ndim, dtype=int)[:, :, None],
        scales=tuple(
            compact(2 / equal_widths(edges)[index, None])
            for edges, index in zip(domain.breaks, positions, strict=True)
        ),
        metric=metric,
        leaf_shape=lattice.shape if domain.holes is None else (positions.shape[1],),
        lattice=lattice,
    )


def sides_of(domain: Domain, positions: np.ndarray) -> list[np.ndarray]:
    """`Layout.faces` and `Layout.walls` for the leaves at `positions`."""
    sides = range(2 * domain.ndim)
    return [np.stack([of(domain, positions, s) for s in sides], axis=1) for of in (_faces, _walls)]


def _faces(domain: Domain, positions: np.ndarray, side: int) -> np.ndarray:
    """A face is numbered by the axis that it crosses, and by the position of the leaf above it."""
    (axis, end), extents = divmod(side, 2), [n + 1 for n in domain.leaves]
    above = positions.copy()
    above[axis] += end
    if domain.periodic[axis]:
        above[axis] %= domain.leaves[axis]
    return np.asarray(axis * math.prod(extents) + np.ravel_multi_index(tuple(above), extents))


def _walls(domain: Domain, positions: np.ndarray, side: int) -> np.ndarray:
    """The walls are the sides x-, x+, y-, ... of the grid, and then its holes."""
    axis, end = divmod(side, 2)
    neighbour = positions.copy()
    neighbour[axis] += 2 * end - 1
    outside = (neighbour[axis] < 0) | (neighbour[axis] == domain.leaves[axis])
    walls = np.full(positions.shape[1], -1)
    if domain.holes is not None:
        neighbour[axis] %= domain.leaves[axis]
        hole = domain.holes[tuple(neighbour)]
        walls = np.where(hole > 0, 2 * domain.ndim + hole - 1, -1)
    return walls if domain.periodic[axis] else np.where(outside, side, walls)


def equal_widths(edges: np.ndarray) -> np.ndarray:
    """Widths that differ by rounding alone are made equal, so that their leaves share operators."""
    widths, rounding = edges[1:] - edges[:-1], 8 * np.spacing(np.abs(edges).max())
    order, cluster = widths.argsort(), np.zeros(len(widths), np.intp)
    cluster[order[1:]] = (widths[order[1:]] - widths[order[:-1]] > rounding).cumsum()
    return np.asarray((np.bincount(cluster, widths) / np.bincount(cluster))[cluster])
