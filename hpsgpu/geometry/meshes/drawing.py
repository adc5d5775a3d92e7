"""Cells as a user or a file gives them, before any check."""

from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ..._checks import as_array, real_numbers
from ..regions import by_name


class Block(NamedTuple):
    """Lines or cells of one kind.

    Attributes:
        nodes: `(cells, nodes)`, their points in Gmsh's order: the corners, the points on each edge
            in turn, and then any inner ones likewise.
    """

    corners: int
    order: int
    nodes: np.ndarray


@dataclass
class Drawing:
    """Blocks of cells, and names for some of them and of their edges.

    Attributes:
        points: `(points, 2 or 3)`.
        walls: By name, pairs of points, or what a user gives.
        regions: By name, numbers of cells, counted through all blocks; or what a user gives.
        is_file: Whether cells may be listed twice, and names be of lines that are no edges.
    """

    points: np.ndarray
    blocks: list[Block] = field(default_factory=list)
    walls: dict[str, Any] = field(default_factory=dict)
    regions: dict[str, Any] = field(default_factory=dict)
    is_file: bool = True

    def add(self, block: Block, names: dict[str, np.ndarray]) -> None:
        """Take in lines (2 corners) or cells. `names` has the rows that belong to each."""
        corners, _, nodes = block
        target, first = self.walls, sum(len(rows) for *_, rows in self.blocks)
        if corners > 2:
            target = self.regions
            self.blocks.append(block)
        for name, rows in names.items():
            found = first + np.asarray(rows, np.intp) if corners > 2 else nodes[rows, :2]
            if len(found):
                target[name] = np.concatenate([target[name], found]) if name in target else found


def refuse_solids(what: str) -> ValueError:
    """The error for cells with a volume."""
    return ValueError(
        f"{what}, but a Mesh is made of triangles and quadrilaterals: it is planar, axisymmetric "
        "or a surface. Mesh a section of the part, or use a 3D Grid with holes and a mapping."
    )


def drawn(points: Any, cells: Any) -> Drawing:
    """That of the arguments `points` and `cells`."""
    places = real_numbers(points, "points", "an array of shape (n, 2), or (n, 3) for a surface")
    if places.ndim != 2 or places.shape[1] not in (2, 3):
        raise ValueError(
            f"points has shape {places.shape}, but must be (n, 2), or (n, 3) for a surface. For "
            "a line, use Mesh.from_grid."
        )
    if not np.iterable(cells) or not all(map(np.iterable, rows := list(cells))) or not rows:
        raise TypeError(
            f"cells must be rows of 3 or 4 point numbers, as in [(0, 1, 2)]; got {cells!r}."
        )
    drawing, first = Drawing(places, is_file=False), 0
    for length, group in groupby(rows, len):
        block = as_array(list(group), "cells")
        is_bad: Any = np.full(
            len(block), length not in (3, 4) or block.dtype.kind not in "iu" or block.ndim != 2
        )
        if not is_bad.any():
            is_bad = ((block < 0) | (block >= len(places))).any(axis=1)
            is_bad |= (np.diff(np.sort(block), axis=1) == 0).any(axis=1)
        if is_bad.any():
            number = first + int(is_bad.argmax())
            raise ValueError(
                f"Cell {number} is {np.asarray(rows[number]).tolist()}, but must be 3 or 4 "
                f"distinct integers from 0 to {len(places) - 1}; one that repeats a point is flat."
            )
        _refuse_tetrahedra(places[block], first)
        drawing.blocks.append(Block(length, 1, block))
        first += len(block)
    return drawing


def _refuse_tetrahedra(corners: np.ndarray, first: int) -> None:
    """A quadrilateral on a surface is nearly flat."""
    if corners.shape[1:] == (4, 3):
        arms = corners[:, 1:] - corners[:, :1]
        is_solid = abs(np.linalg.det(arms)) > 0.5 * np.linalg.norm(arms, axis=2).prod(axis=1)
        if is_solid.any():
            raise refuse_solids(
                f"Cell {first + is_solid.argmax()} is one of the tetrahedra of a solid"
            )


def named(drawing: Drawing, walls: Any, regions: Any) -> Drawing:
    """With the arguments `walls` and `regions` added."""
    given = by_name(walls, "walls", "{'inlet': lambda x: x < 1e-9}")
    drawing.walls |= {n: w.tolist() if isinstance(w, np.ndarray) else w for n, w in given.items()}
    drawing.regions |= by_name(regions, "regions", "{'core': lambda x: x < 0.1}")
    return drawing
