"""The planner for any leaves: nested dissection by their centres, with merges grouped by size."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from ...geometry.layout import Layout
from .sharing import Batches
from .tree import Group, ScatteredChild, WallFaces


@dataclass(eq=False)
class _Box:
    """One box. `group` and `batch` say where its operator is, once that is planned.

    Attributes:
        exterior: A leaf's faces; or a merged box's, with how many of its leaves' sides are there.
    """

    exterior: list[int] | dict[int, int]
    interface: Sequence[int] = ()
    children: Sequence[_Box] = ()
    height: int = 0
    group: int = 0
    batch: int = 0


class GraphPlanner:
    """A `Planner` in which leaves of equal `classes` share an operator. Merges do not.

    A box of up to `at_once` leaves joins them all in one merge, and the next joins four boxes.
    """

    def __init__(self, layout: Layout, walls: WallFaces, classes: np.ndarray, at_once: int) -> None:
        self._layout, self._walls, self._at_once = layout, walls, at_once
        self.groups = [Group(Batches(classes), layout.faces)]
        self._sides = np.bincount(
            np.concatenate(layout.ranks.everyone(layout.faces), None)
        ).tolist()
        self._fixed = set(walls.faces[walls.fixed].tolist())
        self._centres = (layout.bounds[0] + layout.bounds[1]) / 2
        self._by_size: dict[tuple[int, int, int], list[_Box]] = defaultdict(list)
        self._merge(np.arange(layout.count))  # even one leaf needs it, to close its walls
        for size in sorted(self._by_size):
            self.groups.append(self._group(self._by_size[size]))
        del self._by_size

    def _leaves(self, leaves: np.ndarray) -> list[_Box]:
        faces, batches = (
            a[leaves].tolist() for a in (self._layout.faces, self.groups[0].batches.of)
        )
        return [_Box(own, batch=batch) for own, batch in zip(faces, batches, strict=True)]

    def _children(self, leaves: np.ndarray) -> list[_Box]:
        """Those that one merge joins. For small ones, a further level costs more than it saves."""
        most = max(1, self._at_once)
        if len(leaves) <= most:
            return self._leaves(leaves)
        parts = self._halves(leaves)
        if len(leaves) <= 4 * self._at_once:
            parts = [
                p for half in parts for p in (self._halves(half) if len(half) > most else [half])
            ]
        return [self._merge(part) if len(part) > 1 else self._leaves(part)[0] for part in parts]

    def _halves(self, leaves: np.ndarray) -> list[np.ndarray]:
        """A cut near the middle, across the direction in which it crosses the fewest faces."""
        cuts, count = [], len(leaves)
        for centres in self._centres[:, leaves]:
            order = centres.argsort(kind="stable")
            # Prefer a place between two rows of leaves.
            places = 1 + (centres[order[1:]] > centres[order[:-1]]).nonzero()[0]
            near = (place for place in places.tolist() if abs(place - count / 2) <= count / 4)
            cut = min(near, key=lambda place: abs(place - count // 2), default=count // 2)
            cuts.append([leaves[order[:cut]], leaves[order[cut:]]])
        return min(cuts, key=self._crossed)

    def _crossed(self, halves: list[np.ndarray]) -> int:
        first, second = (set(self._layout.faces[half].ravel().tolist()) for half in halves)
        return len(first & second)

    def _merge(self, leaves: np.ndarray) -> _Box:
        children, met = self._children(leaves), Counter[int]()
        for child in children:
            met.update(child.exterior)
        exterior = {face: count for face, count in met.items() if count < self._sides[face]}
        interface = [face for face in met if face not in exterior and face not in self._fixed]
        height = 1 + max(child.height for child in children)
        box = _Box(exterior, interface, children, height)
        self._by_size[height, len(box.interface), len(box.exterior)].append(box)
        return box

    def _group(self, boxes: list[_Box]) -> Group:
        exterior = np.array([list(box.exterior) for box in boxes], np.intp)
        interface = np.array([box.interface for box in boxes], np.intp)
        group = Group(Batches(np.arange(len(boxes))), exterior, interface)
        group.walls = self._walls.if_special(self._walls.numbers(interface))
        by_source: dict[int, list[tuple[int, _Box]]] = defaultdict(list)
        for number, box in enumerate(boxes):
            box.group, box.batch = len(self.groups), number
            for child in box.children:
                by_source[child.group].append((number, child))
        for source, pairs in by_source.items():
            sources = {"interface": _sources([box.interface for box in boxes], pairs)}
            sources["exterior"] = _sources([box.exterior for box in boxes], pairs)
            batch = np.array([child.batch for _, child in pairs])
            group.children.append(ScatteredChild(self.groups[source], batch, sources))
        return group


def _sources(faces: Sequence[Collection[int]], children: list[tuple[int, _Box]]) -> np.ndarray:
    """`ScatteredChild.sources` for some `faces` of each parent. A child comes with its parent."""
    found = [{face: list[int]() for face in own} for own in faces]
    sides = ((parent, face) for parent, child in children for face in child.exterior)
    for number, (parent, face) in enumerate(sides):
        if face in found[parent]:
            found[parent][face].append(number)
    columns = [numbers for own in found for numbers in own.values()]
    table = list(zip_longest(*columns, fillvalue=-1)) or [(-1,) * len(columns)]
    return np.array(table, np.intp).reshape(len(table), len(faces), len(faces[0]))
