"""The plan of the tree: which boxes of leaves are merged, on this rank, and in which groups.

A *box* is any set of leaves. Its *exterior* is the faces that are still unknown to it. A merge
joins some boxes, and eliminates their *interface*: the faces that no other box touches. All merges
of a *group* have the same sizes, so they are done by one batched operation.

A planner (`lattice` or `graph`) makes the groups of one rank. This module joins the ranks.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from ...discrete.system import LinearSystem
from .sharing import Batches, classify

# Consecutive unknowns of a child, and where they go among those of its parent.
Run = tuple[slice, slice]


@dataclass(frozen=True)
class Child:
    """One child of each box in a group. Its faces go to the same places in all of them.

    Attributes:
        batch: For each batch of the parents, that of this child.
        runs: For `"interface"` and `"exterior"`.
    """

    group: Group
    batch: np.ndarray
    runs: dict[str, list[Run]]


@dataclass(frozen=True)
class ScatteredChild:
    """All children of a group's boxes, among the boxes of one level. Their faces go anywhere.

    Attributes:
        group: The first of that level.
        which: For each box of the level, its group among `groups`.
        batch: Its batch there.
        sources: The children's faces behind each of the interface and then the exterior of their
            parent, as `box * stride + face` or -1: `(terms, parents, faces)`.
        known: Indices that a build has made from these, for the next one.
    """

    group: Group
    which: np.ndarray
    batch: np.ndarray
    sources: np.ndarray
    known: dict[Hashable, Any] = field(default_factory=dict)

    @property
    def groups(self) -> list[Group]:
        return self.group.pool or [self.group]

    @property
    def stride(self) -> int:
        return max(int(group.exterior.shape[1]) for group in self.groups)


@dataclass(eq=False)
class Group:
    """The leaves, merges of one size, or a box that another rank sends.

    Attributes:
        exterior: `(boxes, faces)`. Merged boxes are in the order of their batches. Here and in
            the `interface`, -1 pads a box that has fewer faces.
        walls: `(batches, interface)`, the numbers of the wall faces there, or -1. It is `None` if
            they need no special care.
        pool: If not empty, the groups whose operators lie in one array, in this order.
    """

    batches: Batches
    exterior: np.ndarray
    interface: np.ndarray = field(default_factory=lambda: np.empty((0, 0), np.intp))
    children: list[Child | ScatteredChild] = field(default_factory=list)
    walls: np.ndarray | None = None
    sender: int | None = None
    receiver: int | None = None
    pool: list[Group] = field(default_factory=list)

    @property
    def holder(self) -> Group:
        """The group by which parents know its operators."""
        return self.pool[0] if self.pool else self

    @property
    def pairs(self) -> int:
        """How many pairs of faces its operators have."""
        return self.batches.count * int(self.exterior.shape[1]) ** 2


class WallFaces:
    """What a planner must know of the walls.

    Attributes:
        faces: The number in `Layout.faces` of each wall face.
        fixed: Whether each is a Dirichlet face. Its leaf turns its values into a flux, so merges
            take it for 0, or drop it.
        classes: A number that wall faces with equal rows share.
    """

    def __init__(self, system: LinearSystem, *others: LinearSystem) -> None:
        """Faces share a class only if they do in the `others` too."""
        walls, rows = system.walls, system.wall_rows
        robins = (each.wall_rows.robin.swapaxes(0, 1) for each in (system, *others))
        self.faces, self.fixed = walls.layout.faces.ravel()[walls.index], rows.fixed
        self.classes = classify(walls.count, *robins, rows.fixed)
        self.is_special = rows.fixed | rows.robin.any(axis=(0, 2))

    def numbers(self, faces: np.ndarray) -> np.ndarray:
        """Where each of these faces stands among the wall faces, or -1. Padding comes after all."""
        return np.where(faces < 0, len(self.faces), positions(faces, self.faces))

    def are_fixed(self, numbers: np.ndarray) -> np.ndarray:
        """For the result of `numbers`."""
        return np.asarray(np.append(self.fixed, [True, False])[numbers])

    def if_special(self, numbers: np.ndarray) -> np.ndarray | None:
        """`numbers`, as `Group.walls` takes them."""
        return numbers if np.append(self.is_special, [True, False])[numbers].any() else None


class Planner(Protocol):
    """Plans one rank's `groups`: the leaves, then children before parents, and last one box."""

    groups: list[Group]


class Tree:
    """The groups that this rank works on: its own, and at most one merge that joins ranks.

    Attributes:
        width: The number of unknowns on a face.
        lifted: The leaves that have a fixed face.
        face_count: More than the number of any face in it, with room for the padding -1.
    """

    def __init__(self, system: LinearSystem, wall_faces: WallFaces, planner: Planner) -> None:
        self.layout, self.walls, self.wall_faces = system.layout, system.walls, wall_faces
        self.width = system.components * self.layout.face_size
        self.lifted = np.flatnonzero(np.bincount(self.walls.leaf[wall_faces.fixed]))
        self.groups = list(planner.groups)
        if self.layout.ranks.size > 1:
            self._join_ranks()
        every = [faces for group in self.groups for faces in (group.exterior, group.interface)]
        self.face_count = 2 + max(int(faces.max(initial=0)) for faces in every)

    def _join_ranks(self) -> None:
        """The ranks are halved again and again. The first rank of a second half merges the two."""
        ranks = self.layout.ranks
        own = ranks.everyone(self.groups[-1].exterior[0])

        def halves(some: range) -> tuple[range, range]:
            return some[: len(some) // 2], some[len(some) // 2 :]

        def exterior(some: range) -> np.ndarray:
            if len(some) == 1:
                return np.asarray(own[some[0]])
            faces = distinct(np.concatenate([exterior(half) for half in halves(some)]))
            others = [own[rank] for rank in range(ranks.size) if rank not in some]
            return faces[np.isin(faces, np.concatenate([faces[:0], *others]))]

        some = range(ranks.size)
        receiver: int | None = None
        joint: tuple[range, int | None] | None = None
        while len(some) > 1:
            if halves(some)[1][0] == ranks.rank:
                joint = some, receiver
            receiver = halves(some)[1][0]
            some = next(half for half in halves(some) if ranks.rank in half)
        self.groups[-1].receiver = receiver
        if joint is None:
            return
        one, outer = np.zeros(1, np.intp), exterior(joint[0])
        parts = [
            Group(Batches(one), exterior(h)[None], sender=halves(h)[1][0]) for h in halves(joint[0])
        ]
        faces = distinct(np.concatenate([part.exterior[0] for part in parts]))
        inner = faces[~np.isin(faces, outer)]
        merged = Group(Batches(one), outer[None], inner[None], receiver=joint[1])
        for part in parts:
            places = runs(part.exterior[0], inner, outer, self.width)
            merged.children.append(Child(part, one, places))
        self.groups += [*parts, merged]


def distinct(faces: np.ndarray) -> np.ndarray:
    """Each of `faces` once, in the order of their first appearance."""
    return np.array(list(dict.fromkeys(faces.tolist())), faces.dtype)


def positions(items: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Where each of `items` stands in `among`; -1 if nowhere."""
    if not among.size:
        return np.full(items.shape, -1)
    order = among.argsort()
    guess = order[among.searchsorted(items, sorter=order) % len(among)]
    return np.where(among[guess] == items, guess, -1)


def runs(
    faces: np.ndarray, interface: np.ndarray, exterior: np.ndarray, width: int
) -> dict[str, list[Run]]:
    """`Child.runs` for a child with these `faces`, each of which has `width` unknowns."""

    def to(among: np.ndarray) -> list[Run]:
        places = {face: place for place, face in enumerate(among.tolist())}
        found: list[list[int]] = []  # the first source and target of each run, and its length
        for source, face in enumerate(faces.tolist()):
            if (target := places.get(face)) is None:
                continue
            if found and source - found[-1][0] == target - found[-1][1] == found[-1][2]:
                found[-1][2] += 1
            else:
                found.append([source, target, 1])
        return [
            (slice(a * width, (a + n) * width), slice(b * width, (b + n) * width))
            for a, b, n in found
        ]

    return {"interface": to(interface), "exterior": to(exterior)}
