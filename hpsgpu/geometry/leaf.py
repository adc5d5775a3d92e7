"""Calculus on the reference leaf [-1, 1]^d, on a backend. `traces` names the sorts of points."""

from collections.abc import Callable
from functools import lru_cache, partial
from itertools import product
from typing import Any

import numpy as np

from ..backend import Array, Backend, host
from . import chebyshev, traces

Pair = tuple[Array, Array]  # a matrix and its transpose


def _dealiasing(p: int, end: int, *, conserves: bool) -> np.ndarray:
    """The matrix `r e^T`: `e` extrapolates to one end, and `r` is a ripple with `e . r = 1`.

    The ripple that `conserves` is the smallest one whose integral is 0.
    """
    e, w = chebyshev.extrapolation(p)[end], chebyshev.inner_weights(p)
    ripple = e / w - 1 / 2 if conserves else 1 / e
    return np.pad(np.outer(ripple / (e @ ripple), e), 1)


# Matrices along one grid line, by name.
_MATRICES: dict[str, Callable[[int], np.ndarray]] = {
    "first": lambda p: chebyshev.derivatives(p)[0],
    "second": lambda p: chebyshev.derivatives(p)[1],
    "conservative": chebyshev.conservative_derivative,
    **{
        f"dealias {end} {conserves}": partial(_dealiasing, end=end, conserves=conserves)
        for end, conserves in product((0, 1), (False, True))
    },
    "extrapolation": chebyshev.extrapolation,
}


class Leaf:
    """Operations on arrays of one dtype, with `n = p - 2`.

    Arrays are `interior (..., n^d)`, `faces (..., 2d n^(d-1))`, a state with both, or
    `nodes (..., p^d)`. The nodes are all points in C order, so a derivative is one product.
    """

    def __init__(self, p: int, ndim: int, backend: Backend, dtype: Any) -> None:
        self.backend, self.p, self.ndim, self.n, self.dtype = backend, p, ndim, p - 2, dtype
        self._kept: dict[Any, Any] = {}

    def _upload(self, make: Any, *arguments: Any) -> Array:
        """`make(p, ndim, *arguments)` on the backend. It is uploaded only once."""
        key = make, *arguments
        if key not in self._kept:
            values = make(self.p, self.ndim, *arguments)
            dtype = self.dtype if values.dtype.kind == "f" else None
            self._kept[key] = self.backend.asarray(values, dtype)
        return self._kept[key]

    def _pair(self, matrix: np.ndarray) -> Pair:
        """A matrix and its transpose, on the backend."""
        return self.backend.asarray(matrix, self.dtype), self.backend.asarray(matrix.T, self.dtype)

    def inner_rows(self, name: str, scale: float) -> Pair:
        """A named matrix times `scale`, from a grid line to its inner points, for `gradient`."""
        return self._pair(scale * _MATRICES[name](self.p)[1:-1])

    def _along(self, name: str, cubes: Array, axis: int) -> Array:
        """Apply a named matrix along one axis of `cubes (count, points, points, ...)`."""
        if name not in self._kept:
            if name in _MATRICES:
                self._kept[name] = self._pair(_MATRICES[name](self.p))
            else:
                self._kept[name] = self._pair(traces.line_weights(self.p, name.split()[1])[:, 1:-1])
        matrices = self._kept[name]
        shape = (*cubes.shape[: 1 + axis], len(matrices[0]), *cubes.shape[2 + axis :])
        out = self.backend.empty(shape, cubes.dtype)
        return self.backend.along_leaves(matrices, self.backend.asarray(cubes), 1 + axis, out)

    def nodes(self, x: Array) -> Array:
        """A state at the nodes. A corner repeats its nearest face point, so it stays in range."""
        return self.backend.take(x, self._upload(traces.nearest_points), -1)

    def nodes_with_corners(self, x: Array, faces: Array) -> Array:
        """The same for derivatives along the faces, which need true values at the corners."""
        corners = self.backend.times(faces, self._upload(traces.mean_corners))
        every = self.backend.xp.concat([x, corners], axis=-1)
        return self.backend.take(every, self._upload(traces.node_order), -1)

    def along(self, name: str, nodes: Array, axis: int) -> Array:
        """Apply a square matrix, such as the `"first"` derivative, along one axis."""
        cubes = nodes.reshape(-1, *(self.p,) * self.ndim)
        return self._along(name, cubes, axis).reshape(nodes.shape)

    def interior(self, nodes: Array) -> Array:
        """The interior points among the nodes."""
        return self.backend.take(self.backend.asarray(nodes), self._upload(_interior_nodes), -1)

    def ends(self, nodes: Array, axis: int) -> Array:
        """The points of the two sides across `axis` among the nodes."""
        return self.backend.take(nodes, self._upload(_end_nodes, axis), -1)

    def gradient(self, interior: Array, faces: Array, jobs: list[tuple[int, Pair, Array]]) -> None:
        """For each job `(axis, matrices, out)`, apply an `(n, p)` matrix along the grid lines."""
        cubes = self._cubes(interior)
        ends = faces.reshape(len(cubes), self.ndim, 2, -1)

        def work(_: slice, part: slice) -> None:
            for axis, matrices, out in jobs:
                target = self._cubes(out)[part]
                self.backend.along_lines(matrices, cubes[part], ends[part, axis], 1 + axis, target)

        self.backend.in_blocks(work, cubes[None])

    def trace(self, interior: Array, faces: Array, name: str) -> Array:
        """A trace; see `traces`."""
        values = self.trace_of_faces(faces, name)
        if traces.uses_interior(name):
            values += self.trace_of_interior(interior, name)
        return values

    def trace_of_interior(self, interior: Array, name: str, out: Array = None) -> Array:
        """A trace along lines, if the faces are zero."""
        if self.ndim < 3:  # one dense product is quicker than several thin ones
            return self.backend.times(interior, self._upload(traces.from_interior, name), out)
        return self._at_ends(f"trace {name}", interior, out)

    def trace_of_faces(self, faces: Array, name: str) -> Array:
        """A trace, if the interior is zero."""
        if name == "value":
            return faces
        if name in traces.ALONG_LINES and self.ndim == 3:
            across, own = map(float, traces.line_weights(self.p, name)[1, [0, -1]])
            pairs = faces.reshape(-1, 2, self.n**2)
            return (own * pairs + across * pairs[:, ::-1]).reshape(faces.shape)
        return self.backend.times(faces, self.faces_matrix(name))

    def faces_matrix(self, name: str) -> Array:
        """The matrix of `trace_of_faces`."""
        return self._upload(traces.from_faces, name)

    def extrapolated(self, interior: Array) -> Array:
        """Face values from the interior alone."""
        return self._at_ends("extrapolation", interior)

    def corners(self, interior: Array, faces: Array) -> Array:
        """The corner values, for output."""
        if self.ndim == 1:
            return self.backend.empty((*interior.shape[:-1], 0), self.dtype)
        corners = self.backend.times(interior, self._upload(traces.output_corners, 0))
        return self.backend.times(faces, self._upload(traces.output_corners, 1), corners, add=True)

    def last_coefficients(self, interior: Array, faces: Array = None) -> Array:
        """`chebyshev.last_coefficients` of each grid line, as `(axes, 4, lines, ...)`.

        The leaves come last. A product or a maximum is slow over the few points of each.
        """
        backend, ndim, lead = self.backend, self.ndim, interior.shape[:-1]
        points, across = self.n if faces is None else self.p, (self.n,) * (ndim - 1)
        cubes = backend.asarray(interior.reshape(-1, self.n**ndim).T).reshape(self.n, *across, -1)
        lines = backend.empty((points, *cubes.shape[1:]), interior.dtype)
        last = backend.empty((ndim, 1, 4, lines[0].size), interior.dtype)
        inner, matrix = lines if faces is None else lines[1:-1], self._upload(_tail, points)
        if faces is not None:
            ends = faces.reshape(-1, faces.shape[-1]).T.reshape(ndim, 2, *across, -1)
        for axis in range(ndim):
            inner[...] = cubes.transpose(axis, *(a for a in range(ndim + 1) if a != axis))
            if faces is not None:
                lines[:: points - 1] = ends[axis]
            backend.transform(matrix, lines.reshape(1, points, -1), last[axis])
        return last.reshape(ndim, 4, -1, *lead)

    def tail(self, interior: Array, faces: Array = None) -> Array:
        """The size of the last two coefficients of each leaf, along its worst grid line."""
        return self.backend.largest(self.last_coefficients(interior, faces)[:, 2:], (0, 1, 2))

    def _at_ends(self, name: str, interior: Array, out: Array = None) -> Array:
        """A named `(2, n)` matrix on each grid line, as faces."""
        cubes, size = self._cubes(interior), self.n ** (self.ndim - 1)
        if out is None:
            out = self.backend.empty((*interior.shape[:-1], 2 * self.ndim * size), self.dtype)
        by_axis = out.reshape(len(cubes), self.ndim, 2, *(self.n,) * (self.ndim - 1))
        for axis in range(self.ndim):
            by_axis[:, axis] = self.backend.xp.moveaxis(self._along(name, cubes, axis), 1 + axis, 1)
        return out

    def _cubes(self, interior: Array) -> Array:
        return interior.reshape(-1, *(self.n,) * self.ndim)


@lru_cache(maxsize=16)
def host_leaf(p: int, ndim: int, dtype: np.dtype) -> Leaf:
    """The reference leaf on the host."""
    return Leaf(p, ndim, host(), dtype)


def _tail(p: int, _: int, points: int) -> np.ndarray:
    line = chebyshev.points(p)
    return chebyshev.last_coefficients(line if points == p else line[1:-1])


def _interior_nodes(p: int, ndim: int) -> np.ndarray:
    return traces.node_numbers(p, ndim)[: (p - 2) ** ndim]


def _end_nodes(p: int, ndim: int, axis: int) -> np.ndarray:
    return np.asarray(traces.node_numbers(p, ndim)[(p - 2) ** ndim :].reshape(ndim, -1)[axis])
