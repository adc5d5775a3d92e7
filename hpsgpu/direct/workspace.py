"""Where a solve keeps its face values, and the gathers that move them through the tree.

Everything lives in one buffer with a row per face and right-hand side. Going up, each group writes
its share of the flux on its exterior; the merge that eliminates a face gathers and sums all shares
on it. Going down, each group gathers its exterior values from the merges above. Nothing is
scattered, and nothing is passed along by a level that does not use it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend import Array
from .lanes import Stop, plan_stops
from .tree import Tree
from .walls import Closure, Walls, tabulate


@dataclass(frozen=True)
class Fetch:
    """Rows of the buffer, and the scratch space that they are gathered into."""

    index: Array  # (..., faces)
    rows: Array  # (..., faces, face_size)
    values: Array  # the same, as (..., vectors, points)


@dataclass(eq=False)
class Station(Stop):
    """A stop's part of the workspace. Vectors are stored as `(batches, vectors, points)`."""

    flux: Array = None  # its share of the flux on the exterior
    solved: Array = None  # the solution on the faces that it eliminates
    shares: Fetch | None = None  # the shares of flux on those faces
    jump: Array = None  # their sum
    known: Fetch | None = None  # that sum, and then the solution on its exterior
    report: Fetch | None = None  # for a box that is sent: the shares of flux on its exterior
    given: Array = None  # and the solution there, when that comes back


class Workspace:
    """The buffer and index arrays for a fixed number of right-hand sides.

    Attributes:
        data: The boundary values, `(columns, wall faces, face_size)`.
        leaves: The station of the leaves.
        lanes: The stations of each lane, children first.
        trunk: Those above the lanes; and the leaves', since a rank may send its only leaf.
        lift: The Dirichlet values on the leaves at a wall, and those leaves' rows of flux.
    """

    def __init__(
        self, tree: Tree, walls: Walls, closure: Closure, columns: int, dtype: Any
    ) -> None:
        layout, self._columns = tree.layout, columns
        self._backend, self._face_size = layout.backend, layout.face_size
        # A face's place is the pair (row for the first right-hand side, step to the next).
        # It is held as one number, row * _base + step, so that tables of places are plain arrays.
        self._base = layout.count * layout.sides + max(
            g.exterior.size + g.interface.size for g in tree.groups
        )
        self._filled = 1  # row 0 stays zero, and has the place 0
        rows = walls.count + sum(
            g.exterior.size * (1 + (g.receiver is not None)) + 2 * g.interface.size
            for g in tree.groups
        )
        self.buffer = self._backend.zeros((1 + columns * rows, layout.face_size), dtype)
        self._wanted: list[tuple[Any, str, np.ndarray, int]] = []

        stops = plan_stops(tree, self._backend.threads, columns)
        self._stations = [Station(**vars(stop)) for stop in stops]
        self.leaves = self._stations[0]
        by_lane: dict[int | None, list[Station]] = {}
        for station in self._stations:
            by_lane.setdefault(station.lane, []).append(station)
        self.trunk, self.lanes = by_lane.pop(None), list(by_lane.values())
        data, on_walls = self._claim((1, walls.count))
        self.data = data.reshape(columns, walls.count, layout.face_size)
        jumps = self._route_upward(
            tree, tree.wall_faces[~closure.fixed], on_walls[0, ~closure.fixed]
        )
        self._route_downward(
            tree, jumps, tree.wall_faces[closure.fixed], on_walls[0, closure.fixed]
        )

        self.lift: Fetch | None = None
        lifted = np.unique(walls.leaf[closure.fixed])
        if lifted.size:
            places = np.zeros(tree.leaf_faces.size, np.int64)
            places[walls.slot[closure.fixed]] = on_walls[0, closure.fixed]
            self._want(self, "lift", places.reshape(-1, layout.sides)[lifted], 1)
            self.lift_rows = self._backend.asarray(self._rows(self._leaf_places[lifted]))
        self._allocate_scratch(dtype)

    def _claim(self, shape: tuple[int, ...], batches: int = 1) -> tuple[Array, np.ndarray]:
        """Rows for an array of faces `(boxes, faces)`: their view, and their places."""
        (boxes, faces), start, columns = shape, self._filled, self._columns
        self._filled += boxes * columns * faces
        first = start + np.arange(boxes)[:, None] * columns * faces + np.arange(faces)
        shape = batches, boxes // batches * columns, faces * self._face_size
        return self.buffer[start : self._filled].reshape(shape), first * self._base + faces

    def _rows(self, places: np.ndarray) -> np.ndarray:
        """The rows `(..., columns, faces)` of the faces at `places (..., faces)`."""
        first, step = np.divmod(places[..., None, :], self._base)
        return np.asarray(first + step * np.arange(self._columns)[:, None])

    def _want(self, owner: Any, name: str, places: np.ndarray, batches: int) -> None:
        self._wanted.append((owner, name, self._rows(places), batches))

    def _route_upward(
        self, tree: Tree, faces: np.ndarray, places: np.ndarray
    ) -> dict[Station, np.ndarray]:
        """Return the places of the jumps; `faces` and `places` list shares that await a merge."""
        number = np.full(tree.lattice.size * tree.layout.grid.ndim, -1, np.int32)

        def collect(wanted: np.ndarray) -> np.ndarray:
            nonlocal faces, places
            number[wanted.ravel()] = np.arange(wanted.size)
            hit = number[faces] >= 0
            table = tabulate(number[faces[hit]], places[hit])[1]
            number[wanted.ravel()] = -1
            faces, places = faces[~hit], places[~hit]
            return np.asarray(np.maximum(table, 0).reshape(len(table), *wanted.shape))

        jumps = {}
        for station in self._stations:
            exterior, interface = station.exterior, station.interface
            batches = station.group.batches.count
            if station is self.leaves:  # they are stored like a state, right-hand side first
                flux, claimed = self._claim((1, exterior.size))
                station.flux = flux.reshape(self._columns, tree.layout.count, -1)
                self._leaf_places = claimed = claimed.reshape(exterior.shape)
            else:
                station.flux, claimed = self._claim(exterior.shape, batches)
            if interface.size:
                self._want(station, "shares", collect(interface), batches)
                station.jump, jumps[station] = self._claim(interface.shape, batches)
            faces, places = np.append(faces, exterior), np.append(places, claimed)
            if station.group.receiver is not None:
                self._want(station, "report", collect(exterior), 1)
                faces, places = faces[:0], places[:0]
        return jumps

    def _route_downward(
        self, tree: Tree, jumps: dict[Station, np.ndarray], fixed: np.ndarray, data: np.ndarray
    ) -> None:
        # Merges see zero on Dirichlet faces: the leaves have accounted for the values there.
        place = np.zeros(tree.lattice.size * tree.layout.grid.ndim, np.int64)
        for station in reversed(self._stations):
            exterior, interface = station.exterior, station.interface
            if station.group.receiver is not None:
                station.given, place[exterior] = self._claim(exterior.shape)
            if station is self.leaves:
                place[fixed] = data
                self._want(station, "known", place[exterior].ravel(), self._columns)
                continue
            known, batches = place[exterior], station.group.batches.count
            if station in jumps:
                known = np.hstack([jumps[station], known])
                station.solved, place[interface] = self._claim(interface.shape, batches)
            if known.size:
                self._want(station, "known", known, batches)

    def _allocate_scratch(self, dtype: Any) -> None:
        """In a lane, one gather is used up before the next, so they share their scratch space."""
        backend, f = self._backend, self._face_size
        lanes = [getattr(owner, "lane", None) or 0 for owner, *_ in self._wanted]
        sizes = np.zeros(max(lanes) + 1, int)
        np.maximum.at(sizes, lanes, [index.size * f for _, _, index, _ in self._wanted])
        scratch = [backend.empty((size,), dtype) for size in sizes.tolist()]
        for lane, (owner, name, index, batches) in zip(lanes, self._wanted, strict=True):
            rows = scratch[lane][: index.size * f]
            terms = index.shape[:1] if name in ("shares", "report") else ()
            values = rows.reshape(*terms, batches, -1, index.shape[-1] * f)
            setattr(
                owner, name, Fetch(backend.asarray(index), rows.reshape(*index.shape, f), values)
            )
        self._wanted.clear()

    def fetch(self, fetch: Fetch) -> Array:
        """Gather. The result is valid until the next call for that lane."""
        self._backend.gather(self.buffer, fetch.index, fetch.rows)
        return fetch.values
