"""Cells as quadrilaterals: a triangle is cut into three, at its centre and its edges' middles."""

from dataclasses import dataclass

import numpy as np

from .cells import Cells
from .elements import CORNERS


@dataclass(frozen=True, eq=False)
class Quadrangles:
    """The patches of some cells, in their order.

    Attributes:
        cell: That of each.
        places: `(2, patches, 2, 2)`: its corners in the reference cell.
        edge: `(patches, sides)`: the edge of the cells that each side lies on, or -1.
        faces: See `Patches`, as for `spans`.
    """

    cell: np.ndarray
    places: np.ndarray
    edge: np.ndarray
    faces: np.ndarray
    spans: np.ndarray


def quadrangles(cells: Cells) -> Quadrangles:
    """Those of `cells`, mirrored so that sides which touch run the same way."""
    cell = np.repeat(np.arange(len(cells.sides)), np.where(cells.sides == 3, 3, 1))
    k, is_whole = np.arange(len(cell)) - cell.searchsorted(cell), cells.sides[cell] == 4
    # A corner is a point, the middle of an edge, or the centre of a cell, numbered in that order.
    points, edges = cells.points.shape[1], cells.edges.shape[1]
    after, before = (points + cells.edge_of[cell, (k + turn) % 3] for turn in (0, 2))
    third = np.array([cells.corners[cell, k], before, after, points + edges + cell]).T
    corners = np.where(is_whole[:, None], cells.corners[cell][:, [0, 3, 1, 2]], third)
    own, (first, second, last) = CORNERS[3], (np.roll(CORNERS[3], -n, axis=0) for n in range(3))
    thirds = np.array([own, (first + last) / 2, (first + second) / 2, 0 * own + 1 / 3])
    places = np.where(is_whole[:, None], CORNERS[4][[0, 3, 1, 2], None], thirds[:, k]).T
    corners, places = corners.reshape(-1, 2, 2), places.reshape(2, -1, 2, 2)
    for axis, is_mirrored in enumerate(_mirrored(*_faces(corners)).T):
        corners[is_mirrored] = np.flip(corners[is_mirrored], 1 + axis)
        places[:, is_mirrored] = np.flip(places[:, is_mirrored], 2 + axis)
    low, high = np.sort(_ends(corners), axis=0)
    halved = np.where((low < points) & (high < points + edges), high - points, -1)
    edge = np.where(high < points, cells.edge_between(np.array([low, high])), halved)
    faces, descends = _faces(corners)
    spans = np.where(descends[..., None], [2, 0], [0, 2])
    # Two thirds of a triangle hang on the edge of a quadrilateral.
    is_mixed = np.isin(edge, np.intersect1d(edge[is_whole], edge[~is_whole]))
    ends = _ends(corners)[:, is_mixed]
    spans[is_mixed] = np.where(ends >= points, 1, 2 * (ends == cells.edges[1, edge[is_mixed]])).T
    faces[is_mixed] = 1 + faces.max() + edge[is_mixed]
    return Quadrangles(cell, places, edge, faces, spans)


def _ends(corners: np.ndarray) -> np.ndarray:
    """`(2, patches, sides)`: where each side starts and ends."""
    return np.concatenate([corners, corners.swapaxes(1, 2)], axis=1).transpose(2, 0, 1)


def _faces(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The face of each side, and whether it runs from a higher number to a lower."""
    start, end = _ends(corners)
    keys = np.minimum(start, end) * (1 + corners.max()) + np.maximum(start, end)
    return np.unique(keys, return_inverse=True)[1].reshape(keys.shape), start > end


def _mirrored(faces: np.ndarray, descends: np.ndarray) -> np.ndarray:
    """`(patches, axes)`: which axes to reverse.

    An axis of a patch fixes the way of two faces, and those fix an axis of the next patches. So
    each way of an axis or a face is a node of a graph, and one of two components is chosen.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    axes = 2 * np.arange(len(faces))[:, None] + [1, 1, 0, 0]
    way = np.arange(2)[:, None, None]
    links = (2 * axes + way).ravel(), (2 * (2 * len(faces) + faces) + (way ^ descends)).ravel()
    graph = coo_array((np.ones(len(links[0])), links), (links[1].max() + 1,) * 2)
    ways = connected_components(graph, directed=False)[1][: 4 * len(faces)].reshape(-1, 2, 2)
    return np.asarray(ways[..., 0] > ways[..., 1])
