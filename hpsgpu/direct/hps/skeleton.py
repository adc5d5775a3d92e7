"""The problem that is left on the faces, once each leaf's interior is eliminated."""

from functools import partial
from typing import Protocol

import numpy as np

from ...backend import Array
from ...discrete.system import LinearSystem
from . import passes
from .buffer import FaceBuffer
from .merges import WallTerms
from .precision import in_precision, keep
from .sharing import Batches
from .tree import Tree

_BUFFERS_KEPT = 4


class Skeleton(Protocol):
    """Finds the face values that cancel the flux which the leaves' sources put on the faces."""

    stored: list[Array]

    def flux(self, columns: int) -> Array:
        """Where to write that flux, `(columns, leaves, faces)`."""

    def solve(self, flux: Array, data: Array) -> Array:
        """The face values, shaped like `flux`, for boundary `data (..., wall faces, width)`."""


def by_face(system: LinearSystem, values: np.ndarray) -> np.ndarray:
    """From `(components, wall faces, face_size)` to `(wall faces, width)`."""
    return values.swapaxes(0, 1).reshape(system.walls.count, len(values) * values.shape[2])


def data_factor(system: LinearSystem) -> np.ndarray:
    """A fixed value is used as it is; any other is a share of the flux on its face."""
    rows = system.wall_rows
    return by_face(system, np.where(rows.fixed[:, None], 1, -rows.weight))


class Plan:
    """A tree and its buffers. Systems that differ only in their numbers can share one."""

    def __init__(self, tree: Tree, dtype: np.dtype) -> None:
        self.tree, self._dtype = tree, dtype
        self._buffers: dict[int, FaceBuffer] = {}
        self._prepared: set[int] = set()

    def prepare(self, columns: int) -> None:
        """Make the buffer for this many right-hand sides now, and keep it for good."""
        self._prepared.add(columns)
        self.buffer(columns)

    def buffer(self, columns: int) -> FaceBuffer:
        """The buffer for this many right-hand sides."""
        if columns not in self._buffers:
            others = [count for count in self._buffers if count not in self._prepared]
            if len(others) >= _BUFFERS_KEPT:
                del self._buffers[others[0]]
            self._buffers[columns] = FaceBuffer(self.tree, columns, self._dtype)
        return self._buffers[columns]


class TreeSkeleton:
    """Nested dissection. It takes the leaves' operators out of the list `dtn`, to free them."""

    def __init__(
        self, system: LinearSystem, plan: Plan, dtn: list[Array], stored: np.dtype
    ) -> None:
        tree, self._buffers, leaves = plan.tree, plan.buffer, plan.tree.groups[0]
        self._backend = backend = tree.layout.backend
        self._data_factor = backend.asarray(data_factor(system), stored)
        lifted = leaves.batches.of[tree.lifted]
        lifted = lifted if lifted.any() else lifted[:1]
        self._lift = backend.asarray(backend.take(dtn[0], backend.asarray(lifted)), stored)
        robin = np.pad(by_face(system, system.wall_rows.robin), ((1, 0), (0, 0)))
        free = np.append(True, ~system.wall_rows.fixed)[:, None] + 0 * robin.real
        walls = WallTerms(*(backend.asarray(each, dtn[0].dtype) for each in (robin, free)))
        operators = passes.Operators(tree)
        operators.put(leaves, dtn.pop())
        self._merges = passes.build(tree, operators, walls, stored)
        merged = [operators for each in self._merges.values() for operators in vars(each).values()]
        self.stored = [self._lift, *merged]

    def flux(self, columns: int) -> Array:
        return self._buffers(columns).leaf_flux

    def solve(self, flux: Array, data: Array) -> Array:
        faces = self._buffers(len(flux))
        self._impose(faces, data)
        faces.ascend(partial(passes.upward, self._merges, faces))
        faces.descend(partial(passes.downward, self._merges, faces))
        return faces.fetch(faces.leaf_faces).reshape(flux.shape)

    def _impose(self, faces: FaceBuffer, data: Array) -> None:
        backend = self._backend
        if not faces.data.size:
            return
        if data is None:
            faces.data[...] = 0
            return
        backend.xp.multiply(data, self._data_factor, out=faces.data.reshape(data.shape))
        if faces.lifted_rows.size:
            values = faces.fetch(faces.lift).reshape(len(self._lift), -1, self._lift.shape[1])
            flux = backend.empty(values.shape, values.dtype)
            backend.apply(values, self._lift, flux)
            backend.add_rows(flux, faces.lifted_rows, faces.array)


class FlatSkeleton:
    """A tree of one level, on the host: with few faces, one dense product beats many small ones."""

    def __init__(
        self, system: LinearSystem, batches: Batches, dtn: np.ndarray, stored: np.dtype
    ) -> None:
        layout, walls, rows = system.layout, system.walls, system.wall_rows
        width = system.components * layout.face_size
        _, face = np.unique(layout.faces, return_inverse=True)
        unknown = face.reshape(-1, 1) * width + np.arange(width)  # per side
        on_leaves, on_walls = unknown.reshape(layout.count, -1), unknown[walls.index]
        fixed, size = on_walls[rows.fixed].ravel(), unknown.max() + 1

        matrix = np.zeros((size, size), dtn.dtype)
        np.add.at(matrix, (on_leaves[:, :, None], on_leaves[:, None, :]), dtn[batches.of])
        matrix[on_walls, on_walls] += by_face(system, rows.robin)
        matrix[:, fixed] = 0
        matrix[fixed, fixed] = -1
        try:
            inverse = -np.linalg.inv(matrix)
        except np.linalg.LinAlgError:
            inverse = np.full((size, size), np.nan)
        from_data = data_factor(system).reshape(-1, 1) * inverse[on_walls.ravel()]
        inverse[fixed] = 0
        self.stored = []
        for built in (inverse[unknown.ravel()], from_data):
            self.stored.append(np.empty(built.shape, stored))
            target = in_precision(layout.backend, self.stored[-1], built.dtype)
            target[...] = built
            keep(target, self.stored[-1])
        self._from_flux, self._from_data = self.stored
        # Both sides of a face read one number, so that no rounding can part them.
        self.of_sides = unknown.ravel()
        self._shape = layout.count, on_leaves.shape[1]

    def flux(self, columns: int) -> Array:
        return np.empty((columns, *self._shape), self._from_flux.dtype)

    def solve(self, flux: Array, data: Array) -> Array:
        faces = np.dot(flux.reshape(len(flux), -1), self._from_flux)
        if data is not None and data.size:
            faces += np.dot(data.reshape(len(flux), -1), self._from_data)
        return faces.take(self.of_sides, 1).reshape(flux.shape)
