"""From a drawing, or from a grid, to a `Forest`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import warn
from ..base import Named
from ..coordinates import Coordinates, system
from ..domain import Domain
from ..regions import OfPosition, Region, marked_regions
from ..tables import equal_widths, sides_of
from .boxes import Boxes
from .cells import Cells, require_mesh
from .curves import onto_curves
from .drawing import Drawing
from .forest import Forest
from .naming import named_edges, number_walls
from .patches import Patches
from .quadrangles import quadrangles
from .refining import require_depth, require_size
from .shaping import bends_of_nodes, patch_bulges, patch_corners, require_no_fold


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
    count = sum(len(rows) for *_, rows in drawing.blocks)
    require_size(sum(len(rows) * (3 if n == 3 else 1) for n, _, rows in drawing.blocks), p, 2)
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
    bends = bends_of_nodes(drawing, cells)
    on_axis = np.zeros(len(cells.users), bool)
    if own.is_plane:
        cells = _on_half_plane(cells)
        on_axis = (cells.points[0, cells.edges] == 0).all(axis=0) & ~bends.any(axis=(0, 2))
    is_nameless = (cells.users == 1) & ~on_axis
    is_nameless[np.concatenate([np.empty(0, int), *named.values()])] = False
    edges = named | {"*": np.flatnonzero(is_nameless)}
    if bent_walls := _curves(curves, edges, plane):
        straight = np.concatenate([np.flatnonzero(on_axis), *edges.values()])
        cells, bends = onto_curves(cells, bends, bent_walls, straight)
        cells, on_axis = (
            _on_half_plane(cells) if own.is_plane else cells,
            on_axis & ~bends.any(axis=(0, 2)),
        )
    wall_of, names = number_walls(cells, named, on_axis)
    parts = quadrangles(cells)
    walls = np.append(wall_of, -1)[parts.edge]
    shape = patch_corners(cells, parts), *patch_bulges(drawing, cells, parts, bends)
    widths = np.where(cells.sides[parts.cell, None] == 3, [0.5, 0.5], 1)
    patches = Patches(*shape, parts.faces, parts.spans, walls, widths, is_upright=False)
    require_no_fold(patches, cells, parts)
    marks = {name: np.isin(parts.cell, copy_of[each]) for name, each in regions.items()}
    boxes = Boxes.whole(len(patches), 2)
    forest = Forest(p, own, patches, boxes, names, marks, (False,) * len(own.names))
    require_depth(forest, boxes)
    return forest


def _distinct_cells(drawing: Drawing) -> tuple[Cells, np.ndarray]:
    """Each cell once, and which of those each listed one is. A constant `z` is dropped."""
    corners = np.vstack([rows[:, np.arange(4) % n] for n, _, rows in drawing.blocks]).astype(
        np.int64
    )
    is_triangle = corners[:, 3] == corners[:, 0]
    keys = np.sort(np.where(is_triangle[:, None] & (np.arange(4) == 3), -1, corners), axis=1)
    _, first, kind = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    numbers, points = np.sort(first), drawing.points.T
    used = points[:, np.concatenate([rows.ravel() for *_, rows in drawing.blocks])]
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
    points[0, abs(points[0]) < 1e-9 * np.ptp(points[0, used])] = 0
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
            is_edge = cells.edge_between(given.T.astype(np.int64)) >= 0
            if is_edge.any() and not is_edge.all():
                start = cells.place(cells.points[:, given[is_edge.argmin(), 0]])
                warn(
                    f"The wall {name!r} has a line from {start} that is no edge of a cell, and is "
                    "left out. In Gmsh, embed it in its surface, or fragment the two."
                )
            given = given[is_edge]
        if not isinstance(given, np.ndarray) or given.size:
            walls[name] = given
    return walls


def _curves(
    curves: Any, edges: dict[str, np.ndarray], plane: Named
) -> dict[str, tuple[OfPosition, np.ndarray]]:
    """The argument `curves`, for walls that have these `edges`."""
    if not isinstance(curves, Mapping | None):
        raise TypeError(
            "curves must be a dict by the walls' names, as in "
            f"{{'rim': lambda x, y: x**2 + y**2 - 1}}; got {curves!r}."
        )
    if curves and len(plane.names) == 3:
        raise ValueError(
            "curves is for a mesh in the plane. Give a surface as a file of high order."
        )
    valid = [name for name, own in edges.items() if own.size]
    if unknown := [name for name in curves or () if name not in valid]:
        raise ValueError(
            f"curves has the unknown wall {unknown[0]!r}. "
            f"The walls are {', '.join(map(repr, valid))}."
        )
    return {
        n: (OfPosition(f, f"curves[{n!r}]", plane), edges[n]) for n, f in (curves or {}).items()
    }
