"""From a mesh to the tables of a `Layout`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...backend import Backend, Ranks
from ..base import Points
from ..layout import Layout, Sites, compact
from ..metric import Metric
from ..tables import GridLayout
from ..tables import layout_of as grid_layout_of
from ..traces import node_numbers
from .contacts import contact_sides
from .forest import Forest
from .mortars import side_matrices


@dataclass(frozen=True, eq=False, kw_only=True)
class MeshLayout(Layout):
    """Leaves of a mesh, which have these `numbers` there.

    If the mesh stands in for a grid, `on_grid` has the same leaves and faces as that one's.
    """

    has_exact_faces = False

    domain: Forest
    numbers: np.ndarray
    on_grid: GridLayout | None = None

    def _places(self, copies: int) -> dict[str, Any]:
        return {"numbers": np.tile(self.numbers, copies), "on_grid": None}

    @cached_property
    def wavenumbers(self) -> list[np.ndarray]:
        lengths = np.ptp(self.domain.extent, axis=0)
        lengths = np.where(lengths > 1e-9 * lengths.max(), lengths, np.inf)
        if self.domain.is_upright:
            return [
                1 / (s * n)
                for s, n in zip(self.scales, np.ptp(self.domain.extent, axis=0), strict=True)
            ]
        ends = self.domain.place(np.kron(np.eye(self.ndim), [-1, 1]), self.numbers)
        halves = (ends[..., 1::2] - ends[..., ::2]) / 2 / lengths[:, None, None]
        return list(np.linalg.norm(halves, axis=0).T[..., None])

    @cached_property
    def bounds(self) -> np.ndarray:
        return self.domain.bounds[:, :, self.numbers]

    def points(self, within: np.ndarray, leaves: Any = slice(None)) -> Points:
        return tuple(np.broadcast_arrays(self.numbers[leaves, None], *within))

    def coordinates(self, unit: np.ndarray, leaves: Any = slice(None)) -> list[np.ndarray]:
        return list(self.domain.place(unit, self.numbers[leaves]))

    def folded_coordinates(self, unit: np.ndarray) -> list[np.ndarray]:
        return [values[None] for values in self.coordinates(unit)]

    def sites(self, within: np.ndarray) -> Sites:
        points = self.points(within)
        coordinates = tuple(x[points] for x in self.domain.inner_nodes)
        return Sites(self.domain, points, coordinates, self.labels)

    @property
    def leaf_numbers(self) -> np.ndarray:
        return self.numbers

    @property
    def wall_numbers(self) -> np.ndarray:
        return np.asarray(self.domain.side_walls[self.numbers])


def layout_of(forest: Forest, backend: Backend, ranks: Ranks) -> MeshLayout:
    """This rank's leaves. Unless they are a grid's, a face has the number of its larger side."""
    sides, names, on_grid = 2 * forest.ndim, forest.wall_names, None
    if forest.grid and len(forest.boxes) == len(forest.patches):
        on_grid = grid_layout_of(forest.grid, backend, ranks)
        numbers = np.flatnonzero(forest.grid.present).searchsorted(on_grid.leaf_numbers)
    else:
        numbers = _share(forest, ranks)
    walls = np.where(
        np.isin(forest.side_walls, list(names.inner - names.open)), -1, forest.side_walls
    )
    pairs = forest.joined
    faces, own = np.arange(walls.size), np.full(walls.shape, -1)
    faces[pairs[1]], own[numbers] = pairs[0], np.arange(len(numbers) * sides).reshape(-1, sides)
    pairs = pairs[:, own.ravel()[pairs[1]] >= 0]
    matrices = side_matrices(forest.touching, pairs, own.ravel()[pairs[1]], forest.p)
    return MeshLayout(
        domain=forest,
        backend=backend,
        ranks=ranks,
        faces=on_grid.faces if on_grid else faces.reshape(walls.shape)[numbers],
        walls=walls[numbers],
        numbers=numbers,
        on_grid=on_grid,
        scales=tuple(compact(scale[:, None]) for scale in forest.scales[numbers].T),
        metric=_by_sort(forest, forest.metric(numbers)) if forest.is_curved else None,
        leaf_shape=(len(numbers),),
        side_matrices=matrices,
        contacts=contact_sides(forest, own.ravel(), matrices),
    )


def _by_sort(forest: Forest, metric: Metric) -> Metric:
    return metric if metric.volume.shape[1] == 1 else metric.at(node_numbers(forest.p, forest.ndim))


def _share(forest: Forest, ranks: Ranks) -> np.ndarray:
    """The leaves and the ranks are halved together, across the longest extent of the leaves."""
    leaves, some = np.arange(len(forest.boxes)), range(ranks.size)
    if ranks.size > len(leaves):
        raise ValueError(
            f"comm has {ranks.size} ranks, but the mesh has only {len(leaves)} leaves. "
            "Use at most one rank per leaf."
        )
    while len(some) > 1:
        centres, half = forest.bounds[:, :, leaves].mean(axis=0), len(some) // 2
        leaves = leaves[centres[centres.std(axis=1).argmax()].argsort(kind="stable")]
        cut = len(leaves) * half // len(some)
        is_first = ranks.rank in some[:half]
        leaves, some = (leaves[:cut], some[:half]) if is_first else (leaves[cut:], some[half:])
    return np.sort(leaves)
