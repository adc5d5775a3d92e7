"""This rank's part of the tree, planned on the host as groups of like boxes."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ...discrete.system import Closure
from ...geometry.walls import Walls
from .boxes import Box, Lattice
from .sharing import Batches, classify

# Consecutive faces of a child, and where they go among its parent's; in points.
Run = tuple[slice, slice]


@dataclass(frozen=True)
class Child:
    """One child of each box in a group."""

    group: Group
    batch: np.ndarray  # for each of the parent's batches, this child's
    to_interface: list[Run]
    to_exterior: list[Run]


@dataclass(eq=False)
class Group:
    """All boxes of one kind: leaves, merges, or a box that another step of the tree sends."""

    box: Box
    batches: Batches
    exterior: np.ndarray  # (boxes, faces), the boxes in batch order unless they are leaves
    interface: np.ndarray = field(default_factory=lambda: np.empty((0, 0), np.intp))
    origins: np.ndarray = field(default_factory=lambda: np.empty(0, np.intp))  # of merged boxes
    children: list[Child] = field(default_factory=list)
    walls: tuple[np.ndarray, np.ndarray] | None = None  # place in the interface, (batches, place)
    sender: int | None = None
    receiver: int | None = None


@dataclass(frozen=True)
class _Part:
    """The boxes of a group that are one child of each box of some kind."""

    group: Group
    offset: int  # of the child's origin from its parent's
    classes: np.ndarray
    batch: np.ndarray


class Tree:
    """The groups that this rank works on, children before parents.

    They are its own subtree, and then at most one of the merges that join ranks.

    Args:
        walls: The wall faces, and through them the leaves.
        closure: Which of them are fixed, and their loss.
        leaf_classes: Per leaf, a number that equal leaves share.
        fourfold: The most leaves in a box that is merged from four parts at once. That halves the
            levels, for a third more stored numbers.

    Attributes:
        width: The unknowns on a face.
        lifted: The leaves at a fixed wall. They turn its values into flux, so no merge needs them.
    """

    def __init__(
        self, walls: Walls, closure: Closure, leaf_classes: np.ndarray, fourfold: int
    ) -> None:
        self.walls, self.layout, self.fixed = walls, walls.layout, closure.fixed
        layout, self.lattice = self.layout, Lattice(walls.layout.domain)
        self.width = len(closure.loss) * layout.face_size
        self.lifted = np.unique(walls.leaf[closure.fixed])
        self.wall_faces = layout.face_numbers.ravel()[walls.slot]
        self.groups: list[Group] = []
        self._dirichlet, self._has_loss = closure.dirichlet, bool(closure.loss.any())
        self._wall_classes = classify(walls.count, closure.loss.swapaxes(0, 1))
        self._leaf_classes, self._fourfold = leaf_classes, fourfold
        self._shareable = tuple(fixed and not leaf_classes.any() for fixed in closure.dirichlet)

        rank, box = layout.ranks.rank, self.lattice.root(layout.ranks.size)
        receiver: int | None = None
        origin, joint = 0, None
        while len(box.ranks) > 1:
            if box.owner == rank:
                joint = box, origin, receiver
            receiver = box.owner
            halves = self.lattice.children(box, self._shareable)
            box, offset = next(half for half in halves if rank in half[0].ranks)
            origin += offset
        self._plan_subtree(box, origin)
        self.groups[-1].receiver = receiver
        if joint:
            self._plan_joint(*joint)

    def _parts(self, box: Box) -> list[tuple[Box, int]]:
        """The boxes that `box` is merged from, each with the offset of its origin."""
        if box.is_leaf:
            return []
        halves = self.lattice.children(box, self._shareable)
        if math.prod(box.shape) > self._fourfold or sorted((1, *box.shape))[-2] * 2 <= max(
            box.shape
        ):
            return halves
        return [
            (quarter, offset + further)
            for half, offset in halves
            for quarter, further in (
                [(half, 0)] if half.is_leaf else self.lattice.children(half, self._shareable)
            )
        ]

    def _plan_subtree(self, root: Box, origin: int) -> None:
        waiting = {root: np.array([origin])}
        found = []  # each kind, its origins, and where its children stand among their kind
        while waiting:
            box = max(waiting, key=lambda kind: kind.height)
            origins, children = waiting.pop(box), []
            for child, offset in self._parts(box):
                before = waiting.get(child, origins[:0])
                waiting[child] = np.concatenate([before, origins + offset])
                children.append((child, offset, slice(len(before), len(waiting[child]))))
            found.append((box, origins, children))

        planned: dict[Box, _Part] = {}
        for box, origins, children in reversed(found):
            if box.is_leaf:
                group = Group(box, Batches(self._leaf_classes), self.layout.face_numbers)
                leaves = np.searchsorted(self.lattice.strides @ self.layout.positions, origins)
                planned[box] = _Part(group, 0, self._leaf_classes[leaves], group.batches.of[leaves])
            else:
                parts = []
                for child, offset, place in children:
                    kind = planned[child]
                    parts.append(_Part(kind.group, offset, kind.classes[place], kind.batch[place]))
                group, classes = self._merge(box, origins, parts)
                planned[box] = _Part(group, 0, classes, group.batches.of)
            self.groups.append(group)

    def _plan_joint(self, box: Box, origin: int, receiver: int | None) -> None:
        one, parts = np.zeros(1, np.intp), []
        for child, offset in self.lattice.children(box, self._shareable):
            faces = self.lattice.placed(one + origin + offset, self.lattice.exterior(child))
            self.groups.append(Group(child, Batches(one), faces, sender=child.owner))
            parts.append(_Part(self.groups[-1], offset, one, one))
        self.groups.append(self._merge(box, one + origin, parts)[0])
        self.groups[-1].receiver = receiver

    def _merge(self, box: Box, origins: np.ndarray, parts: list[_Part]) -> tuple[Group, np.ndarray]:
        """The group that joins `parts`, and the class of each of its boxes."""
        lattice = self.lattice
        exterior = lattice.exterior(box)
        fronts = [lattice.wrapped(lattice.exterior(part.group.box) + part.offset) for part in parts]
        dropped = [
            lattice.side(box.shape, side)
            for side, closed in enumerate(box.closed)
            if closed and self._dirichlet[side]
        ]
        front = np.concatenate(fronts)
        front = front[np.sort(np.unique(front, return_index=True)[1])]
        interface = front[_positions(front, np.concatenate([exterior, *dropped])) < 0]
        placed = lattice.placed(origins, interface)

        wall_places = np.flatnonzero(_positions(placed[0], self.wall_faces) >= 0)
        wall_numbers = _positions(placed[:, wall_places], self.wall_faces)
        features = *(part.classes for part in parts), self._wall_classes[wall_numbers]
        classes = classify(len(origins), *features)
        batches = Batches(classes)

        in_order = origins[batches.order]
        group = Group(
            box, batches, lattice.placed(in_order, exterior), placed[batches.order], in_order
        )
        if wall_places.size and self._has_loss:
            group.walls = wall_places, wall_numbers[batches.first]
        for part, faces in zip(parts, fronts, strict=True):
            runs = [_runs(_positions(faces, among), self.width) for among in (interface, exterior)]
            group.children.append(Child(part.group, part.batch[batches.first], *runs))
        return group, classes


def _positions(items: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Where each of `items` stands in `among`; -1 if nowhere."""
    if not among.size:
        return np.full(items.shape, -1)
    order = np.argsort(among)
    guess = order[np.searchsorted(among, items, sorter=order) % len(among)]
    return np.where(among[guess] == items, guess, -1)


def _runs(targets: np.ndarray, size: int) -> list[Run]:
    """The map `i -> targets[i]` of blocks of `size` points, as slices; -1 is no target."""
    sources = np.flatnonzero(targets >= 0)
    breaks = np.flatnonzero((np.diff(sources) != 1) | (np.diff(targets[sources]) != 1)) + 1

    def points(first: int, last: int) -> slice:
        return slice(int(first) * size, (int(last) + 1) * size)

    runs = np.split(sources, breaks) if sources.size else []
    return [(points(run[0], run[-1]), points(targets[run[0]], targets[run[-1]])) for run in runs]
