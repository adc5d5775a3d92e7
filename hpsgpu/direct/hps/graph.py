"""The planner for any leaves. The merges of a level are padded to a few sizes, and so batched."""

from dataclasses import dataclass

import numpy as np

from ...geometry.faces import tabulate
from ...geometry.layout import Layout
from .dissection import dissect
from .sharing import Batches
from .tree import Group, ScatteredChild, WallFaces

_WORTH_A_GROUP = 25_000  # stored numbers that one more group must save
_MOST_GROUPS = 24  # in a level


@dataclass(frozen=True)
class _Level:
    """Some boxes, and a list of the faces on their exteriors.

    Attributes:
        paths: For each box, which half it is at each level above; see `dissect`.
        which: The one of the `groups` that it is in.
        batch: Its batch there.
        box: For each entry of the list, its box. They ascend.
        place: Its place in the exterior of that box.
        face: Its face.
        met: How many sides of the box's leaves are on that face.
    """

    groups: list[Group]
    paths: np.ndarray
    which: np.ndarray
    batch: np.ndarray
    box: np.ndarray
    place: np.ndarray
    face: np.ndarray
    met: np.ndarray


class GraphPlanner:
    """A `Planner` in which leaves of equal `classes` share an operator. Merges do not.

    The first merge joins about `at_once` leaves, and the next four boxes: for small ones, a further
    level costs more than it saves. A face has `width` unknowns.
    """

    def __init__(
        self, layout: Layout, walls: WallFaces, classes: np.ndarray, at_once: int, width: int
    ) -> None:
        self._walls, self._width = walls, width
        self.groups = [leaves := Group(Batches(classes), layout.faces)]
        self._sides = np.bincount(np.concatenate(layout.ranks.everyone(layout.faces), None))
        self._is_fixed = np.zeros(len(self._sides), bool)
        self._is_fixed[walls.faces[walls.fixed]] = True
        paths, levels = dissect(layout, max(2, at_once))
        box, place = np.divmod(np.arange(layout.faces.size), layout.sides)
        listed = box, place, layout.faces.ravel(), np.ones(len(box), np.intp)
        level = self._merge(_Level([leaves], paths, 0 * paths, leaves.batches.of, *listed), 0)
        bits = 2 if at_once else 1
        while levels > 0:
            level, levels = self._merge(level, bits), levels - bits
            bits = bits if layout.ndim == 1 else 1

    def _merge(self, below: _Level, bits: int) -> _Level:
        """Join the boxes whose paths agree but for their last `bits`."""
        paths, parent = np.unique(below.paths >> bits, return_inverse=True)
        keys = parent[below.box] * len(self._sides) + below.face
        keys, entries = tabulate(keys, np.arange(len(keys)))
        box, face = np.divmod(keys, len(self._sides))
        met = np.append(below.met, 0)[entries].sum(axis=0)
        is_outer = met < self._sides[face]
        kinds = {"interface": ~is_outer & ~self._is_fixed[face], "exterior": is_outer}
        tables = {name: _by_box(box, marks, len(paths)) for name, marks in kinds.items()}
        sizes = np.array([(table >= 0).sum(axis=1) for table in tables.values()])
        stride = max(group.exterior.shape[1] for group in below.groups)
        sources = np.append(below.box * stride + below.place, -1)[entries]
        sources, faces = np.hstack([sources, np.full((len(sources), 1), -1)]), np.append(face, -1)
        groups, (which, batch) = list[Group](), np.empty((2, len(paths)), np.intp)
        for boxes in _by_size(sizes * self._width):
            which[boxes], batch[boxes] = len(groups), np.arange(len(boxes))
            pairs = zip(tables.items(), sizes[:, boxes].max(axis=1), strict=True)
            own = {name: table[boxes, :size] for (name, table), size in pairs}
            group = Group(Batches(batch[boxes]), faces[own["exterior"]], faces[own["interface"]])
            group.walls, group.pool = (
                self._walls.if_special(self._walls.numbers(group.interface)),
                groups,
            )
            terms = _trimmed(sources[:, np.hstack(list(own.values()))])
            group.children.append(ScatteredChild(below.groups[0], below.which, below.batch, terms))
            groups.append(group)
        self.groups += groups
        box = box[is_outer]
        place = np.arange(len(box)) - box.searchsorted(box)
        return _Level(groups, paths, which, batch, box, place, face[is_outer], met[is_outer])


def _by_box(box: np.ndarray, marks: np.ndarray, count: int) -> np.ndarray:
    """The numbers of the marked entries, in a row for each `box`, padded with -1."""
    entries = np.flatnonzero(marks)
    box = box[entries]
    place = np.arange(len(box)) - box.searchsorted(box)
    table = np.full((count, 1 + place.max(initial=-1)), -1)
    table[box, place] = entries
    return table


def _trimmed(terms: np.ndarray) -> np.ndarray:
    return terms[: max(1, np.count_nonzero((terms >= 0).any(axis=(1, 2))))]


def _by_size(sizes: np.ndarray) -> list[np.ndarray]:
    """Sort boxes with `sizes (2, boxes)` into groups, while one more saves much padding."""

    def stored(own: np.ndarray) -> np.ndarray:
        """For the first one, two, ... of these boxes, as one group."""
        inner, outer = np.maximum.accumulate(own, axis=-1)
        return np.asarray(inner * (inner + 2 * outer) * np.arange(1, own.shape[-1] + 1))

    def best_cut(boxes: np.ndarray) -> tuple[int, list[np.ndarray]]:
        if len(boxes) < 2 or (whole := int(stored(sizes[:, boxes])[-1])) < 2 * _WORTH_A_GROUP:
            return 0, [boxes]
        orders = boxes[sizes[:, boxes].argsort(axis=1, kind="stable")]
        parted = stored(sizes[:, orders])[:, :-1] + stored(sizes[:, orders[:, ::-1]])[:, -2::-1]
        way, cut = np.unravel_index(parted.argmin(), parted.shape)
        return whole - int(parted.min()), [orders[way, : cut + 1], orders[way, cut + 1 :]]

    groups = [best_cut(np.arange(sizes.shape[1]))]
    while len(groups) < _MOST_GROUPS and groups[-1][0] > _WORTH_A_GROUP:
        groups += map(best_cut, groups.pop()[1])
        groups.sort(key=lambda each: each[0])
    return [np.sort(np.concatenate(parts)) for _, parts in groups]
