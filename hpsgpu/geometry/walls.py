"""The faces that have a leaf on one side only."""

from typing import Any

import numpy as np

from ..backend import Array, to_host
from ..backend.kernels import Gather, view
from .layout import Layout, Sites
from .traces import corners_of_sides


class Walls:
    """The wall faces of this rank, in the order of their walls.

    If it is `with_contacts`, the `ContactSides` follow them, with the wall -1.

    Attributes:
        wall: Per face, the number of its wall.
        leaf: Its leaf.
        side: Which side of that leaf it is.
        index: Its place among the sides of all leaves, `leaf * sides + side`.
        corners_of_side: `(sides, count)`, the corner points of a leaf that lie on each side.
    """

    def __init__(self, layout: Layout, *, with_contacts: bool = False) -> None:
        self.layout = layout
        side, leaf = (layout.walls.T >= 0).nonzero()
        order = layout.walls[leaf, side].argsort(kind="stable")
        self.side, self.leaf = side[order], leaf[order]
        if with_contacts and layout.contacts:
            leaf, side = np.divmod(layout.contacts.sides, layout.sides)
            self.side, self.leaf = np.append(self.side, side), np.append(self.leaf, leaf)
        self.wall, self.count = layout.walls[self.leaf, self.side], len(self.leaf)
        self.index = self.leaf * layout.sides + self.side
        self.corners_of_side = corners_of_sides(layout.p, layout.ndim)
        self._index = layout.backend.asarray(self.index)

    def sites(self, faces: Any, *, corners: bool = False) -> Sites:
        """The points `(1, faces, count)` of these faces, or the `corners` round them."""
        layout = self.layout
        _, on_faces, on_corners = layout.sorted_points
        if corners:
            within = on_corners[:, self.corners_of_side]
        else:
            within = on_faces.reshape(layout.ndim, layout.sides, -1)
        points = layout.points(within[:, self.side[faces]], self.leaf[faces])
        return Sites.at(layout.domain, tuple(index[None] for index in points), self.labels(faces))

    def labels(self, faces: Any) -> np.ndarray | None:
        """`Sites.leaves` for these faces."""
        return None if self.layout.labels is None else self.layout.labels[self.leaf[faces]]

    def coordinates(self, faces: np.ndarray, unit: np.ndarray) -> list[np.ndarray]:
        """The coordinates `(faces, count)` of places `unit (ndim - 1, count)` on these faces."""
        sides = [divmod(side, 2) for side in range(self.layout.sides)]
        by_side = np.array([np.insert(unit, axis, 2 * end - 1, axis=0) for axis, end in sides])
        return self.layout.coordinates(by_side[self.side[faces]].swapaxes(0, 1), self.leaf[faces])

    def describe(self, face: int) -> str:
        """Where the leaf of a face lies, for messages."""
        return self.layout.describe(self.leaf[face])

    def of(self, factor: Array) -> np.ndarray:
        """`take`, to the host, of a host or backend array `(..., leaves or 1, faces_size)`."""
        *lead, leaves, _ = factor.shape
        by_side = factor.reshape(*lead, -1, self.layout.face_size)
        return to_host(by_side[..., self.index if leaves > 1 else self.side, :])

    def take(self, faces: Array) -> Array:
        """The wall faces `(..., count, face_size)` of an array `(..., leaves, faces_size)`."""
        by_side = faces.reshape(*faces.shape[:-2], -1, self.layout.face_size)
        return self.layout.backend.take(by_side, self._index, -2)

    def plan_take(self, x: Array, out: Array, faces: Any = slice(None)) -> Gather:
        """`take` for some `faces`, from a whole state `(components, members, leaves, points)`."""
        layout, per_leaf = self.layout, x.shape[-1] // self.layout.face_size
        rows = (self.leaf[faces] + 1) * per_leaf - layout.sides + self.side[faces]
        return Gather(
            view(x, *x.shape[:2], -1, layout.face_size), layout.backend.asarray(rows), out
        )

    @property
    def of_sides(self) -> np.ndarray:
        """`(leaves, sides)`: the number of each side among the wall faces, or -1."""
        numbers = np.full(self.layout.faces.shape, -1)
        numbers[self.leaf, self.side] = np.arange(self.count)
        return numbers

    def put(self, values: Array, faces: Array) -> None:
        """The inverse of `take`. `faces` must be contiguous."""
        faces.reshape(*faces.shape[:-2], -1, self.layout.face_size)[..., self._index, :] = values
