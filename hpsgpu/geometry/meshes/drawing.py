"""Cells as a user or a file gives them, before any check."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass
class Drawing:
    """Blocks of cells, and names for some of them and of their edges.

    Attributes:
        points: `(points, 2 or 3)`.
        blocks: For each, its cells' number of corners, and their points `(cells, nodes)`. The order
            is Gmsh's: the corners, the points on each edge in turn, and the inner ones likewise.
        walls: By name, pairs of points, or what a user gives.
        regions: By name, numbers of cells, counted through all blocks; or what a user gives.
        is_file: Whether cells may be listed twice, and names be of lines that are no edges.
    """

    points: np.ndarray
    blocks: list[tuple[int, np.ndarray]] = field(default_factory=list)
    walls: dict[str, Any] = field(default_factory=dict)
    regions: dict[str, Any] = field(default_factory=dict)
    is_file: bool = True

    def add(self, corners: int, nodes: np.ndarray, names: dict[str, np.ndarray]) -> None:
        """Take in lines (2 corners) or cells. `names` has the rows that belong to each."""
        target, first = self.walls, sum(len(rows) for _, rows in self.blocks)
        if corners > 2:
            target = self.regions
            self.blocks.append((corners, nodes))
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
