"""From a grid to the tables of a `Layout`."""

import math

import numpy as np

from ..backend import Backend, Ranks
from .domain import Domain
from .layout import Layout, compact
from .metric import metric_of
from .partition import lattice_of
from .traces import node_numbers


def layout_of(domain: Domain, backend: Backend, ranks: Ranks) -> Layout:
    """This rank's box of leaves, in C order and without those in holes."""
    lattice = lattice_of(domain.leaves, ranks.rank, ranks.size)
    positions = np.array(domain.present[lattice.slices].nonzero()) + np.array([lattice.start]).T
    if not positions.size:
        raise ValueError(
            f"With {ranks.size} ranks in comm, all leaves of rank {ranks.rank} lie in holes. "
            "Use another number of ranks."
        )
    sides, metric = range(2 * domain.ndim), None
    if domain.is_curved:
        metric = metric_of(domain, positions).at(node_numbers(domain.p, domain.ndim))
    return Layout(
        domain,
        backend,
        ranks,
        faces=np.stack([_faces(domain, positions, side) for side in sides], axis=1),
        walls=np.stack([_walls(domain, positions, side) for side in sides], axis=1),
        origins=positions * (domain.p - 1),
        steps=np.eye(domain.ndim, dtype=int)[:, :, None],
        scales=tuple(
            compact(2 / _widths(edges)[index, None])
            for edges, index in zip(domain.breaks, positions, strict=True)
        ),
        metric=metric,
        leaf_shape=lattice.shape if domain.holes is None else (positions.shape[1],),
        lattice=lattice,
    )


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


def _widths(edges: np.ndarray) -> np.ndarray:
    """Widths that differ by rounding alone are made equal, so that their leaves share operators."""
    widths, rounding = edges[1:] - edges[:-1], 8 * np.spacing(np.abs(edges).max())
    order, cluster = widths.argsort(), np.zeros(len(widths), np.intp)
    cluster[order[1:]] = (widths[order[1:]] - widths[order[:-1]] > rounding).cumsum()
    return np.asarray((np.bincount(cluster, widths) / np.bincount(cluster))[cluster])
