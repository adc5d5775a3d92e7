"""Where a solve keeps its face values, and the gathers that move them through the tree.

Everything lives in one buffer with a row per face and right-hand side. Going up, each group writes
its share of the flux on its exterior; the merge that eliminates a face gathers and sums all shares
on it. Going down, each group gathers its exterior values from the merges above. Nothing is
scattered, and nothing is passed along by a level that does not use it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...backend import Array, to_host
from ...geometry.faces import tabulate
from .subtrees import Portion, portions
from .tree import Group, Tree


@dataclass(frozen=True)
class Gather:
    """Rows of the buffer, and the scratch space that they are gathered into."""

    index: Array  # (..., faces)
    rows: Array  # (..., faces, width)
    vectors: Array  # the same, as (batches, vectors, points)


@dataclass(frozen=True)
class Level:
    """Merges of one group that are done together. Vectors are `(batches, vectors, points)`."""

    group: Group
    shares: Gather  # of the flux on the interface
    jump: Array  # their sum
    flux: Array  # its own share of the flux on the exterior
    known: Gather  # the jump, and then the solution on the exterior
    interface: Array  # the solution there


@dataclass(frozen=True)
class _Export:
    """A box that another rank merges."""

    rank: int
    shares: Gather  # of the flux on its exterior
    values: Array  # the solution there, when it comes back


@dataclass(frozen=True)
class _Import:
    """A box of another rank that we merge."""

    rank: int
    flux: Array
    values: Gather


@dataclass
class _Segment:
    """Levels that lie between two exchanges with other ranks."""

    imports: list[_Import] = field(default_factory=list)
    levels: list[Level] = field(default_factory=list)
    export: _Export | None = None


@dataclass
class _Places:
    """Where a portion reads and writes.

    A *place* stands for a face's rows, one per right-hand side. It is the first row and the step to
    the next, as the one number `row * base + step`, so that tables of places are plain arrays.
    Place 0 is row 0, which stays zero.
    """

    flux: Array
    jump: Array = None
    interface: Array = None
    given: Array = None
    at_jump: Any = None
    shares: Any = None
    known: Any = None
    report: Any = None


Pass = Callable[[Sequence[Level]], None]


class FaceBuffer:
    """The buffer and index arrays for a fixed number of right-hand sides.

    Attributes:
        data: The boundary values, `(columns, wall faces, width)`.
        leaf_flux: The flux out of each leaf, `(columns, leaves, faces)`.
        leaf_faces: Gathers the solution on them.
        lift: Gathers the fixed values on the lifted leaves, whose flux is in the `lifted_rows`.
    """

    def __init__(self, tree: Tree, columns: int, dtype: Any) -> None:
        self._tree, self._columns, self._dtype = tree, columns, dtype
        layout, walls = tree.layout, tree.walls
        self.backend, self._ranks = layout.backend, layout.ranks
        sizes = [group.exterior.size + group.interface.size for group in tree.groups]
        self._base, self._filled = 1 + walls.count + max(sizes), 1
        rows = walls.count + sum(
            g.exterior.size * (1 + (g.receiver is not None)) + 2 * g.interface.size
            for g in tree.groups
        )
        self.array = self.backend.zeros((1 + columns * rows, tree.width), dtype)

        data, on_walls = self._claim((1, walls.count))
        self.data = data.reshape(columns, walls.count, tree.width)
        flux, on_leaves = self._claim((1, layout.faces.size))
        self.leaf_flux = flux.reshape(columns, layout.count, -1)
        on_walls, on_leaves = on_walls[0], on_leaves.reshape(layout.count, -1)

        parts = portions(tree, self.backend.threads, columns)
        places = self._route_upward(parts, on_leaves, on_walls)
        self._route_downward(places, on_walls)
        fixed = np.zeros(on_leaves.size, np.int64)
        fixed[walls.index[tree.wall_faces.fixed]] = on_walls[tree.wall_faces.fixed]
        fixed = fixed.reshape(on_leaves.shape)[tree.lifted]

        self._scratch = self._allocate_scratch(places, fixed.size)
        self.leaf_faces = self._gather(places[parts[0]].known, columns)
        self.lift = self._gather(fixed, 1)
        self.lifted_rows = self.backend.asarray(self._rows(on_leaves[tree.lifted]))
        self._subtrees, self._top = self._arrange(places)

    def fetch(self, gather: Gather) -> Array:
        """The gathered vectors, valid until the next gather in that subtree."""
        self.backend.gather(self.array, gather.index, gather.rows)
        return gather.vectors

    def fetch_sum(self, gather: Gather, out: Array) -> Array:
        """Their sum over the first axis of the index."""
        self.backend.gather_sum(self.array, gather.index, gather.rows, out)
        return out

    def ascend(self, upward: Pass) -> None:
        """Run `upward` on all levels, children first, over threads and ranks."""
        self.backend.side_by_side(upward, self._subtrees)
        for segment in self._top:
            for box in segment.imports:
                box.flux[...] = self.backend.asarray(self._ranks.receive(box.rank))
            upward(segment.levels)
            if box_out := segment.export:
                total = self.backend.empty(box_out.values.shape, self._dtype)
                if total.size:
                    self.fetch_sum(box_out.shares, total)
                self._ranks.send(to_host(total), box_out.rank)

    def descend(self, downward: Pass) -> None:
        """Run `downward` on all levels, parents first."""
        for segment in reversed(self._top):
            if box_out := segment.export:
                box_out.values[...] = self.backend.asarray(self._ranks.receive(box_out.rank))
            downward(segment.levels)
            for box in reversed(segment.imports):
                self._ranks.send(to_host(self.fetch(box.values)), box.rank)
        self.backend.side_by_side(downward, self._subtrees)

    def _claim(self, shape: tuple[int, ...], batches: int = 1) -> tuple[Array, np.ndarray]:
        """Rows for an array of faces `(boxes, faces)`: their view, and their places."""
        boxes, faces = shape
        start, columns = self._filled, self._columns
        self._filled += boxes * columns * faces
        first = start + np.arange(boxes)[:, None] * columns * faces + np.arange(faces)
        vectors = batches, boxes // batches * columns, faces * self._tree.width
        return self.array[start : self._filled].reshape(vectors), first * self._base + faces

    def _rows(self, places: np.ndarray) -> np.ndarray:
        """The rows `(..., columns, faces)` of the faces at `places (..., faces)`."""
        first, step = np.divmod(places[..., None, :], self._base)
        return np.asarray(first + step * np.arange(self._columns)[:, None])

    def _route_upward(
        self, parts: list[Portion], on_leaves: np.ndarray, on_walls: np.ndarray
    ) -> dict[Portion, _Places]:
        tree = self._tree
        waiting = _Shares(tree.face_count)
        waiting.add(tree.wall_faces.faces[~tree.wall_faces.fixed], on_walls[~tree.wall_faces.fixed])
        places = {}
        for portion in parts:
            batches = portion.group.batches.count
            if portion is parts[0]:
                flux, claimed = self.leaf_flux, on_leaves
            else:
                flux, claimed = self._claim(portion.exterior.shape, batches)
            own = places[portion] = _Places(flux)
            if portion.interface.size:
                own.shares = waiting.collect(portion.interface)
                own.jump, own.at_jump = self._claim(portion.interface.shape, batches)
            if portion.interface.size or not portion.group.children:
                waiting.add(portion.exterior, claimed)
            if portion.group.receiver is not None:
                own.report = waiting.collect(portion.exterior)
                waiting.clear()
        return places

    def _route_downward(self, places: dict[Portion, _Places], on_walls: np.ndarray) -> None:
        tree, leaves = self._tree, next(iter(places))
        # Merges see zero on fixed faces: the leaves have accounted for the values there.
        solution = np.zeros(tree.face_count, np.int64)
        for portion, own in reversed(places.items()):
            if portion.group.receiver is not None:
                own.given, solution[portion.exterior] = self._claim(portion.exterior.shape)
            if portion is leaves:
                fixed = tree.wall_faces.fixed
                solution[tree.wall_faces.faces[fixed]] = on_walls[fixed]
                own.known = solution[portion.exterior].ravel()
            elif portion.interface.size:
                own.known = np.hstack([own.at_jump, solution[portion.exterior]])
                batches = portion.group.batches.count
                own.interface, claimed = self._claim(portion.interface.shape, batches)
                solution[portion.interface] = claimed
            elif portion.group.sender is not None:
                own.known = solution[portion.exterior]

    def _allocate_scratch(self, places: dict[Portion, _Places], least: int) -> dict[int, Array]:
        """In a subtree, one gather is used up before the next, so they share scratch space."""
        sizes = {0: least}
        for portion, own in places.items():
            tables = [table for table in (own.shares, own.known, own.report) if table is not None]
            subtree = portion.subtree or 0
            sizes[subtree] = max(sizes.get(subtree, 0), 0, *(table.size for table in tables))
        row = self._columns * self._tree.width
        return {key: self.backend.empty((size * row,), self._dtype) for key, size in sizes.items()}

    def _gather(self, places: np.ndarray, batches: int, subtree: int | None = None) -> Gather:
        index, width = self._rows(places), self._tree.width
        scratch = self._scratch[subtree or 0][: index.size * width]
        count = np.prod(index.shape[:-1]) // batches
        vectors = scratch.reshape(batches, count, index.shape[-1] * width)
        return Gather(self.backend.asarray(index), scratch.reshape(*index.shape, width), vectors)

    def _arrange(self, places: dict[Portion, _Places]) -> tuple[list[list[Level]], list[_Segment]]:
        subtrees: dict[int, list[Level]] = {}
        top = [_Segment()]
        for portion, own in places.items():
            group, batches = portion.group, portion.group.batches.count
            if group.sender is not None:
                top[-1].imports.append(_Import(group.sender, own.flux, self._gather(own.known, 1)))
            if portion.interface.size:
                shares = self._gather(own.shares, batches, portion.subtree)
                known = self._gather(own.known, batches, portion.subtree)
                number = portion.subtree
                levels = top[-1].levels if number is None else subtrees.setdefault(number, [])
                levels.append(Level(group, shares, own.jump, own.flux, known, own.interface))
            if group.receiver is not None:
                top[-1].export = _Export(group.receiver, self._gather(own.report, 1), own.given)
                top.append(_Segment())
        return list(subtrees.values()), top


class _Shares:
    """The shares of flux that await the merge which eliminates their face."""

    def __init__(self, faces: int) -> None:
        self._number = np.full(faces, -1, np.int32)
        self.clear()

    def clear(self) -> None:
        self._faces = self._places = np.empty(0, np.int64)

    def add(self, faces: np.ndarray, places: np.ndarray) -> None:
        self._faces, self._places = np.append(self._faces, faces), np.append(self._places, places)

    def collect(self, wanted: np.ndarray) -> np.ndarray:
        """Remove the shares on these faces, and return their places `(terms, *wanted.shape)`."""
        self._number[wanted.ravel()] = np.arange(wanted.size)
        number = self._number[self._faces]
        self._number[wanted.ravel()] = -1
        hit = number >= 0
        table = tabulate(number[hit], self._places[hit])[1]
        self._faces, self._places = self._faces[~hit], self._places[~hit]
        return np.asarray(np.maximum(table, 0).reshape(len(table), *wanted.shape))
