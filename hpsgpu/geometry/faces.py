"""Between the sides of leaves and the faces that they share, on this rank and across ranks."""

from functools import cached_property

import numpy as np

from ..backend import Array, run, to_host
from ..backend.kernels import Chain, Gather, Kernel, Scatter, Sum, Term, copy, view
from . import chebyshev
from .layout import Layout


class SideMap:
    """Applies the matrices of a layout's `SideMatrices` in place. Most layouts have none."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._uploaded: dict[tuple[str, np.dtype], Array] = {}
        if layout.side_matrices:
            self._sides = layout.backend.asarray(layout.side_matrices.sides)

    def _matrices(self, name: str, dtype: np.dtype) -> Array:
        if (name, dtype) not in self._uploaded:
            matrices = getattr(self._layout.side_matrices, name)
            self._uploaded[name, dtype] = self._layout.backend.asarray(matrices.copy(), dtype)
        return self._uploaded[name, dtype]

    def make_monotone(self, is_monotone: np.ndarray) -> None:
        """Change the matrices of the sides `(leaves, sides)` with this flag, and restore the rest.

        Interpolation would swing beside a front. So each point of such a side takes the value of
        the face's cell that it lies in, and returns its flux to that cell.
        """
        if not (given := self._layout.side_matrices):
            return
        flags = (is_monotone & ~self._layout.may_jump).ravel()[given.sides, None, None]
        for name, nearest in zip(("to_side", "to_face"), self._nearest, strict=True):
            found = self._layout.backend.asarray(np.where(flags, nearest, getattr(given, name)))
            self._matrices(name, found.dtype)[...] = found

    @cached_property
    def _nearest(self) -> tuple[np.ndarray, np.ndarray]:
        layout, given = self._layout, self._layout.side_matrices
        assert given
        widths, line = chebyshev.inner_weights(layout.p), chebyshev.points(layout.p)[1:-1]
        index = np.indices((len(line),) * (layout.ndim - 1)).reshape(layout.ndim - 1, -1)
        along = (widths.cumsum()[:-1] - 1).searchsorted(line[index] @ given.to_side)
        cells = np.ravel_multi_index(tuple(along.swapaxes(0, 1)), (len(line),) * len(index))
        is_in, weights = cells[..., None] == np.arange(layout.face_size), widths[index].prod(axis=0)
        return 1.0 * is_in.mT, is_in * (given.to_face @ weights)[..., None] / weights

    def __call__(self, name: str, values: Array) -> Array:
        """Apply `"to_side"` or `"to_face"` to contiguous `values (..., leaves, points)`."""
        if self._layout.side_matrices:
            run(self._layout.backend, *self.plan(name, view(values, -1, *values.shape[-2:])))
        return values

    def plan(self, name: str, values: Array) -> list[Kernel]:
        """The same as kernels, for `values (columns, leaves, points)` that may be strided."""
        layout = self._layout
        if not layout.side_matrices:
            return []
        by_side = view(values, *values.shape[:2], layout.sides, -1)
        gaps = by_side.strides[1] // by_side.strides[2] - layout.sides
        if by_side.strides[1] % by_side.strides[2] or gaps:  # the sides do not follow one another
            own = layout.backend.empty(values.shape, values.dtype)
            return [copy(values, own), *self.plan(name, own), copy(own, values)]
        table = view(by_side, len(values), 1, layout.faces.size, -1)
        given, found = layout.backend.empty(
            (2, len(values), len(self._sides), 1, table.shape[-1]), values.dtype
        )
        rows, out = (each.reshape(*each.shape[:2], -1, layout.face_size) for each in (given, found))
        product = Sum([Term(rows, matrix=self._matrices(name, values.dtype))], out)
        sides = self._sides[:, None]
        return [
            Chain(
                [Gather(table, sides, given), product, Scatter(found, sides, table)], [given, found]
            )
        ]

    def plan_operators(self, dtn: Array) -> list[Kernel]:
        """From operators between the sides of each leaf to operators between its faces."""
        layout, size, width = self._layout, dtn.shape[1], self._layout.face_size
        table = dtn.reshape(1, 1, layout.faces.size, -1)
        given, found = layout.backend.empty((2, 1, len(self._sides), 1, table.shape[-1]), dtn.dtype)
        rows, out = (each.reshape(1, len(self._sides), -1, width, size) for each in (given, found))
        product = Sum([Term(rows, matrix=self._matrices("to_side", dtn.dtype).mT, axis=-2)], out)
        sides = self._sides[:, None]
        of_rows = Chain(
            [Gather(table, sides, given), product, Scatter(found, sides, table)], [given, found]
        )
        return [of_rows, *self.plan("to_face", dtn.transpose(1, 0, 2))]


class SharedFaces:
    """The distinct faces of this rank. Values on them are `(columns, faces, face_size)`.

    Attributes:
        numbers: Their numbers in `Layout.faces`.
        sides: `(most, faces)`, the sides that touch each face, padded with -1.
        of_side: The face of each side.
        map: What takes values between the two.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout, self.map, numbers = layout, SideMap(layout), layout.faces.ravel()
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
        terms = backend.take(self.map("to_face", flux).reshape(shape), self._sides, 1)
        terms *= self._present if factor is None else factor
        return backend.xp.sum(terms, axis=1)

    def by_leaf(self, values: Array) -> Array:
        """From values on the faces to `(columns, leaves, faces_size)`."""
        copies = self._layout.backend.take(values, self._of_side, 1)
        return self.map("to_side", copies.reshape(len(values), self._layout.count, -1))

    def conformed(self, values: Array) -> Array:
        """`values (columns, leaves, faces_size)`, with each side's taken from its face anew.

        Those that may jump stay as they are.
        """
        layout, given = self._layout, values.copy() if self._layout.contacts else values
        found = self.by_leaf(self.across_ranks(self.total(given, self._of_plain_sides)))
        if not layout.contacts:
            return found
        may_jump = layout.backend.asarray(layout.may_jump.repeat(layout.face_size, 1))
        return layout.backend.xp.where(may_jump, values, found)

    @cached_property
    def _of_plain_sides(self) -> Array:
        """The factors for `total` that give the mean of the sides which have no matrix."""
        layout, given = self._layout, self._layout.side_matrices
        is_plain = (self.sides >= 0) & ~np.isin(self.sides, given.sides if given else [])
        is_plain &= ~layout.may_jump.ravel()[self.sides]
        is_plain = layout.backend.asarray(is_plain[..., None] + np.zeros(layout.face_size))
        return is_plain / self.across_ranks(is_plain.sum(axis=0))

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
