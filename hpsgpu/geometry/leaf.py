"""Calculus on the reference leaf [-1, 1]^d, on a backend. `traces` explains its sorts of points."""

from __future__ import annotations

from functools import lru_cache, reduce
from typing import Any

import numpy as np

from ..backend import Array, Backend, host
from . import chebyshev, traces

Pair = tuple[Array, Array]  # a matrix and its transpose


class Leaf:
    """Derivatives of arrays `interior (..., n^d)` and `faces (..., 2d n^(d-1))` of one dtype."""

    def __init__(self, p: int, ndim: int, backend: Backend, dtype: Any) -> None:
        self.backend, self.p, self.ndim, self.n, self.dtype = backend, p, ndim, p - 2, dtype
        first, second = chebyshev.derivatives(p)
        nodes = chebyshev.points(p)
        self._first, self._second = self._pair(first[1:-1]), self._pair(second[1:-1])
        self._ends = self._pair(chebyshev.extrapolation(p))
        self._last_of_all = self._pair(chebyshev.last_coefficients(nodes))
        self._last_of_inner = self._pair(chebyshev.last_coefficients(nodes[1:-1]))
        self._of_interior: dict[str, Any] = {}
        self._of_faces: dict[str, Array] = {}
        self._rim: list[Array] = []

    def _pair(self, matrix: np.ndarray) -> Pair:
        return self.backend.asarray(matrix, self.dtype), self.backend.asarray(matrix.T, self.dtype)

    def derivative(
        self, interior: Array, faces: Array, axes: tuple[int, ...], out: Array = None
    ) -> Array:
        """The derivative along `axes` (none, one or two, ascending) at the interior points."""
        if not axes:
            return interior
        out = self.backend.empty(interior.shape, interior.dtype) if out is None else out
        box, result = self._boxed(interior), self._boxed(out)
        faces = faces.reshape(len(box), -1)

        def work(_: slice, part: slice) -> None:
            self._differentiate(box[part], faces[part], axes, result[part])

        self.backend.in_blocks(work, box[None])
        return out

    def first_derivative(self, scale: float) -> Pair:
        """The matrix along a line, times `scale`, for `gradient`."""
        return self._pair(scale * chebyshev.derivatives(self.p)[0][1:-1])

    def gradient(self, interior: Array, faces: Array, jobs: list[tuple[int, Pair, Array]]) -> None:
        """For each job `(axis, first_derivative, out)`, write that derivative to `out`."""
        box = self._boxed(interior)
        faces = faces.reshape(len(box), -1)

        def work(_: slice, part: slice) -> None:
            for axis, matrices, out in jobs:
                self._along_lines(matrices, box[part], faces[part], axis, self._boxed(out)[part])

        self.backend.in_blocks(work, box[None])

    def _differentiate(self, box: Array, faces: Array, axes: tuple[int, ...], out: Array) -> None:
        a, b = axes[0], axes[-1]
        if a == b:
            self._along_lines(self._second if len(axes) == 2 else self._first, box, faces, a, out)
        else:
            lines = self._between(box, self._sides(faces, a), a)
            # A mixed derivative needs corners: the mean of the extrapolations from both faces.
            concat, sides = self.backend.xp.concat, self._sides(faces, b)
            from_a = concat(
                [self._along(self._ends, s, b) for s in self._sides(faces, a)], axis=1 + a
            )
            from_b = self._along(self._ends, concat(sides, axis=1 + b), a)
            corners = _halves((from_a + from_b) / 2, b)
            caps = [self._between(s, _halves(c, a), a) for s, c in zip(sides, corners, strict=True)]
            lines = self._along(self._first, self._between(lines, caps, b), b)
            self.backend.along(self._first, lines, 1 + a, out)

    def _along_lines(self, matrices: Pair, box: Array, faces: Array, axis: int, out: Array) -> None:
        ends = faces.reshape(len(box), self.ndim, 2, -1)[:, axis]
        self.backend.along_lines(matrices, box, ends, 1 + axis, out)

    def flow(self, interior: Array, faces: Array, factor: Array, axis: int, order: int) -> Array:
        """`d(factor * d^order u)` along `axis`, with `factor (leaves, interior + faces)`."""
        m, leaves = interior.shape[-1], interior.shape[-2]
        lines = self.lines(interior, faces, axis)
        if order:
            lines = self._along(self._pair(chebyshev.derivatives(self.p)[0]), lines, axis)
        weights = self.lines(factor[:, :m], factor[:, m:], axis)
        weighted = lines.reshape(-1, leaves, *lines.shape[1:]) * weights
        return self._along(self._first, weighted.reshape(lines.shape), axis).reshape(interior.shape)

    def lines(self, interior: Array, faces: Array, axis: int) -> Array:
        """The grid lines along `axis`: `(leaves, n, ..., p, ..., n)`."""
        return self._between(self._boxed(interior), self._sides(faces, axis), axis)

    def trace_of_interior(self, interior: Array, trace: str, out: Array = None) -> Array:
        """A trace along lines, if the faces are zero."""
        if trace not in self._of_interior:
            if self.ndim < 3:  # one dense product is quicker than several thin ones
                dense = traces.from_interior(self.p, self.ndim, trace)
                self._of_interior[trace] = self.backend.asarray(dense, self.dtype)
            else:
                self._of_interior[trace] = self._pair(traces.line_weights(self.p, trace)[:, 1:-1])
        if self.ndim < 3:
            return self.backend.times(interior, self._of_interior[trace], out)
        return self._at_ends(self._of_interior[trace], interior, out)

    def trace_of_faces(self, faces: Array, trace: str) -> Array:
        """A trace, if the interior is zero."""
        if trace == "value":
            return faces
        if trace in traces.ALONG_LINES and self.ndim == 3:
            across, own = map(float, traces.line_weights(self.p, trace)[1, [0, -1]])
            pairs = faces.reshape(-1, 2, self.n**2)
            return (own * pairs + across * pairs[:, ::-1]).reshape(faces.shape)
        return self.backend.times(faces, self.faces_matrix(trace))

    def faces_matrix(self, trace: str) -> Array:
        """The matrix of `trace_of_faces`."""
        if trace not in self._of_faces:
            matrix = traces.from_faces(self.p, self.ndim, trace)
            self._of_faces[trace] = self.backend.asarray(matrix, self.dtype)
        return self._of_faces[trace]

    def extrapolated(self, interior: Array) -> Array:
        """Face values from the interior alone."""
        return self._at_ends(self._ends, interior)

    def rim(self, interior: Array, faces: Array) -> Array:
        """The values on the rim."""
        if self.ndim == 1:
            return self.backend.empty((*interior.shape[:-1], 0), self.dtype)
        if not self._rim:
            matrices = traces.rim_matrices(self.p, self.ndim)
            self._rim = [self.backend.asarray(matrix, self.dtype) for matrix in matrices]
        rim = self.backend.times(interior, self._rim[0])
        return self.backend.times(faces, self._rim[1], rim, add=True)

    def tail(self, interior: Array, faces: Array = None) -> Array:
        """The size of the last Chebyshev coefficients of each leaf, along its worst grid line."""
        sizes = []
        for axis in range(self.ndim):
            if faces is None:
                last = self._along(self._last_of_inner, self._boxed(interior), axis)
            else:
                last = self._along(self._last_of_all, self.lines(interior, faces, axis), axis)
            sizes.append(self.backend.largest(last.reshape(*interior.shape[:-1], -1), -1))
        return reduce(self.backend.xp.maximum, sizes)

    def _at_ends(self, weights: Pair, interior: Array, out: Array = None) -> Array:
        """Two rows of `weights` on each grid line, as faces."""
        box, size = self._boxed(interior), self.n ** (self.ndim - 1)
        if out is None:
            out = self.backend.empty((*interior.shape[:-1], 2 * self.ndim * size), self.dtype)
        by_axis = out.reshape(len(box), self.ndim, 2, *(self.n,) * (self.ndim - 1))
        for axis in range(self.ndim):
            by_axis[:, axis] = self.backend.xp.moveaxis(
                self._along(weights, box, axis), 1 + axis, 1
            )
        return out

    def _boxed(self, interior: Array) -> Array:
        return interior.reshape(-1, *(self.n,) * self.ndim)

    def _sides(self, faces: Array, axis: int) -> list[Array]:
        """The two faces across `axis`, shaped as layers of the interior."""
        shape = [1 if a == axis else self.n for a in range(self.ndim)]
        sides = faces.reshape(-1, 2 * self.ndim, *shape)
        return [sides[:, 2 * axis], sides[:, 2 * axis + 1]]

    def _between(self, box: Array, caps: list[Array], axis: int) -> Array:
        return self.backend.xp.concat([caps[0], box, caps[1]], axis=1 + axis)

    def _along(self, matrices: Pair, box: Array, axis: int) -> Array:
        shape = (*box.shape[: 1 + axis], len(matrices[0]), *box.shape[2 + axis :])
        box = self.backend.asarray(box)
        return self.backend.along(matrices, box, 1 + axis, self.backend.empty(shape, box.dtype))


@lru_cache(maxsize=16)
def host_leaf(p: int, ndim: int, dtype: np.dtype) -> Leaf:
    """The reference leaf on the host."""
    return Leaf(p, ndim, host(), dtype)


def _halves(pair: Array, axis: int) -> list[Array]:
    before = (slice(None),) * (1 + axis)
    return [pair[(*before, slice(0, 1))], pair[(*before, slice(1, 2))]]
