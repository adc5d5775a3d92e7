"""The kinds of box in the tree, and the numbering of faces.

A box's operators involve only its *open* sides. A wall is closed (its faces eliminated, or dropped
if they are Dirichlet's) near the root, where that saves most and few boxes could share anyway.
A periodic axis closes on itself in the box that spans it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..spectral.grid import Grid
from ..spectral.partition import Shape, bisect, replaced


@dataclass(frozen=True)
class Box:
    """A kind of box: all that have these attributes are handled in one batch."""

    shape: Shape  # leaves along each axis
    closed: tuple[bool, ...]  # per side
    ranks: range  # those that share it

    @property
    def is_leaf(self) -> bool:
        """Whether it is a single leaf with all sides open."""
        return max(self.shape) == 1 and not any(self.closed)

    @property
    def height(self) -> tuple[int, int]:
        """Greater for a box than for its children."""
        return math.prod(self.shape), sum(self.closed)

    @property
    def owner(self) -> int:
        """The rank that merges it. No rank has two of the merges that join ranks."""
        return self.ranks[0] if len(self.ranks) == 1 else bisect(self.shape, self.ranks)[3][0]


class Lattice:
    """Numbers for leaves and faces, such that moving a box adds one offset to all of its own.

    A leaf's number comes from its position. The face below it across `axis` has that number plus
    `axis * size`.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        extents = [n + 1 for n in grid.leaves]
        self.size = math.prod(extents)
        self.strides = np.array([math.prod(extents[axis + 1 :]) for axis in range(grid.ndim)])

    def position(self, leaves: np.ndarray) -> np.ndarray:
        """The positions `(ndim, leaves)` of the leaves with these numbers."""
        return np.array(np.unravel_index(leaves, [n + 1 for n in self.grid.leaves]))

    def side(self, shape: Shape, side: int) -> np.ndarray:
        """The faces on one side of a box at the origin, not yet wrapped."""
        axis, end = divmod(side, 2)
        layer = np.indices(replaced(shape, axis, 1)).reshape(len(shape), -1)
        return np.asarray(
            axis * self.size + self.strides @ layer + end * shape[axis] * self.strides[axis]
        )

    def exterior(self, box: Box) -> np.ndarray:
        """The faces on the open sides of a box at the origin, not yet wrapped."""
        sides = [self.side(box.shape, s) for s, closed in enumerate(box.closed) if not closed]
        return np.concatenate([np.empty(0, np.intp), *sides])

    def wrapped(self, faces: np.ndarray) -> np.ndarray:
        """`faces`, with those at the end of a periodic axis named as those at its start."""
        for axis, n in enumerate(self.grid.leaves):
            if self.grid.periodic[axis]:
                at_end = faces % self.size // self.strides[axis] % (n + 1) == n
                faces = faces - (at_end & (faces // self.size == axis)) * n * self.strides[axis]
        return faces

    def placed(self, origins: np.ndarray, faces: np.ndarray) -> np.ndarray:
        """The `faces` of a box at the origin, for boxes at `origins`: `(boxes, faces)`."""
        return self.wrapped(origins[:, None] + faces)

    def of_leaves(self, positions: np.ndarray) -> np.ndarray:
        """The faces `(leaves, sides)` of the leaves at `positions (ndim, leaves)`."""
        leaf = Box((1,) * self.grid.ndim, (False,) * (2 * self.grid.ndim), range(1))
        return self.placed(self.strides @ positions, self.exterior(leaf))

    def children(self, box: Box, shareable: tuple[bool, ...]) -> list[tuple[Box, int]]:
        """The parts of `box`, each with the offset of its origin.

        A side that is `shareable` stays open for longer, so that more boxes are of one kind.
        """
        if max(box.shape) == 1:  # a leaf that is a whole tree: one step closes its walls
            return [(Box(box.shape, (False,) * len(box.closed), box.ranks), 0)]
        axis, cut, *ranks = bisect(box.shape, box.ranks)
        parts = []
        for end, length in enumerate((cut, box.shape[axis] - cut)):
            shape = replaced(box.shape, axis, length)
            closed = list(box.closed)
            closed[2 * axis + 1 - end] = False
            closed[2 * axis + end] &= not self.grid.periodic[axis]
            if len(box.ranks) == 1:  # between ranks, walls are always closed: only one knows them
                closed[2 * axis + end] &= box.shape[axis] == self.grid.leaves[axis]
                if max(shape) == 1:
                    closed = [False] * len(closed)
                elif all(n < whole for n, whole in zip(shape, self.grid.leaves, strict=True)):
                    closed = [c and not s for c, s in zip(closed, shareable, strict=True)]
            parts.append(
                (Box(shape, tuple(closed), ranks[end]), end * cut * int(self.strides[axis]))
            )
        return parts
