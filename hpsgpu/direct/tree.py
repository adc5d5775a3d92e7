"""This rank's part of the tree, planned on the host as groups of like boxes."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .boxes import Box, Lattice
from .sharing import Batches, classify
from .walls import Closure, Walls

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


class Tree:
    """The groups that this rank works on, children before parents.

    They are its own subtree, and then at most one of the merges that join ranks.
    """

    def __init__(self, walls: Walls, closure: Closure, leaf_classes: np.ndarray) -> None:
        self.layout = layout = walls.layout
        self.lattice = lattice = Lattice(layout.grid)
        self._closure, self._leaf_classes = closure, leaf_classes
        self._shareable = tuple(fixed and not leaf_classes.any() for fixed in closure.dirichlet)
        self.leaf_faces = lattice.of_leaves(layout.positions)
        self.wall_faces = self.leaf_faces.ravel()[walls.slot]
        self.groups: list[Group] = []

        rank = layout.ranks.rank
        box = Box(layout.grid.leaves, (True,) * layout.sides, range(layout.ranks.size))
        receiver: int | None = None
        origin, joint = 0, None
        while len(box.ranks) > 1:
            if box.owner == rank:
                joint = box, origin, receiver
            receiver = box.owner
            box, offset = next(
                c for c in lattice.children(box, self._shareable) if rank in c[0].ranks
            )
            origin += offset
        self._plan_subtree(box, origin)
        self.groups[-1].receiver = receiver
        if joint:
            self._plan_joint(*joint)

    def _plan_subtree(self, root: Box, origin: int) -> None:
        waiting = {root: np.array([origin])}
        found = []  # each kind, its origins, and where its children stand among their kind
        while waiting:
            box = max(waiting, key=lambda kind: kind.height)
            origins, places = waiting.pop(box), []
            for child, offset in [] if box.is_leaf else self.lattice.children(box, self._shareable):
                before = waiting.get(child, origins[:0])
                waiting[child] = np.concatenate([before, origins + offset])
                places.append((child, offset, slice(len(before), len(waiting[child]))))
            found.append((box, origins, places))

        planned: dict[Box, tuple[Group, np.ndarray, np.ndarray]] = {}  # with classes and batches
        for box, origins, places in reversed(found):
            if box.is_leaf:
                group = Group(box, Batches(self._leaf_classes), self.leaf_faces)
                leaves = np.searchsorted(self.lattice.strides @ self.layout.positions, origins)
                planned[box] = group, self._leaf_classes[leaves], group.batches.of[leaves]
            else:
                parts = [
                    (planned[child][0], offset, planned[child][1][place], planned[child][2][place])
                    for child, offset, place in places
                ]
                group, classes = self._merge(box, origins, parts)
                planned[box] = group, classes, group.batches.of
            self.groups.append(group)

    def _plan_joint(self, box: Box, origin: int, receiver: int | None) -> None:
        one, parts = np.zeros(1, np.intp), []
        for child, offset in self.lattice.children(box, self._shareable):
            faces = self.lattice.placed(one + origin + offset, self.lattice.exterior(child))
            self.groups.append(Group(child, Batches(one), faces, sender=child.owner))
            parts.append((self.groups[-1], offset, one, one))
        self.groups.append(self._merge(box, one + origin, parts)[0])
        self.groups[-1].receiver = receiver

    def _merge(
        self, box: Box, origins: np.ndarray, parts: list[tuple[Group, int, np.ndarray, np.ndarray]]
    ) -> tuple[Group, np.ndarray]:
        """The group that joins `parts`: each a child's group, offset, classes and batches."""
        lattice, closure = self.lattice, self._closure
        exterior = lattice.exterior(box)
        fronts = [lattice.wrapped(lattice.exterior(g.box) + offset) for g, offset, _, _ in parts]
        dropped = [
            lattice.side(box.shape, side)
            for side, closed in enumerate(box.closed)
            if closed and closure.dirichlet[side]
        ]
        front = np.concatenate(fronts)
        front = front[np.sort(np.unique(front, return_index=True)[1])]
        interface = front[~np.isin(front, np.concatenate([exterior, *dropped]))]
        placed = lattice.placed(origins, interface)

        features = [classes for _, _, classes, _ in parts]
        wall_places = np.flatnonzero(np.isin(placed[0], self.wall_faces))
        wall_numbers = _positions(placed[:, wall_places], self.wall_faces)
        classes = classify(len(origins), *features, closure.classes[wall_numbers])
        batches = Batches(classes)

        group = Group(box, batches, lattice.placed(origins[batches.order], exterior))
        group.interface, group.origins = placed[batches.order], origins[batches.order]
        if wall_places.size and closure.loss.any():
            group.walls = wall_places, wall_numbers[batches.first]
        size = self.layout.face_size
        for (child, _, _, batch), faces in zip(parts, fronts, strict=True):
            runs = [_runs(_positions(faces, among), size) for among in (interface, exterior)]
            group.children.append(Child(child, batch[batches.first], *runs))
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
