"""The planner for any leaves: nested dissection by their centres, with merges grouped by size."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...geometry.faces import tabulate
from ...geometry.layout import Layout
from .sharing import Batches
from .tree import Group, ScatteredChild, WallFaces, distinct, positions


@dataclass(eq=False)
class _Box:
    """One box. `group` and `batch` say where its operator is, once that is planned."""

    exterior: np.ndarray
    interface: np.ndarray | tuple[()] = ()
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
        self._sides = np.sort(np.concatenate(layout.ranks.everyone(layout.faces)), axis=None)
        self._centres = (layout.bounds[0] + layout.bounds[1]) / 2
        self._by_size: dict[tuple[int, int, int], list[_Box]] = defaultdict(list)
        self._merge(np.arange(layout.count))  # even one leaf needs it, to close its walls
        for size in sorted(self._by_size):
            self.groups.append(self._group(self._by_size[size]))
        del self._by_size

    def _leaves(self, leaves: np.ndarray) -> list[_Box]:
        pairs = zip(self._layout.faces[leaves], self.groups[0].batches.of[leaves], strict=True)
        return [_Box(faces, batch=batch) for faces, batch in pairs]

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
        children = self._children(leaves)
        faces = distinct(np.concatenate([child.exterior for child in children]))
        inside = np.sort(self._layout.faces[leaves], axis=None)
        is_open = _counts(faces, inside) < _counts(faces, self._sides)
        is_fixed = self._walls.are_fixed(self._walls.numbers(faces))
        height = 1 + max(child.height for child in children)
        box = _Box(faces[is_open], faces[~is_open & ~is_fixed], children, height)
        self._by_size[height, len(box.interface), len(box.exterior)].append(box)
        return box

    def _group(self, boxes: list[_Box]) -> Group:
        exterior = np.array([box.exterior for box in boxes])
        interface = np.array([box.interface for box in boxes])
        group = Group(Batches(np.arange(len(boxes))), exterior, interface)
        group.walls = self._walls.if_special(self._walls.numbers(interface))
        by_source: dict[int, list[tuple[int, _Box]]] = defaultdict(list)
        for number, box in enumerate(boxes):
            box.group, box.batch = len(self.groups), number
            for child in box.children:
                by_source[child.group].append((number, child))
        for source, pairs in by_source.items():
            parents = np.array([number for number, _ in pairs])
            own = np.array([child.exterior for _, child in pairs])
            sources = {"interface": _sources(own, parents, interface)}
            sources["exterior"] = _sources(own, parents, exterior)
            batch = np.array([child.batch for _, child in pairs])
            group.children.append(ScatteredChild(self.groups[source], batch, sources))
        return group


def _counts(items: np.ndarray, ascending: np.ndarray) -> np.ndarray:
    return ascending.searchsorted(items, "right") - ascending.searchsorted(items)


def _sources(own: np.ndarray, parents: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """`ScatteredChild.sources` for the `faces (parents, count)`, from the children's `own`."""
    if not faces.size:
        return np.empty((1, *faces.shape), np.intp)
    apart = np.arange(len(faces))[:, None] * (1 + max(own.max(initial=0), faces.max(initial=0)))
    targets = positions(own + apart[parents], (faces + apart).ravel()).ravel()
    found, table = tabulate(targets[targets >= 0], np.flatnonzero(targets >= 0))
    sources = np.full((len(table), faces.size), -1)
    sources[:, found] = table
    return sources.reshape(len(table), *faces.shape)
