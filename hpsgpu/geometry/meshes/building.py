"""From a drawing, or from a grid, to a `Forest`."""

from dataclasses import replace
from typing import Any

import numpy as np

from .. import chebyshev
from ..base import Named
from ..coordinates import Coordinates, system
from ..domain import Domain
from ..regions import OfPosition, Region, by_name, marked_regions
from ..tables import equal_widths, sides_of
from . import elements
from .boxes import Boxes
from .cells import Cells, require_mesh
from .curves import onto_curves, through_nodes
from .drawing import Drawing
from .forest import Forest
from .naming import named_edges, number_walls
from .patches import Patches, normals
from .quadrangles import Quadrangles, quadrangles
from .refining import require_depth, require_size


def from_grid(domain: Domain) -> Forest:
    """Each leaf that is present is a patch, in C order."""
    positions, ndim = np.argwhere(domain.present).T, domain.ndim
    ends = np.indices((2,) * ndim)
    bounds = domain.bounds(positions)
    corners = np.array([np.moveaxis(bounds[ends[axis], axis], -1, 0) for axis in range(ndim)])
    faces, walls = sides_of(domain, positions)
    widths = np.array([equal_widths(e)[i] for e, i in zip(domain.breaks, positions, strict=True)])
    straight = np.full(len(faces), -1), np.zeros((ndim, 0, 2, 2))
    return Forest(
        domain.p,
        domain.coordinates,
        Patches(
            corners,
            *straight,
            faces,
            np.tile([0, 2], (*faces.shape, 1)),
            walls,
            widths.T,
            is_upright=True,
        ),
        Boxes.whole(len(faces), ndim),
        domain.wall_names,
        {name: marks[domain.present] for name, marks in (domain.regions or {}).items()},
        domain.periodic,
        None if domain.positions is None else domain.nodes(domain.positions, positions),
        domain.mapping,
    )


def from_drawing(drawing: Drawing, p: int, curves: Any, coordinates: Any) -> Forest:
    """Check, name and bend its cells, and make patches of them."""
    count = sum(len(rows) for _, rows in drawing.blocks)
    require_size(sum(len(rows) * (3 if n == 3 else 1) for n, rows in drawing.blocks), p, 2)
    cells, copy_of = _distinct_cells(drawing)
    own = _system(coordinates, cells)
    plane = Named(own)
    regions = marked_regions(
        drawing.regions,
        count,
        lambda f, label: Region(f, label, plane).holds(list(cells.centres))[copy_of],
    )
    _require_listed_once(drawing, cells, copy_of, regions)
    require_mesh(cells)
    named = named_edges(
        cells, _known_walls(drawing, cells), lambda f, label: Region(f, label, plane)
    )
    bends = _bends_of_nodes(drawing, cells)
    if bent_walls := _curves(curves, named, cells, plane):
        cells, bends = onto_curves(cells, bends, bent_walls)
    on_axis = np.zeros(len(cells.users), bool)
    if own.is_plane:
        cells = _on_half_plane(cells)
        on_axis = (cells.points[0, cells.edges] == 0).all(axis=0) & ~bends.any(axis=(0, 2))
    wall_of, names = number_walls(cells, named, on_axis)
    parts = quadrangles(cells)
    walls = np.append(wall_of, -1)[parts.edge]
    shape = _corners(cells, parts), *_bulges(drawing, cells, parts, bends)
    widths = np.where(cells.sides[parts.cell, None] == 3, [0.5, 0.5], 1)
    patches = Patches(*shape, parts.faces, parts.spans, walls, widths, is_upright=False)
    _require_no_fold(patches, cells, parts)
    marks = {name: np.isin(parts.cell, copy_of[each]) for name, each in regions.items()}
    boxes = Boxes.whole(len(patches), 2)
    forest = Forest(p, own, patches, boxes, names, marks, (False,) * len(own.names))
    require_depth(forest, boxes)
    return forest


def _distinct_cells(drawing: Drawing) -> tuple[Cells, np.ndarray]:
    """Each cell once, and which of those each listed one is. A constant `z` is dropped."""
    corners = np.vstack([rows[:, np.arange(4) % n] for n, rows in drawing.blocks]).astype(np.int64)
    is_triangle = corners[:, 3] == corners[:, 0]
    keys = np.sort(np.where(is_triangle[:, None] & (np.arange(4) == 3), -1, corners), axis=1)
    _, first, kind = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    numbers, points = np.sort(first), drawing.points.T
    used = points[:, np.concatenate([rows.ravel() for _, rows in drawing.blocks])]
    if not np.isfinite(used).all():
        raise ValueError("points must be finite, but a cell has one that is NaN or inf.")
    if len(points) == 3 and np.ptp(used[2]) <= 1e-12 * abs(used).max():
        points = points[:2]
    return Cells(points, corners[numbers], numbers), numbers.searchsorted(first)[kind.ravel()]


def _require_listed_once(
    drawing: Drawing, cells: Cells, copy_of: np.ndarray, regions: dict[str, np.ndarray]
) -> None:
    """A cell may be listed again only to put it into another region."""
    first = cells.numbers[copy_of]
    is_repeated = (first != np.arange(len(first))) & (not drawing.is_file)
    for marks in regions.values():
        is_repeated &= marks == marks[first]
    if is_repeated.any():
        again = int(is_repeated.argmax())
        raise ValueError(
            f"{cells.describe(copy_of[again]).capitalize()}, overlaps cell {again}, which has the "
            "same corners. List it once."
        )


def _system(coordinates: Any, cells: Cells) -> Coordinates:
    if coordinates is None:
        return system("cartesian", len(cells.points))
    if coordinates != "cylindrical":
        raise ValueError(
            f"coordinates must be None or 'cylindrical' for a Mesh; got {coordinates!r}. For "
            "other systems, use Mesh.from_grid."
        )
    if len(cells.points) == 3:
        raise ValueError("coordinates='cylindrical' takes x, y for r, z, but the points vary in z.")
    return replace(system("cylindrical", 2), is_plane=True)


def _on_half_plane(cells: Cells) -> Cells:
    """With the points that miss the axis by rounding alone put on it."""
    points, used = cells.points.copy(), np.unique(cells.corners)
    points[0, abs(points[0]) < 1e-12 * abs(points[:, used]).max()] = 0
    if points[0, used].min() < 0:
        raise ValueError(
            "With coordinates='cylindrical', x is the radius and cannot be negative, but there is "
            f"a point at {cells.place(points[:, used[points[0, used].argmin()]])}. Mesh only the "
            "half with x >= 0."
        )
    return replace(cells, points=points)


def _known_walls(drawing: Drawing, cells: Cells) -> dict[str, Any]:
    """A file may name lines that bound none of its cells. They are no walls."""
    if not drawing.is_file:
        return drawing.walls
    walls = {}
    for name, given in drawing.walls.items():
        if isinstance(given, np.ndarray):
            given = given[cells.edge_between(given.T.astype(np.int64)) >= 0]
        if not isinstance(given, np.ndarray) or given.size:
            walls[name] = given
    return walls


def _curves(
    curves: Any, named: dict[str, np.ndarray], cells: Cells, plane: Named
) -> dict[str, tuple[OfPosition, np.ndarray]]:
    if isinstance(curves, dict) and "*" in curves:
        nameless = np.setdiff1d(
            np.flatnonzero(cells.users == 1), np.concatenate([[-1], *named.values()])
        )
        others = {name: each for name, each in curves.items() if name != "*"}
        rest = {"*": (OfPosition(curves["*"], "curves['*']", plane), nameless)}
        return _curves(others, named, cells, plane) | (rest if nameless.size else {})
    found = {}
    for name, function in by_name(
        curves, "curves", "{'rim': lambda x, y: x**2 + y**2 - 1}"
    ).items():
        if name not in named:
            raise ValueError(
                f"curves has the unknown wall {name!r}. The walls are "
                f"{', '.join(map(repr, [*named, '*']))}."
            )
        found[name] = OfPosition(function, f"curves[{name!r}]", plane), named[name]
    if found and len(cells.points) == 3:
        raise ValueError(
            "curves is for a mesh in the plane. Give a surface as a file of high order."
        )
    return found


def _listed(drawing: Drawing, cells: Cells) -> list[tuple[int, int, np.ndarray, np.ndarray]]:
    """For each block of high order: its corners, its order, its distinct cells and their nodes."""
    found, first = [], 0
    for corners, rows in drawing.blocks:
        own = np.flatnonzero((first <= cells.numbers) & (cells.numbers < first + len(rows)))
        if (order := elements.order_of(corners, rows.shape[1])) > 1:
            found.append((corners, order, own, rows[cells.numbers[own] - first]))
        first += len(rows)
    return found


def _bends_of_nodes(drawing: Drawing, cells: Cells) -> np.ndarray:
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


def _corners(cells: Cells, parts: Quadrangles) -> np.ndarray:
    found = _straight(cells, parts.cell, *parts.places.reshape(2, -1, 4))
    return found.reshape(len(found), -1, 2, 2)


def _bulges(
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


def _require_no_fold(patches: Patches, cells: Cells, parts: Quadrangles) -> None:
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
        raise ValueError(
            f"{cells.describe(parts.cell[bent[is_folded.argmax()]]).capitalize()}, is folded once "
            "its edges are bent: a curved edge reaches across it. Give that wall more points, or "
            "make the cells beside it thicker."
        )
