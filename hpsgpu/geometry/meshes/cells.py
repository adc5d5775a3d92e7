"""Straight cells and their edges, checked to be a mesh."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .boxes import bounding, overlaps
from .patches import normals

_FLAT = 1e-9  # the sine of an angle
_NEAR = 1e-7  # of the length of an edge


@dataclass(frozen=True, eq=False)
class Cells:
    """Triangles and quadrilaterals.

    Attributes:
        points: `(coordinates, points)`.
        corners: `(cells, 4)`. A triangle repeats its first. Edge `k` runs to corner `k + 1`.
        numbers: What the user calls each cell.
    """

    points: np.ndarray
    corners: np.ndarray
    numbers: np.ndarray

    @cached_property
    def sides(self) -> np.ndarray:
        """How many each has."""
        return np.asarray(4 - (self.corners[:, 3] == self.corners[:, 0]))

    @cached_property
    def ends(self) -> np.ndarray:
        """`(2, cells, 4)`: the points at which each edge of each cell starts and ends."""
        return np.array([self.corners, np.roll(self.corners, -1, axis=1)])

    def _keys(self, ends: np.ndarray) -> np.ndarray:
        return np.asarray(ends.min(axis=0) * self.points.shape[1] + ends.max(axis=0))

    @cached_property
    def _edge_keys(self) -> np.ndarray:
        return np.unique(self._keys(self.ends)[np.arange(4) < self.sides[:, None]])

    @cached_property
    def edges(self) -> np.ndarray:
        """`(2, edges)`: the distinct edges, each from its lower number to its higher."""
        return np.array(np.divmod(self._edge_keys, self.points.shape[1]))

    def edge_between(self, ends: np.ndarray) -> np.ndarray:
        """The edges with these `ends (2, ...)`, or -1."""
        keys = self._keys(ends)
        guess = self._edge_keys.searchsorted(keys) % len(self._edge_keys)
        return np.where(self._edge_keys[guess] == keys, guess, -1)

    @cached_property
    def edge_of(self) -> np.ndarray:
        """`(cells, 4)`: those of each cell, and -1 for the fourth of a triangle."""
        return self.edge_between(self.ends)

    @cached_property
    def users(self) -> np.ndarray:
        """How many cells have each edge."""
        return np.bincount(self.edge_of[self.edge_of >= 0])

    @cached_property
    def lengths(self) -> np.ndarray:
        """Those of the edges."""
        return np.asarray(np.linalg.norm(np.diff(self.points[:, self.edges], axis=1), axis=0)[0])

    @property
    def centres(self) -> np.ndarray:
        """The mean of each cell's corners."""
        shares = (np.arange(4) < self.sides[:, None]) / self.sides[:, None]
        return np.asarray((self.points[:, self.corners] * shares).sum(axis=2))

    def place(self, point: np.ndarray) -> str:
        """A point, for messages."""
        return f"({', '.join(f'{c:.6g}' for c in point)})"

    def describe(self, cell: int) -> str:
        """A cell, for messages."""
        corners = self.points.T[self.corners[cell, : self.sides[cell]]]
        return f"cell {self.numbers[cell]}, with the corners {', '.join(map(self.place, corners))}"

    def describe_edge(self, edge: int) -> str:
        """An edge, for messages."""
        return "the edge from {} to {}".format(*map(self.place, self.points.T[self.edges[:, edge]]))


def require_mesh(cells: Cells) -> None:
    """Refuse cells that do not tile a domain."""
    turns = _require_convex(cells)
    if cells.users[edge := int(cells.users.argmax())] > 2:
        numbers = cells.numbers[(cells.edge_of == edge).any(axis=1)].tolist()
        raise ValueError(
            f"{cells.describe_edge(edge).capitalize()} belongs to {len(numbers)} cells, {numbers}, "
            "but can have at most two: three cells overlap or branch. Remove the others."
        )
    _require_joined(cells)
    if len(cells.points) == 2:
        _require_no_fold(cells, turns[0])
        _require_no_overlap(cells, turns[0])


def _require_convex(cells: Cells) -> np.ndarray:
    """Returns each cell's normal. In the plane, its sign says which way round the cell goes."""
    corner = np.arange(4) % cells.sides[:, None]
    here, after, before = (
        cells.points[:, np.take_along_axis(cells.corners, (corner + k) % cells.sides[:, None], 1)]
        for k in (0, 1, -1)
    )
    arms = np.array([after - here, before - here])
    turns, sizes = normals(arms), np.linalg.norm(arms, axis=1).prod(axis=0)
    sines = turns / np.where(sizes > 0, sizes, np.inf)
    first = np.take_along_axis(
        sines, np.linalg.norm(sines, axis=0).argmax(axis=1)[None, :, None], 2
    )
    signed = (sines * first).sum(axis=0) / (np.linalg.norm(first, axis=0) + 1e-300)
    is_bad = (signed <= _FLAT).any(axis=1)
    if is_bad.any():
        cell = int(is_bad.argmax())
        fault = "is not convex: an angle is 180 degrees or more. Cut it into two triangles"
        if abs(signed[cell]).max() <= _FLAT or not sizes[cell].all():
            fault = "is flat: it has no area, or two corners coincide. Remove it, or move a corner"
        elif (signed[cell] < -_FLAT).sum() == 2:
            fault = "is folded: two of its edges cross. List its corners in order round it"
        raise ValueError(f"{cells.describe(cell).capitalize()}, {fault}.")
    return np.asarray(first[..., 0])


def _require_joined(cells: Cells) -> None:
    """Where cells meet without sharing an edge, there would be a wall that nobody has meant."""
    outer = np.flatnonzero(cells.users == 1)
    if not outer.size:
        return
    (start, end), reach = (
        cells.points[:, cells.edges[:, outer]].swapaxes(0, 1),
        cells.lengths[outer],
    )
    near, numbers = _NEAR * reach, np.unique(cells.edges[:, outer])
    boxes = bounding(np.minimum(start, end) - near, np.maximum(start, end) + near)
    edge, point = overlaps(boxes, bounding(cells.points[:, numbers], cells.points[:, numbers]))
    is_other = (numbers[point] != cells.edges[:, outer[edge]]).all(axis=0)
    edge, point = edge[is_other], numbers[point[is_other]]
    shortest = np.full(cells.points.shape[1], np.inf)
    np.minimum.at(shortest, cells.edges.ravel(), np.tile(cells.lengths, 2))
    way, offset = (end - start)[:, edge], cells.points[:, point] - start[:, edge]
    share = ((way * offset).sum(axis=0) / reach[edge] ** 2).clip(0, 1)
    near = _NEAR * np.minimum(reach[edge], shortest[point])
    touches = np.linalg.norm(offset - share * way, axis=0) <= near
    at_end = touches & (np.minimum(share, 1 - share) * reach[edge] <= near)
    if at_end.any():
        k = at_end.argmax()
        pair = sorted((int(point[k]), int(cells.edges[round(share[k]), outer[edge[k]]])))
        raise ValueError(
            f"The points {pair[0]} and {pair[1]} coincide at "
            f"{cells.place(cells.points[:, point[k]])}, but are not joined, which would put a wall "
            "between their cells. Use one of them in all cells; in Gmsh, fragment the parts. For a "
            "slit, give a condition to a wall inside."
        )
    if touches.any():
        k = touches.argmax()
        raise ValueError(
            f"Point {point[k]}, at {cells.place(cells.points[:, point[k]])}, lies on "
            f"{cells.describe_edge(outer[edge[k]])}, but is not joined to it, which would put a "
            "wall there. Cut that edge's cell at the point. For hanging faces, use refined."
        )


def _require_no_fold(cells: Cells, turns: np.ndarray) -> None:
    """The two cells of an edge must lie on either side of it."""
    sides = np.sign(turns)[:, None] * np.sign(cells.ends[1] - cells.ends[0])
    is_folded = abs(np.bincount(cells.edge_of[cells.edge_of >= 0], sides[cells.edge_of >= 0])) == 2
    if is_folded.any():
        first, second = map(int, (cells.edge_of == is_folded.argmax()).nonzero()[0])
        raise ValueError(
            f"{cells.describe(first).capitalize()}, overlaps cell {cells.numbers[second]}: the "
            f"mesh is folded at {cells.describe_edge(int(is_folded.argmax()))}. Move a point, or "
            "remove one of them."
        )


def _require_no_overlap(cells: Cells, turns: np.ndarray) -> None:
    """With no fold, any overlap reaches the boundary. Convex cells that are apart have an edge
    with all of the other cell beyond it.
    """
    outer = np.flatnonzero((np.append(cells.users, 2)[cells.edge_of] == 1).any(axis=1))
    corners = cells.points[:, cells.corners]
    boxes = bounding(corners.min(axis=2), corners.max(axis=2))
    first, second = overlaps(boxes[outer], boxes)
    first, second = outer[first][outer[first] != second], second[outer[first] != second]

    def are_apart(own: np.ndarray, other: np.ndarray) -> np.ndarray:
        start = corners[:, own, :, None]
        way, offset = np.roll(start, -1, axis=2) - start, corners[:, other, None] - start
        inward = (way[0] * offset[1] - way[1] * offset[0]) * np.sign(turns[own])[:, None, None]
        slack = _FLAT * np.linalg.norm(way, axis=0) * np.linalg.norm(offset, axis=0)
        return np.asarray(((inward <= slack).all(axis=2) & (cells.edge_of[own] >= 0)).any(axis=1))

    overlap = ~(are_apart(first, second) | are_apart(second, first))
    if overlap.any():
        raise ValueError(
            f"{cells.describe(first[overlap.argmax()]).capitalize()}, overlaps "
            f"{cells.describe(second[overlap.argmax()])}. Remove one of them; in Gmsh, cut or "
            "fragment the parts."
        )
