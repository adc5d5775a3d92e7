"""A mesh as plain data: what the rest of the package knows of a `Mesh`."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .. import chebyshev
from ..base import Geometry, Points, WallNames
from ..coordinates import Coordinates
from ..domain import Domain
from ..limiting import at_places
from ..metric import Metric, mapped_metric
from . import finding
from .boxes import ONE, Boxes
from .patches import Patches, normals
from .touching import Touching, touching


@dataclass(frozen=True, eq=False)
class Forest(Geometry):
    """Patches, each of which is cut into leaves. Of any two sides that touch, one holds the other.

    Attributes:
        boxes: The leaves.
        walls: Their names, with no inner wall open.
        regions: By name, which patches belong to each.
        positions: If it is from a mapped grid, the Cartesian coordinates `(directions, *shape)`.
        mapping: The function that gave them, unless they come from a file.
        cuts: The inner walls that have a condition.
        contacts: The pairs of regions between which values may jump.
        grid: If it stands in for a grid, that one. Arrays may then have its shape.
    """

    noun, smaller_leaves, new_edges = "mesh", "refined or graded", "the cells of the mesh"

    p: int
    coordinates: Coordinates
    patches: Patches
    boxes: Boxes
    walls: WallNames
    regions: Mapping[str, np.ndarray]
    periodic: tuple[bool, ...]
    positions: np.ndarray | None = None
    mapping: Callable[..., Any] | None = field(default=None, repr=False)
    cuts: frozenset[int] = frozenset()
    contacts: tuple[tuple[str, str], ...] = ()
    grid: Domain | None = None

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return kept | {"mapping": None}  # a lambda does not pickle, and positions suffice

    @property
    def ndim(self) -> int:
        return self.patches.ndim

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.boxes), *(self.p,) * self.ndim

    @property
    def labels(self) -> dict[str, np.ndarray]:
        return dict(zip(("leaf", "i", "j", "k"), map(np.arange, self.shape), strict=False))

    @cached_property
    def wall_names(self) -> WallNames:
        return replace(self.walls, open=self.walls.open | self.cuts)

    def cut_by(self, keys: Collection[str]) -> Forest:
        cuts = self.cuts.union(*(self.walls.called(key) & self.walls.inner for key in keys))
        return self if cuts == self.cuts else replace(self, cuts=cuts)

    @property
    def plain(self) -> Forest:
        """The same without what a problem has added."""
        return replace(self, cuts=frozenset(), contacts=(), grid=None)

    @cached_property
    def leaf_regions(self) -> Mapping[str, np.ndarray]:
        own = {name: marks[self.boxes.patch] for name, marks in self.regions.items()}
        return own | {"*": np.ones(len(self.boxes), bool)}

    def describe_leaf_number(self, number: int) -> str:
        return self.describe_box(*self.bounds[:, :, number])

    @cached_property
    def extent(self) -> np.ndarray:
        low, high = self.patches.bounds
        ends = np.array([low.min(axis=1), high.max(axis=1)])
        return np.where(abs(ends) > 1e-15 * abs(ends).max(axis=0), ends, 0.0)  # a bulge's rounding

    @property
    def is_upright(self) -> bool:
        """Whether the axes of all leaves are its own coordinates, as on a grid."""
        return self.patches.is_upright

    @property
    def is_curved(self) -> bool:
        return not self.is_upright or self.coordinates.kind != "cartesian"

    @property
    def span(self) -> int:
        return round(math.prod(self.shape) ** (1 / self.ndim))

    @cached_property
    def touching(self) -> Touching:
        return touching(self.patches, self.boxes)

    @cached_property
    def side_walls(self) -> np.ndarray:
        """`(leaves, sides)`: each side's wall, or -1. Inner ones count, cut or not."""
        is_outer = np.stack([self.boxes.low == 0, self.boxes.high == ONE], axis=2)
        return np.where(
            is_outer.reshape(len(is_outer), -1), self.patches.walls[self.boxes.patch], -1
        )

    @cached_property
    def joined(self) -> np.ndarray:
        """Those of `Touching.pairs` that no wall parts."""
        pairs = self.touching.pairs
        return np.asarray(pairs[:, ~np.isin(self.side_walls.ravel()[pairs[0]], list(self.cuts))])

    def cube(self, line: np.ndarray) -> np.ndarray:
        """The tensor product of places on a line, `(ndim, count)` in C order."""
        return np.asarray(line[np.indices((len(line),) * self.ndim).reshape(self.ndim, -1)])

    def place(self, unit: np.ndarray, leaves: Any = slice(None)) -> np.ndarray:
        """The own coordinates `(names, leaves, count)` of `unit (ndim, [leaves], count)`."""
        boxes, line = self.boxes[leaves], np.unique(unit)
        if unit.ndim == 2 and len(line) ** self.ndim <= 4 * unit.shape[1]:
            index = np.ravel_multi_index(tuple(line.searchsorted(unit)), (len(line),) * self.ndim)
            return self.on_cubes(line, boxes)[..., index]
        places = boxes.places(unit if unit.ndim == 3 else unit[:, None])
        found = self.patches.at(boxes.patch.repeat(unit.shape[-1]), places.reshape(self.ndim, -1))
        return found.reshape(len(found), *places.shape[1:])

    def on_cubes(
        self, line: np.ndarray, boxes: Boxes | None = None, *, slopes: bool = False
    ) -> np.ndarray:
        """`Patches.on_cubes` for the `cube` of a `line`, in its leaves or in other `boxes`."""
        boxes = self.boxes if boxes is None else boxes
        return self.patches.on_cubes(boxes.patch, boxes.places(line), slopes=slopes)

    @cached_property
    def nodes(self) -> np.ndarray:
        """Those of all points, `(names, *shape)`."""
        nodes = self.on_cubes(chebyshev.points(self.p)).reshape(-1, *self.shape)
        if self.coordinates.is_plane:  # rounding in a bulge must not give a negative radius
            nodes[0] = np.maximum(nodes[0], 0)
        nodes.flags.writeable = False
        return nodes

    @cached_property
    def rounding(self) -> np.ndarray:
        """That of each coordinate."""
        sizes = abs(self.extent).max(axis=0)
        return np.asarray(np.spacing(np.where(sizes > 0, sizes, sizes.max())))

    @cached_property
    def inner_nodes(self) -> np.ndarray:
        """`nodes`, with those on a leaf's edges moved into it by a few roundings."""
        moved, unit = self.nodes.copy(), self.rounding.reshape(-1, *(1,) * self.ndim)
        for axis in range(2, 2 + self.ndim):
            lines, out = (np.moveaxis(each, axis, 0) for each in (self.nodes, moved))
            for end, beside in ((0, 1), (-1, -2)):
                way = (lines[beside] - lines[end]) / unit
                out[end] += 16 * unit * way / (np.linalg.norm(way, axis=0) + 1e-300)
        return moved

    def at(self, points: Points) -> tuple[np.ndarray, ...]:
        return tuple(values[points] for values in self.nodes)

    @cached_property
    def bounds(self) -> np.ndarray:
        """The least and the greatest coordinates of each leaf, `(2, names, leaves)`."""
        nodes = self.nodes.reshape(*self.nodes.shape[:2], -1)
        return np.array([nodes.min(axis=2), nodes.max(axis=2)])

    def cartesian(self, point: Sequence[np.ndarray]) -> list[np.ndarray]:
        if self.positions is None:
            return self.coordinates.to_cartesian(point)
        dense = [np.array(c) for c in np.broadcast_arrays(*point)]
        if self.mapping is None:
            return list(self.interpolate(self.positions, dense))
        return [np.broadcast_to(c, dense[0].shape).astype(float) for c in self.mapping(*dense)]

    @property
    def drawn(self) -> np.ndarray:
        """The Cartesian coordinates of all points."""
        return np.array(
            self.cartesian(list(self.nodes)) if self.positions is None else self.positions
        )

    @cached_property
    def scales(self) -> np.ndarray:
        """`(leaves, ndim)`: `2 / width`, in the coordinates of the patches."""
        return np.asarray(2 / (self.boxes.widths / ONE * self.patches.widths[self.boxes.patch]))

    @cached_property
    def widths(self) -> np.ndarray:
        """`(leaves, ndim)`: about their lengths along each axis, in its own coordinates."""
        tangents = self.on_cubes(np.zeros(1), slopes=True)[..., 0]
        return np.asarray(np.linalg.norm(tangents, axis=1).T * (self.boxes.widths / ONE))

    @cached_property
    def volumes(self) -> np.ndarray:
        """About those of the leaves, as if its own coordinates were Cartesian."""
        centres = self._of_patches(self.boxes, np.zeros(1))
        return np.asarray(centres.volume[:, 0] * (2 / self.scales).prod(axis=1))

    def slopes(self, values: np.ndarray, axis: int, leaves: Any = slice(None)) -> np.ndarray:
        """The derivative of `values (..., leaves, p, ...)` by that coordinate."""
        change = values - values.take(
            [self.p // 2], axis - self.ndim
        )  # it keeps a small leaf's digits
        first = chebyshev.along(chebyshev.derivatives(self.p)[0], change, axis - self.ndim)
        return np.asarray(first * self.scales[leaves, axis].reshape(-1, *(1,) * self.ndim))

    def metric(self, leaves: Any = slice(None)) -> Metric:
        """That of these leaves, at their `p^d` points in C order, or at one if it is constant."""
        boxes, index = self.boxes[leaves], self.cube(np.arange(self.p))
        if self.coordinates.kind == "cartesian" and self.patches.are_affine:
            return self._of_patches(boxes, np.zeros(1))
        regular = np.ones((len(boxes), index.shape[1]), bool)
        is_collapsed = np.isin(self.side_walls[leaves], list(self.walls.collapsed))
        for side in np.flatnonzero(is_collapsed.any(axis=0)):
            regular &= ~(is_collapsed[:, [side]] & (index[side // 2] == side % 2 * (self.p - 1)))
        if self.positions is not None:
            columns = [self.slopes(self.positions[:, leaves], a, leaves) for a in range(self.ndim)]
            matrices = np.reshape(columns, (self.ndim, -1, *regular.shape))
            return mapped_metric(matrices.transpose(2, 3, 1, 0), regular)
        own = self._of_patches(boxes, chebyshev.points(self.p))
        if self.coordinates.kind == "cartesian":
            return own
        point = self.nodes[:, leaves].reshape(-1, *regular.shape)
        lengths, volume = self.coordinates.scales(list(point))
        inverse = [regular / np.where(regular, h, 1) for h in lengths]
        gradient = {(c, a): factor * inverse[c] for (c, a), factor in own.gradient.items()}
        return Metric(own.volume * volume * regular, gradient)

    def _of_patches(self, boxes: Boxes, line: np.ndarray) -> Metric:
        """The metric if its own coordinates were Cartesian."""
        if self.is_upright:
            one = np.ones((len(boxes), 1))
            return Metric(one, {(axis, axis): one for axis in range(self.ndim)})
        tangents = self.on_cubes(line, boxes, slopes=True)
        tangents /= self.patches.widths[boxes.patch].T[:, None, :, None]
        first, second = tangents
        normal = normals(tangents)
        squared = (normal**2).sum(axis=0)
        if len(first) == 2:
            duals = np.array([[second[1], -second[0]], [-first[1], first[0]]]) * normal
        else:
            duals = np.array([np.cross(second, normal, axis=0), np.cross(normal, first, axis=0)])
        duals /= np.where(squared > 0, squared, np.inf)
        pairs = np.ndindex(len(first), 2)
        return Metric(
            np.sqrt(squared), {(c, a): duals[a, c] for c, a in pairs if duals[a, c].any()}
        )

    def interpolate(
        self, values: np.ndarray, targets: Sequence[np.ndarray], *, is_limited: bool = False
    ) -> np.ndarray:
        """`values (..., *shape)` at points in its own coordinates. It is NaN where no leaf is."""
        target, leaf, unit = self.find(targets)
        first = np.unique(target, return_index=True)[1]
        lead = values.shape[: -self.rank]
        result = np.full((*lead, targets[0].size), np.nan, np.result_type(values, 1.0))
        chunks = 1 + len(first) * math.prod(lead) * self.p**self.ndim // 2**20
        for some in np.array_split(first, chunks):
            near = values.take(leaf[some], -self.rank)
            result[..., target[some]] = at_places(near, unit[:, some], is_limited=is_limited)
        return result.reshape((*lead, *targets[0].shape))

    def find(self, targets: Sequence[np.ndarray]) -> finding.Found:
        """All leaves that touch these points. A point beyond its `extent` is an error."""
        points = np.array([c.ravel() for c in targets])
        low, high = self.extent[..., None]
        is_beyond = np.maximum(low - points, points - high) > 1e-12 * (high - low)
        for axis in np.flatnonzero(self.periodic):
            wrapped = low[axis] + (points[axis] - low[axis]) % (high - low)[axis]
            points[axis], is_beyond[axis] = np.where(is_beyond[axis], wrapped, points[axis]), False
        found = finding.find(self.patches, self.boxes, points)
        is_beyond[:, found.target] = False
        if is_beyond.any():
            where = self.describe_point(points[:, is_beyond.any(axis=0).argmax()].tolist())
            raise ValueError(
                f"The point {where} is outside the mesh, {self.describe_box(*self.extent)}."
            )
        return found

    def __str__(self) -> str:
        box = " x ".join(f"[{a:g}, {b:g}]" for a, b in self.extent.T)
        parts = [box, f"{len(self.boxes)} leaves", f"p={self.p}"]
        if self.coordinates.kind != "cartesian":
            parts.insert(0, f"{self.coordinates.kind} ({', '.join(self.names)})")
        return f"Mesh({', '.join(parts)})"
