"""Where a solve keeps its face values, and the gathers that move them through the tree.

Everything lives in one buffer with a row per face and right-hand side. Going up, each group writes
its share of the flux on its exterior; the merge that eliminates a face gathers and sums all shares
on it. Going down, each group gathers its exterior values from the merges above. Nothing is
scattered, and nothing is passed along by a level that does not use it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ...backend import Array, Step, to_host
from ...backend.kernels import Gather, Kernel, Together
from ...geometry.faces import tabulate
from ...geometry.layout import Layout
from .tree import Group, Tree


@dataclass(frozen=True)
class Level:
    """The merges of one group. Vectors are `(batches, vectors, points)`."""

    group: Group
    sum_shares: Gather  # of the flux on the interface
    jump: Array  # where that writes
    flux: Array  # its own share of the flux on the exterior
    get_known: Gather  # the jump, and then the solution on the exterior
    interface: Array  # the solution there


@dataclass(frozen=True)
class _Exchange:
    """A box that one rank sends, and another merges. One of them sends what the other receives."""

    rank: int
    to_send: Gather
    received: Array

    def send(self, layout: Layout) -> list[Step]:
        return [self.to_send, partial(_send, layout, self.to_send.out, self.rank)]

    def receive(self, layout: Layout) -> Step:
        return partial(_receive, layout, self.received, self.rank)


def _send(layout: Layout, values: Array, rank: int) -> None:
    layout.ranks.send(to_host(values).copy(), rank)


def _receive(layout: Layout, out: Array, rank: int) -> None:
    out[...] = layout.backend.asarray(layout.ranks.receive(rank)).reshape(out.shape)


@dataclass
class _Segment:
    """Levels, by their height, that lie between two exchanges with other ranks."""

    imports: list[_Exchange] = field(default_factory=list)
    levels: dict[int, list[Level]] = field(default_factory=dict)
    exports: list[_Exchange] = field(default_factory=list)


@dataclass
class _Places:
    """Where a group reads and writes.

    A *place* stands for a face's rows, one per right-hand side. It is the first row and the step to
    the next, as the one number `row * base + step`, so that tables of places are plain arrays.
    Place -1 stands for zero.
    """

    flux: Array
    jump: Array = None
    interface: Array = None
    given: Array = None
    at_jump: Any = None
    shares: Any = None
    known: Any = None
    report: Any = None


Pass = Callable[[Level], Kernel]


class FaceBuffer:
    """The buffer and index arrays for a fixed number of right-hand sides.

    Attributes:
        data: The boundary values, `(columns, wall faces, width)`.
        leaf_flux: The flux out of each leaf, `(columns, leaves, faces)`.
        leaf_faces: Room for the solution on them.
        lift: Gathers the fixed values on the lifted leaves, whose flux is in the `lifted_rows`.
    """

    def __init__(self, tree: Tree, columns: int, dtype: Any) -> None:
        self._tree, self._columns, self._dtype = tree, columns, dtype
        layout, walls = tree.layout, tree.walls
        self._backend = layout.backend
        sizes = [group.exterior.size + group.interface.size for group in tree.groups]
        self._base, self._filled = 1 + walls.count + max(sizes), 0
        rows = walls.count + sum(
            g.exterior.size * (1 + (g.receiver is not None)) + 2 * g.interface.size
            for g in tree.groups
        )
        self.array = self._backend.zeros((columns * rows, tree.width), dtype)
        data, on_walls = self._claim((1, walls.count))
        self.data = data.reshape(columns, walls.count, tree.width)
        flux, on_leaves = self._claim((1, layout.faces.size))
        self.leaf_flux = flux.reshape(columns, layout.count, -1)
        self.leaf_faces = self._backend.empty(self.leaf_flux.shape, dtype)
        on_walls, on_leaves = on_walls[0], on_leaves.reshape(layout.count, -1)

        places = self._route_upward(on_leaves, on_walls)
        self._route_downward(places, on_walls)
        fixed = np.full(on_leaves.size, -1)
        fixed[walls.index[tree.wall_faces.fixed]] = on_walls[tree.wall_faces.fixed]
        self.lift = self._gather(fixed.reshape(on_leaves.shape)[tree.lifted], len(tree.lifted))
        self.lifted_rows = self._backend.asarray(self._rows(on_leaves[tree.lifted]))
        known = self._rows(places[tree.groups[0]].known)
        self._leaf_rows = self._backend.asarray(known.swapaxes(0, 1))
        self._segments = self._arrange(places)

    def plan_leaves(self, faces: Array) -> Gather:
        """Write the solution on the leaves to `faces`."""
        return Gather(self.array, self._leaf_rows, faces.reshape(*self._leaf_rows.shape, -1))

    def ascend(self, upward: Pass) -> Iterator[Step]:
        """`upward` on all levels, children first, over all ranks."""
        layout = self._tree.layout
        for segment in self._segments:
            yield from (box.receive(layout) for box in segment.imports)
            for height in sorted(segment.levels):
                yield Together(list(map(upward, segment.levels[height])))
            for box in segment.exports:
                yield from box.send(layout)

    def descend(self, downward: Pass) -> Iterator[Step]:
        """`downward` on all levels, parents first."""
        layout = self._tree.layout
        for segment in reversed(self._segments):
            yield from (box.receive(layout) for box in segment.exports)
            for height in sorted(segment.levels, reverse=True):
                yield Together(list(map(downward, segment.levels[height])))
            for box in reversed(segment.imports):
                yield from box.send(layout)

    def _claim(self, shape: tuple[int, ...], batches: int = 1) -> tuple[Array, np.ndarray]:
        """Rows for an array of faces `(boxes, faces)`: their view, and their places."""
        boxes, faces = shape
        start, columns = self._filled, self._columns
        self._filled += boxes * columns * faces
        first = np.arange(boxes)[:, None] * (columns * faces) + np.arange(start, start + faces)
        vectors = batches, boxes // batches * columns, faces * self._tree.width
        return self.array[start : self._filled].reshape(vectors), first * self._base + faces

    def _rows(self, places: np.ndarray) -> np.ndarray:
        """The rows `(..., columns, faces)` of the faces at `places (..., faces)`."""
        if self._columns == 1:
            return places[..., None, :] // self._base
        first, step = np.divmod(places[..., None, :], self._base)
        return np.asarray(first + (first >= 0) * step * np.arange(self._columns)[:, None])

    def _route_upward(self, on_leaves: np.ndarray, on_walls: np.ndarray) -> dict[Group, _Places]:
        tree = self._tree
        waiting = _Shares(tree.face_count)
        waiting.add(tree.wall_faces.faces[~tree.wall_faces.fixed], on_walls[~tree.wall_faces.fixed])
        places = {}
        for group in tree.groups:
            if group is tree.groups[0]:
                flux, claimed = self.leaf_flux, on_leaves
            else:
                flux, claimed = self._claim(group.exterior.shape, group.batches.count)
            own = places[group] = _Places(flux)
            if group.interface.size:
                own.shares = waiting.collect(group.interface)
                own.jump, own.at_jump = self._claim(group.interface.shape, group.batches.count)
            if group.interface.size or not group.children:
                waiting.add(group.exterior, claimed)
            if group.receiver is not None:
                own.report = waiting.collect(group.exterior)
                waiting.clear()
        return places

    def _route_downward(self, places: dict[Group, _Places], on_walls: np.ndarray) -> None:
        tree = self._tree
        # Merges see zero on fixed faces: the leaves have accounted for the values there.
        solution = np.full(tree.face_count, -1)
        for group, own in reversed(places.items()):
            if group.receiver is not None:
                own.given, solution[group.exterior] = self._claim(group.exterior.shape)
            if group is tree.groups[0]:
                fixed = tree.wall_faces.fixed
                solution[tree.wall_faces.faces[fixed]] = on_walls[fixed]
                own.known = solution[group.exterior]
            elif group.interface.size:
                own.known = np.hstack([own.at_jump, solution[group.exterior]])
                own.interface, claimed = self._claim(group.interface.shape, group.batches.count)
                solution[group.interface], solution[-1] = claimed, -1
            elif group.sender is not None:
                own.known = solution[group.exterior]

    def _gather(self, places: np.ndarray, batches: int, out: Array = None) -> Gather:
        """The sum over the first axis, if there are three, of `places (boxes, faces)`."""
        *terms, boxes, faces = places.shape
        shape = batches, boxes // max(1, batches) * self._columns, faces
        rows, whole = self._rows(places).reshape(*terms, *shape), (*shape, self._tree.width)
        out = self._backend.empty(whole, self._dtype) if out is None else out.reshape(whole)
        return Gather(self.array, self._backend.asarray(rows), out)

    def _arrange(self, places: dict[Group, _Places]) -> list[_Segment]:
        segments, heights = [_Segment()], dict[Group, int]()
        for group, own in places.items():
            heights[group] = 1 + max((heights[child.group] for child in group.children), default=0)
            last, batches = segments[-1], group.batches.count
            if group.sender is not None:
                last.imports.append(_Exchange(group.sender, self._gather(own.known, 1), own.flux))
            if group.interface.size:
                shares, known = (
                    self._gather(own.shares, batches, own.jump),
                    self._gather(own.known, batches),
                )
                level = Level(group, shares, own.jump, own.flux, known, own.interface)
                last.levels.setdefault(heights[group], []).append(level)
            if group.receiver is not None:
                last.exports.append(
                    _Exchange(group.receiver, self._gather(own.report, 1), own.given)
                )
                segments.append(_Segment())
        return segments


class _Shares:
    """The shares of flux that await the merge which eliminates their face."""

    def __init__(self, faces: int) -> None:
        self._number = np.full(faces, -1, np.int32)
        self.clear()

    def clear(self) -> None:
        self._faces = self._places = np.empty(0, np.int64)

    def add(self, faces: np.ndarray, places: np.ndarray) -> None:
        self._faces = np.concatenate([self._faces, faces[faces >= 0]])
        self._places = np.concatenate([self._places, places[faces >= 0]])

    def collect(self, wanted: np.ndarray) -> np.ndarray:
        """Remove the shares on these faces, and return their places `(terms, *wanted.shape)`."""
        self._number[wanted.ravel()], self._number[-1] = np.arange(wanted.size), -1
        number = self._number[self._faces]
        self._number[wanted.ravel()] = -1
        hit = number >= 0
        columns, found = tabulate(number[hit], self._places[hit])
        table = np.full((len(found), wanted.size), -1)
        table[:, columns] = found
        self._faces, self._places = self._faces[~hit], self._places[~hit]
        return table.reshape(len(table), *wanted.shape)
