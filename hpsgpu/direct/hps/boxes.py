"""The kinds of box in the tree, and the numbering of faces.

A box's operators involve only its *open* sides. A wall is closed (its faces eliminated, or dropped
if they are Dirichlet's) near the root, where that saves most and few boxes could share anyway.
A periodic axis closes on itself in the box that spans it. A hole's wall is closed at once.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...geometry.domain import Domain
from ...geometry.partition import Shape, bisect, replaced


@dataclass(frozen=True)
class Box:
    """A kind of box: all that have these attributes are handled in one batch."""

    shape: Shape  # leaves along each axis
    closed: tuple[bool, ...]  # per side
    ranks: range  # those that share it
    # Near a hole: which of its leaves, and of the layer round it, are present.
    pattern: bytes | None = None

    @property
    def present(self) -> np.ndarray:
        """`pattern` as an array, two longer than `shape` along each axis."""
        padded = tuple(n + 2 for n in self.shape)
        if self.pattern is None:
            return np.ones(padded, bool)
        return np.frombuffer(self.pattern, bool).reshape(padded)

    @property
    def is_leaf(self) -> bool:
        """Whether it is a single leaf with all sides open."""
        return max(self.shape) == 1 and not any(self.closed) and self.pattern is None

    @property
    def height(self) -> tuple[int, int]:
        """Greater for a box than for its children."""
        return math.prod(self.shape), sum(self.closed) + (self.pattern is not None)

    @property
    def owner(self) -> int:
        """The rank that merges it. No rank has two of the merges that join ranks."""
        return self.ranks[0] if len(self.ranks) == 1 else bisect(self.shape, self.ranks)[3][0]


class Lattice:
    """Numbers for leaves and faces, such that moving a box adds one offset to all of its own.

    A leaf's number comes from its position. The face below it across `axis` has that number plus
    `axis * size`, as in `Layout.face_numbers`.
    """

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        extents = [n + 1 for n in domain.leaves]
        self.size = math.prod(extents)
        self.strides = np.array([math.prod(extents[axis + 1 :]) for axis in range(domain.ndim)])
        self._exteriors: dict[Box, np.ndarray] = {}

    def root(self, ranks: int) -> Box:
        """The box of all leaves."""
        present = self.domain.present
        for axis, periodic in enumerate(self.domain.periodic if self.domain.hole_names else ()):
            width = [(a == axis,) * 2 for a in range(present.ndim)]
            present = np.pad(present, np.array(width, int), "wrap" if periodic else "edge")
        closed = (True,) * (2 * self.domain.ndim)
        return Box(self.domain.leaves, closed, range(ranks), _pattern(present))

    def position(self, leaves: np.ndarray) -> np.ndarray:
        """The positions `(ndim, leaves)` of the leaves with these numbers."""
        return np.array(np.unravel_index(leaves, [n + 1 for n in self.domain.leaves]))

    def side(self, shape: Shape, side: int) -> np.ndarray:
        """The faces on one side of a box at the origin, not yet wrapped."""
        axis, end = divmod(side, 2)
        layer = np.indices(replaced(shape, axis, 1)).reshape(len(shape), -1)
        return np.asarray(
            axis * self.size + self.strides @ layer + end * shape[axis] * self.strides[axis]
        )

    def exterior(self, box: Box) -> np.ndarray:
        """The faces on the open sides of a box at the origin, not yet wrapped."""
        if box not in self._exteriors:
            sides = [
                self.side(box.shape, side)[_shared(box, side)]
                for side, closed in enumerate(box.closed)
                if not closed
            ]
            self._exteriors[box] = np.concatenate([np.empty(0, np.intp), *sides])
        return self._exteriors[box]

    def wrapped(self, faces: np.ndarray) -> np.ndarray:
        """`faces`, with those at the end of a periodic axis named as those at its start."""
        for axis, n in enumerate(self.domain.leaves):
            if self.domain.periodic[axis]:
                at_end = faces % self.size // self.strides[axis] % (n + 1) == n
                faces = faces - (at_end & (faces // self.size == axis)) * n * self.strides[axis]
        return faces

    def placed(self, origins: np.ndarray, faces: np.ndarray) -> np.ndarray:
        """The `faces` of a box at the origin, for boxes at `origins`: `(boxes, faces)`."""
        return self.wrapped(origins[:, None] + faces)

    def children(self, box: Box, shareable: tuple[bool, ...]) -> list[tuple[Box, int]]:
        """The halves of `box` that hold a leaf, each with the offset of its origin.

        A side that is `shareable` stays open for longer, so that more boxes are of one kind.
        """
        all_open = (False,) * len(box.closed)
        if max(box.shape) == 1:  # a leaf that is a whole tree: one step closes its walls
            return [(Box(box.shape, all_open, box.ranks), 0)]
        axis, cut, *ranks = bisect(box.shape, box.ranks)
        halves = []
        for end, (start, stop) in enumerate(((0, cut), (cut, box.shape[axis]))):
            shape, pattern = replaced(box.shape, axis, stop - start), None
            if box.pattern is not None:
                present = box.present.take(range(start, stop + 2), axis)
                if not present[(slice(1, -1),) * len(shape)].any():
                    continue
                pattern = _pattern(present)
            closed = self._closed(box, shape, 2 * axis + end, shareable)
            if len(box.ranks) == 1 and max(shape) == 1:
                closed, pattern = all_open, None
            halves.append(
                (Box(shape, closed, ranks[end], pattern), start * int(self.strides[axis]))
            )
        return halves

    def _closed(
        self, parent: Box, shape: Shape, outer: int, shareable: tuple[bool, ...]
    ) -> tuple[bool, ...]:
        """The closed sides of the half of `parent` that lies at its side `outer`."""
        axis, closed = outer // 2, list(parent.closed)
        closed[outer ^ 1] = False  # the cut
        closed[outer] &= not self.domain.periodic[axis]
        if len(parent.ranks) == 1:  # between ranks, walls are always closed: only one knows them
            closed[outer] &= parent.shape[axis] == self.domain.leaves[axis]
            if all(n < whole for n, whole in zip(shape, self.domain.leaves, strict=True)):
                closed = [c and not s for c, s in zip(closed, shareable, strict=True)]
        return tuple(closed)


def _pattern(present: np.ndarray) -> bytes | None:
    return None if present.all() else present.tobytes()


def _shared(box: Box, side: int) -> np.ndarray | slice:
    """Which faces on a side of `box` belong to one of its leaves, and have no hole beyond."""
    if box.pattern is None:
        return slice(None)
    axis, end = divmod(side, 2)
    pair = box.present.take([-2, -1] if end else [0, 1], axis).all(axis=axis)
    return np.ravel(np.asarray(pair)[(slice(1, -1),) * (len(box.shape) - 1)])
