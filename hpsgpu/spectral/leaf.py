"""Calculus on the reference leaf [-1, 1]^d.

A leaf's points are of three sorts. With `n = p - 2`:

- the *interior*, `n^d` points in C order, where the equation holds;
- the *faces*, `2d` sides (x-, x+, y-, ...) of `n^(d-1)` points, which join leaves;
- the *rim*: corners, and in 3D edges. These take no part in a solve.
"""

from __future__ import annotations

from functools import reduce
from itertools import product
from typing import Any

import numpy as np

from ..backend import Array, Backend
from . import chebyshev


def sort_points(p: int, ndim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The positions `(ndim, count)` within a leaf of its interior, face and rim points."""
    positions = np.indices((p,) * ndim).reshape(ndim, -1)
    ends = (positions % (p - 1) == 0).sum(axis=0)
    sides = [(ends == 1) & (positions[a] == end) for a in range(ndim) for end in (0, p - 1)]
    faces = np.concatenate([positions[:, side] for side in sides], axis=1)
    return positions[:, ends == 0], faces, positions[:, ends > 1]


def along(matrix: np.ndarray, axis: int, ndim: int, n: int) -> np.ndarray:
    """The matrix that applies `matrix` along one of `ndim` axes of length `n`, to row vectors."""
    return np.asarray(reduce(np.kron, [matrix.T if a == axis else np.eye(n) for a in range(ndim)]))


class Leaf:
    """Derivatives of arrays `interior (..., n^d)` and `faces (..., 2d n^(d-1))` of one dtype."""

    def __init__(self, p: int, ndim: int, backend: Backend, dtype: Any) -> None:
        self.backend, self.ndim, self.n = backend, ndim, p - 2
        n = self.n
        first = chebyshev.differentiation(chebyshev.points(p))
        second = chebyshev.without_constants(first @ first)
        ends = chebyshev.extrapolation(p)
        outward = np.array([-first[0], first[-1]])

        def upload(matrix: np.ndarray) -> Array:
            return backend.asarray(matrix, dtype)

        self._first = upload(first[1:-1]), upload(first[1:-1].T)
        self._second = upload(second[1:-1]), upload(second[1:-1].T)
        self._ends = upload(ends), upload(ends.T)
        self._tails = [
            (upload(rows), upload(rows.T))
            for rows in map(_last_coefficients, (chebyshev.points(p), chebyshev.points(p)[1:-1]))
        ]
        sides = [(axis, end) for axis in range(ndim) for end in (0, 1)]
        # The outward derivative is interior @ normal + own * this face + across * the opposite one.
        self.normal = upload(np.hstack([along(outward[[e], 1:-1], a, ndim, n) for a, e in sides]))
        self.own, self.across = float(outward[1, -1]), float(outward[1, 0])
        pair = np.kron(outward[:, [0, -1]], np.eye(n ** (ndim - 1)))
        self.normal_of_faces = upload(np.kron(np.eye(ndim), pair))

    def derivative(
        self, interior: Array, faces: Array, axes: tuple[int, ...], out: Array = None
    ) -> Array:
        """The derivative along `axes` (none, one or two, ascending) at the interior points."""
        if not axes:
            return interior
        out = self.backend.empty(interior.shape, interior.dtype) if out is None else out
        box, result = (a.reshape(-1, *(self.n,) * self.ndim) for a in (interior, out))
        faces = faces.reshape(len(box), -1)

        def work(_: slice, part: slice) -> None:
            self._differentiate(box[part], faces[part], axes, result[part])

        self.backend.in_blocks(work, box[None])
        return out

    def _differentiate(self, box: Array, faces: Array, axes: tuple[int, ...], out: Array) -> None:
        a, b = axes[0], axes[-1]
        lines = self._between(box, self._sides(faces, a), a)
        if a != b:
            # A mixed derivative needs corners: the mean of the extrapolations from both faces.
            low, high = self._sides(faces, b)
            reached = [self._along(self._ends, side, b) for side in self._sides(faces, a)]
            from_a = self.backend.xp.concat(reached, axis=1 + a)
            from_b = self._along(self._ends, self.backend.xp.concat([low, high], axis=1 + b), a)
            corners = _halves((from_a + from_b) / 2, b)
            caps = [
                self._between(s, _halves(c, a), a)
                for s, c in zip((low, high), corners, strict=True)
            ]
            lines = self._along(self._first, self._between(lines, caps, b), b)
        self.backend.along(self._second if axes == (a, a) else self._first, lines, 1 + a, out)

    def extrapolated(self, interior: Array) -> Array:
        """Face values from the interior alone."""
        box = interior.reshape(-1, *(self.n,) * self.ndim)
        sides = [s for a in range(self.ndim) for s in _halves(self._along(self._ends, box, a), a)]
        return self.backend.xp.concat([s.reshape(*interior.shape[:-1], -1) for s in sides], axis=-1)

    def tail(self, interior: Array, faces: Array = None) -> Array:
        """The size of the last Chebyshev coefficients of each leaf, along its worst grid line."""
        xp, box = self.backend.xp, interior.reshape(-1, *(self.n,) * self.ndim)
        sizes = []
        for axis in range(self.ndim):
            lines = box if faces is None else self._between(box, self._sides(faces, axis), axis)
            last = self._along(self._tails[faces is None], lines, axis)
            sizes.append(xp.max(xp.abs(last).reshape(*interior.shape[:-1], -1), axis=-1))
        return reduce(xp.maximum, sizes)

    def _sides(self, faces: Array, axis: int) -> list[Array]:
        """The two faces across `axis`, shaped as layers of the interior."""
        shape = [1 if a == axis else self.n for a in range(self.ndim)]
        sides = faces.reshape(-1, 2 * self.ndim, *shape)
        return [sides[:, 2 * axis], sides[:, 2 * axis + 1]]

    def _between(self, box: Array, caps: list[Array], axis: int) -> Array:
        return self.backend.xp.concat([caps[0], box, caps[1]], axis=1 + axis)

    def _along(self, matrices: tuple[Array, Array], box: Array, axis: int) -> Array:
        shape = (*box.shape[: 1 + axis], len(matrices[0]), *box.shape[2 + axis :])
        return self.backend.along(matrices, box, 1 + axis, self.backend.empty(shape, box.dtype))


def _last_coefficients(nodes: np.ndarray) -> np.ndarray:
    """The last two, as symmetry can hide one. Those up to degree 2 are content, never a tail."""
    rows = chebyshev.to_coefficients(nodes)[3:][-2:]
    return rows if len(rows) else np.zeros((1, len(nodes)))


def _halves(pair: Array, axis: int) -> list[Array]:
    before = (slice(None),) * (1 + axis)
    return [pair[(*before, slice(0, 1))], pair[(*before, slice(1, 2))]]


def tangent_matrices(p: int, ndim: int) -> list[np.ndarray]:
    """For each axis along a face, the matrix that takes `faces` to their derivative along it.

    A line on a face ends on the rim, at the mean of the extrapolations from both faces that meet
    there. The face's own extrapolation alone would give growing modes at a `Flux` wall.
    """
    _, faces, _ = sort_points(p, ndim)
    n, f = p - 2, (p - 2) ** (ndim - 1)
    first, ends = chebyshev.differentiation(chebyshev.points(p))[1:-1], chebyshev.extrapolation(p)
    matrices = np.zeros((ndim - 1, faces.shape[1], faces.shape[1]))
    for side, j in product(range(2 * ndim), range(ndim - 1)):
        (a, end), here = divmod(side, 2), slice(side * f, (side + 1) * f)
        b = j + (j >= a)
        matrices[j, here, here] = along(
            first[:, 1:-1] + first[:, [0, -1]] @ ends / 2, j, ndim - 1, n
        )
        for other in (0, 1):
            there = slice((2 * b + other) * f, (2 * b + other + 1) * f)
            source, target = faces[:, there, None] - 1, faces[:, None, here] - 1
            block = ends[end, source[a]] * first[target[b], -other] / 2
            for c in set(range(ndim)) - {a, b}:
                block = block * (source[c] == target[c])
            matrices[j, there, here] = block
    return list(matrices)


def rim_matrix(p: int, ndim: int) -> np.ndarray:
    """`[interior, faces] @` this gives the rim.

    It extrapolates the interior, then corrects by what that misses on each face. The error is the
    product of the errors along each axis, so the rim is as accurate as the other points.
    """
    interior, faces, rim = sort_points(p, ndim)
    ends = chebyshev.extrapolation(p)
    extend = np.zeros((p, p))  # [from, to]: inner points reach the ends, the ends only themselves
    extend[1:-1, [0, -1]] = ends.T
    extend += np.eye(p)

    def reach(sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
        factors = (extend[np.ix_(s, t)] for s, t in zip(sources, targets, strict=True))
        return np.asarray(reduce(np.multiply, factors))

    # A rim point touches as many faces as it has coordinates at an end.
    touched = (rim % (p - 1) == 0).sum(axis=0)
    return np.vstack([reach(interior, rim) * (1 - touched), reach(faces, rim)])
