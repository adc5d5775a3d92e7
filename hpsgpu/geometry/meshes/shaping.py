"""The shape of each patch, from that of its cell."""

import numpy as np

from .. import chebyshev
from . import elements
from .cells import Cells
from .curves import through_nodes
from .drawing import Drawing
from .patches import Patches, normals
from .quadrangles import Quadrangles


class FoldedError(ValueError):
    """A cell is too thin for the bend of its edges."""


def _listed(drawing: Drawing, cells: Cells) -> list[tuple[int, int, np.ndarray, np.ndarray]]:
    """For each block of high order: its corners, its order, its distinct cells and their nodes."""
    found, first = [], 0
    for corners, order, rows in drawing.blocks:
        own = np.flatnonzero((first <= cells.numbers) & (cells.numbers < first + len(rows)))
        if order > 1:
            found.append((corners, order, own, rows[cells.numbers[own] - first]))
        first += len(rows)
    return found


def bends_of_nodes(drawing: Drawing, cells: Cells) -> np.ndarray:
    """Those of all edges, from the nodes of cells of high order; see `curves`."""
    blocks = _listed(drawing, cells)
    terms = max((order - 1 for _, order, *_ in blocks), default=1)
    bends = np.zeros((len(cells.points), len(cells.users), terms))
    for corners, order, own, rows in blocks:
        nodes = rows[:, corners : corners * order].reshape(-1, order - 1)
        start, end = cells.ends[:, own, :corners].reshape(2, -1, 1)
        nodes, edges = (
            np.where(start < end, nodes, nodes[:, ::-1]),
            cells.edge_of[own, :corners].ravel(),
        )
        ends, places = cells.points[:, cells.edges[:, edges].T], np.arange(1, order) / order
        bends[:, edges, : order - 1] = through_nodes(ends, cells.points[:, nodes], places)
    return bends


def _straight(cells: Cells, cell: np.ndarray, s: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The straight cells at places `(cells, count)`. A coordinate that is constant stays exact."""
    triangle = np.concatenate([elements.shares(3, s, t), [0 * s]])
    weights = np.where(cells.sides[cell, None] == 3, triangle, elements.shares(4, s, t))
    corners = cells.points[:, cells.corners[cell]]
    base = np.take_along_axis(corners, weights.argmax(axis=0)[None], 2)
    return np.asarray(base + sum(w * (corners[..., [k]] - base) for k, w in enumerate(weights)))


def patch_corners(cells: Cells, parts: Quadrangles) -> np.ndarray:
    """`Patches.corners`."""
    found = _straight(cells, parts.cell, *parts.places.reshape(2, -1, 4))
    return found.reshape(len(found), -1, 2, 2)


def patch_bulges(
    drawing: Drawing, cells: Cells, parts: Quadrangles, bends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`Patches.bent` and `Patches.bulges`."""
    if not bends.any():
        return np.full(len(parts.cell), -1), np.zeros((len(bends), 0, 2, 2))
    # As each cell sees them: an edge that runs the other way has its odd terms negated.
    ways = np.sign(cells.ends[1] - cells.ends[0])[..., None] ** np.arange(bends.shape[2])
    is_bent = np.append(bends.any(axis=(0, 2)), False)[cells.edge_of].any(axis=1)
    bent, line = np.flatnonzero(is_bent[parts.cell]), chebyshev.points(bends.shape[2] + 2)
    lattice = (1 + line[np.indices((len(line),) * 2).reshape(2, -1)]) / 2
    s, t = parts.places[:, bent].reshape(2, -1, 4)[..., [0, 2, 3, 1]] @ elements.shares(4, *lattice)
    cell, values = parts.cell[bent], np.zeros((len(bends), *s.shape))

    def blended(own: np.ndarray, corners: int, *places: np.ndarray) -> np.ndarray:
        return elements.blended(
            bends[:, cells.edge_of[own, :corners]] * ways[own, :corners], *places
        )

    for corners in set(cells.sides[cell].tolist()):
        own = cells.sides[cell] == corners
        values[:, own] = blended(cell[own], corners, s[own], t[own])
    for corners, order, listed, rows in _listed(drawing, cells) if len(bends) == 3 else ():
        if (inner := rows[:, corners * order :]).size:
            places = elements.node_places(corners, order)[corners * order :].T / order
            everywhere = places[:, None].repeat(len(listed), axis=1)
            rest = cells.points[:, inner] - _straight(cells, listed, *everywhere)
            rest -= blended(listed, corners, *everywhere)
            series = rest @ np.linalg.inv(elements.bubbles(corners, order, *places)).T
            own = np.isin(cell, listed)
            basis = elements.bubbles(corners, order, s[own], t[own])
            values[:, own] += np.einsum(
                "cpk,pnk->cpn", series[:, listed.searchsorted(cell[own])], basis
            )
    numbers, to_series = np.full(len(parts.cell), -1), chebyshev.to_coefficients(line)
    numbers[bent] = np.arange(len(bent))
    return numbers, to_series @ values.reshape(len(bends), -1, len(line), len(line)) @ to_series.T


def require_no_fold(patches: Patches, cells: Cells, parts: Quadrangles) -> None:
    """A bent patch must face the way that its straight one does. A corner may be flat."""
    if not (bent := np.flatnonzero(patches.bent >= 0)).size:
        return
    lines = np.tile((1 + chebyshev.points(9)) / 2, (2, len(bent), 1))
    sides = [np.diff(patches.corners[:, bent], axis=a).mean(axis=(2, 3)) for a in (2, 3)]
    straight = normals(np.array(sides))[..., None]
    turns = (normals(patches.on_cubes(bent, lines, slopes=True)) * straight).sum(axis=0)
    turns = np.delete(turns, [0, 8, -9, -1], axis=1)
    is_folded = (turns <= 1e-6 * (straight**2).sum(axis=0)).any(axis=1)
    if is_folded.any():
        raise FoldedError(
            f"{cells.describe(parts.cell[bent[is_folded.argmax()]]).capitalize()}, is folded once "
            "its edges are bent: a curved edge reaches across it. Give that wall more points, or "
            "make the cells beside it thicker."
        )
