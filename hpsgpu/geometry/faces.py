"""Between the sides of leaves and the faces that they share, on this rank and across ranks."""

from functools import partial

import numpy as np

from ..backend import Array, Step, to_host
from .layout import Layout


class SideMap:
    """Applies the matrices of a layout's `SideMatrices` in place. Most layouts have none."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._uploaded: dict[tuple[str, np.dtype], Array] = {}
        if layout.side_matrices:
            self._sides = layout.backend.asarray(layout.side_matrices.sides)

    def __call__(self, name: str, values: Array) -> Array:
        """Apply `"to_side"` or `"to_face"` to contiguous `values (..., leaves, points)`."""
        layout, backend = self._layout, self._layout.backend
        if not layout.side_matrices:
            return values
        if (name, values.dtype) not in self._uploaded:
            matrices = getattr(layout.side_matrices, name.removesuffix(".T"))
            matrices = matrices.mT if name.endswith(".T") else matrices
            self._uploaded[name, values.dtype] = backend.asarray(matrices, values.dtype)
        by_side = values.reshape(-1, layout.faces.size, values.shape[-1] // layout.sides)
        given = backend.take(backend.asarray(by_side.swapaxes(0, 1)), self._sides)
        rows = given.reshape(len(given), -1, layout.face_size)
        found = backend.empty(rows.shape, rows.dtype)
        backend.apply(rows, self._uploaded[name, values.dtype], found)
        by_side[:, self._sides] = found.reshape(given.shape).swapaxes(0, 1)
        return values

    def plan(self, name: str, values: Array) -> list[Step]:
        """The same as steps, for values that may be strided."""
        return [partial(self._in_place, name, values)] * bool(self._layout.side_matrices)

    def _in_place(self, name: str, values: Array) -> None:
        values[...] = self(name, self._layout.backend.asarray(values))

    def operators(self, dtn: Array) -> Array:
        """From operators between the sides of each leaf to operators between its faces."""
        as_array = self._layout.backend.asarray
        columns = self("to_face", as_array(dtn.transpose(1, 0, 2)))
        return as_array(self("to_side.T", as_array(columns.transpose(2, 1, 0))).transpose(1, 2, 0))


class SharedFaces:
    """The distinct faces of this rank. Values on them are `(columns, faces, face_size)`.

    Attributes:
        numbers: Their numbers in `Layout.faces`.
        sides: `(most, faces)`, the sides that touch each face, padded with -1.
        of_side: The face of each side.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout, self._map, numbers = layout, SideMap(layout), layout.faces.ravel()
        self.numbers, self.sides = tabulate(numbers, np.arange(numbers.size))
        self.of_side = np.searchsorted(self.numbers, numbers)
        upload, is_inner = layout.backend.asarray, layout.walls.ravel() < 0
        self._borders = [
            (rank, upload(np.searchsorted(self.numbers, shared)))
            for rank, theirs in enumerate(layout.ranks.everyone(self.numbers))
            if rank != layout.ranks.rank
            and (shared := np.intersect1d(self.numbers, theirs, assume_unique=True)).size
        ]
        self._sides, self._of_side = upload(np.maximum(self.sides, 0)), upload(self.of_side)
        self._present = upload(self.sides[..., None] >= 0)
        self._shares = upload(np.where(is_inner, 0.5, 1).repeat(layout.face_size), np.float32)

    def across_ranks(self, own: Array) -> Array:
        """Add in place what other ranks have on the same faces."""
        backend, ranks = self._layout.backend, self._layout.ranks
        for rank, faces in self._borders:
            ranks.send(to_host(backend.take(own, faces, -2)), rank)
        for rank, faces in self._borders:
            own[..., faces, :] += backend.asarray(ranks.receive(rank))
        return own

    def total(self, flux: Array, factor: Array = None) -> Array:
        """On each face, the sum of this rank's `flux (..., leaves, faces_size)`. It may change."""
        backend, shape = self._layout.backend, (-1, len(self.of_side), self._layout.face_size)
        terms = backend.take(self._map("to_face", flux).reshape(shape), self._sides, 1)
        terms *= self._present if factor is None else factor
        return backend.xp.sum(terms, axis=1)

    def by_leaf(self, values: Array) -> Array:
        """From values on the faces to `(columns, leaves, faces_size)`."""
        copies = self._layout.backend.take(values, self._of_side, 1)
        return self._map("to_side", copies.reshape(len(values), self._layout.count, -1))

    def net(self, flux: Array) -> Array:
        """`flux (..., leaves, faces_size)`, with the sum on each face shared out equally."""
        given = flux.copy() if self._layout.side_matrices else flux
        net = self.by_leaf(self.across_ranks(self.total(given)))
        net *= self._shares.reshape(net.shape[1:])
        return net.reshape(flux.shape)


def tabulate(keys: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct `keys`, and a table with the `values` of each in a column, padded with -1."""
    order = keys.argsort(kind="stable")
    keys = keys[order]
    row = np.arange(len(keys)) - keys.searchsorted(keys)
    distinct = keys[row == 0]
    table = np.full((1 + row.max(initial=0), len(distinct)), -1, np.intp)
    table[row, distinct.searchsorted(keys)] = values[order]
    return distinct, table
