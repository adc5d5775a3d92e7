"""The planner for a lattice of leaves, in which equal boxes share their operators.

Boxes are halved along their longest axis. The operators of a box involve only its *open* sides. A
side on a wall is closed, which eliminates its faces, near the root: there it saves most, and few
boxes could share anyway. A periodic axis closes in the box that spans it. A hole's wall is closed
at once.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...geometry.domain import Domain
from ...geometry.partition import Shape, bisect, replaced
from ...geometry.tables import GridLayout
from ...geometry.walls import Walls
from .sharing import Batches, classify
from .tree import Child, Group, WallFaces, distinct, positions, runs

_FEW_CLASSES = 8
_WASTE = 30_000  # numbers in repeated operators, that cost a solve more than further groups do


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


class _Numbering:
    """Numbers for leaves and faces, such that moving a box adds one offset to all of its own.

    A leaf's number comes from its position. The face below it across `axis` has that number plus
    `axis * size`, as in `Layout.faces`.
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

    def side(self, shape: Shape, side: int) -> np.ndarray:
        """The faces on one side of a box at the origin, not yet wrapped."""
        axis, end = divmod(side, 2)
        faces = np.array([axis * self.size + end * shape[axis] * self.strides[axis]])
        for along in (a for a in range(len(shape)) if a != axis):
            faces = (faces[:, None] + self.strides[along] * np.arange(shape[along])).ravel()
        return faces

    def exterior(self, box: Box) -> np.ndarray:
        """The faces on the open sides of a box at the origin, not yet wrapped."""
        if box not in self._exteriors:
            open_sides = [side for side, closed in enumerate(box.closed) if not closed]
            sides = [self.side(box.shape, side)[_shared(box, side)] for side in open_sides]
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
            half = Box(shape, closed, ranks[end], pattern)
            halves.append((half, start * int(self.strides[axis])))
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


# A kind of box, the origins of those boxes, and where their children stand among their own kind.
_Kind = tuple[Box, np.ndarray, list[tuple[Box, int, slice]]]


@dataclass(frozen=True)
class _Boxes:
    """Some of one kind. Each has a `group` among the `groups`, a class and a batch."""

    groups: list[Group]
    group: np.ndarray
    classes: np.ndarray
    batch: np.ndarray

    def __getitem__(self, index: Any) -> "_Boxes":
        return _Boxes(self.groups, self.group[index], self.classes[index], self.batch[index])


@dataclass(frozen=True)
class _Part:
    """The boxes that are one child of each box of some kind."""

    box: Box
    offset: int  # of the child's origin from its parent's
    boxes: _Boxes


class LatticePlanner:
    """A `Planner` in which leaves of equal `classes`, and boxes of them, share an operator.

    A face has `width` unknowns. Boxes of at most `fourfold` leaves are merged from four parts at
    once. That halves the number of levels, for a third more stored numbers.
    """

    def __init__(
        self,
        layout: GridLayout,
        wall_faces: WallFaces,
        classes: np.ndarray,
        width: int,
        fourfold: int,
    ) -> None:
        self._layout, walls = layout, Walls(layout)
        self._numbering, self._walls = _Numbering(layout.domain), wall_faces
        self._classes, self._width, self._fourfold = classes, width, fourfold
        self._shareable = tuple(
            bool(on_side.any() and wall_faces.fixed[on_side].all() and not classes.any())
            for on_side in walls.wall == np.arange(layout.sides)[:, None]
        )
        box, origin = self._numbering.root(layout.ranks.size), 0
        while len(box.ranks) > 1:
            halves = self._numbering.children(box, self._shareable)
            box, offset = next(half for half in halves if layout.ranks.rank in half[0].ranks)
            origin += offset
        kinds = self._kinds(box, origin)
        planned = self._plan(kinds, is_by_class=False)
        if not layout.backend.is_device and _wastes(planned, width):
            planned = self._plan(kinds, is_by_class=True)
        self.groups = [group for group, _ in planned]

    def _parts(self, box: Box) -> list[tuple[Box, int]]:
        """The boxes that `box` is merged from, each with the offset of its origin."""
        if box.is_leaf:
            return []
        halves = self._numbering.children(box, self._shareable)
        is_long = 2 * sorted((1, *box.shape))[-2] <= max(box.shape)
        if is_long or math.prod(box.shape) > self._fourfold:
            return halves
        quarters = []
        for half, offset in halves:
            parts = [(half, 0)] if half.is_leaf else self._numbering.children(half, self._shareable)
            quarters += [(quarter, offset + further) for quarter, further in parts]
        return quarters

    def _kinds(self, root: Box, origin: int) -> list[_Kind]:
        """Those of all boxes, from the leaves to the root."""
        waiting = {root: np.array([origin])}
        found = []
        while waiting:
            box = max(waiting, key=lambda kind: kind.height)
            origins, children = waiting.pop(box), []
            for child, offset in self._parts(box):
                before = waiting.get(child, origins[:0])
                waiting[child] = np.concatenate([before, origins + offset])
                children.append((child, offset, slice(len(before), len(waiting[child]))))
            found.append((box, origins, children))

        return found[::-1]

    def _plan(self, kinds: list[_Kind], *, is_by_class: bool) -> list[tuple[Group, int]]:
        """The groups, each with its number of classes; 1 for merges, if it `is_by_class`."""
        planned: dict[Box, _Boxes] = {}
        found = []
        for box, origins, children in kinds:
            if box.is_leaf:
                group = Group(Batches(self._classes), self._layout.faces)
                numbers = self._numbering.strides @ self._layout.origins // (self._layout.p - 1)
                leaves = np.searchsorted(numbers, origins)
                planned[box] = _Boxes(
                    [group], 0 * leaves, self._classes[leaves], group.batches.of[leaves]
                )
                found.append((group, group.batches.count))
                continue
            parts = [
                _Part(child, offset, planned[child][place]) for child, offset, place in children
            ]
            group, classes = self._merge(box, origins, parts)
            if is_by_class:
                groups = [
                    self._merge(box, origins[own], [replace(p, boxes=p.boxes[own]) for p in parts])[
                        0
                    ]
                    for own in classes == np.arange(classes.max() + 1)[:, None]
                ]
                planned[box] = _Boxes(groups, classes, classes, 0 * classes)
                found += [(each, 1) for each in groups]
            else:
                planned[box] = _Boxes([group], 0 * classes, classes, group.batches.of)
                found.append((group, int(classes.max()) + 1))
        return found

    def _merge(self, box: Box, origins: np.ndarray, parts: list[_Part]) -> tuple[Group, np.ndarray]:
        """The group that joins `parts`, and the class of each of its boxes."""
        numbering, exterior = self._numbering, self._numbering.exterior(box)
        fronts = [numbering.wrapped(numbering.exterior(part.box) + part.offset) for part in parts]
        front = distinct(np.concatenate(fronts))
        interface = front[positions(front, exterior) < 0]
        walls = self._walls.numbers(numbering.placed(origins, interface))
        is_kept = ~self._walls.are_fixed(walls).all(axis=0)
        interface, walls = interface[is_kept], walls[:, is_kept]

        wall_classes = self._walls.classes[walls[:, walls[0] >= 0]]
        classes = classify(len(origins), *(part.boxes.classes for part in parts), wall_classes)
        batches = Batches(classes)
        in_order = origins[batches.order]
        outer, inner = numbering.placed(in_order, exterior), numbering.placed(in_order, interface)
        group = Group(batches, outer, inner)
        group.walls = self._walls.if_special(walls[batches.first])
        for part, faces in zip(parts, fronts, strict=True):
            places = runs(faces, interface, exterior, self._width)
            source = part.boxes.groups[part.boxes.group[0]]
            group.children.append(Child(source, part.boxes.batch[batches.first], places))
        return group, classes


def _wastes(planned: list[tuple[Group, int]], width: int) -> bool:
    """Whether batches repeat so many operators that each class should be a group of its own.

    Batches are of one size, so a few boxes that differ from the rest make them all small.
    """
    repeated = sum(
        (group.batches.count - classes) * group.interface.shape[1] * group.exterior.shape[1]
        for group, classes in planned[1:]
    )
    return (
        max(classes for _, classes in planned[1:]) <= _FEW_CLASSES and repeated * width**2 > _WASTE
    )


def _pattern(present: np.ndarray) -> bytes | None:
    return None if present.all() else present.tobytes()


def _shared(box: Box, side: int) -> np.ndarray | slice:
    """Which faces on a side of `box` belong to one of its leaves, and have no hole beyond."""
    if box.pattern is None:
        return slice(None)
    axis, end = divmod(side, 2)
    pair = box.present.take([-2, -1] if end else [0, 1], axis).all(axis=axis)
    return np.ravel(np.asarray(pair)[(slice(1, -1),) * (len(box.shape) - 1)])
