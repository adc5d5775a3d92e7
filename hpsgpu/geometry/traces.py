"""What can be measured on a leaf's faces. These matrices act on row vectors, on the host.

A leaf's points are of three sorts. With `n = p - 2`:

- the *interior*, `n^d` points in C order, where the equation holds;
- the *faces*, `2d` sides (x-, x+, y-, ...) of `n^(d-1)` points, which join leaves;
- the *rim*: corners, and in 3D edges. These take no part in a solve.

A *trace* is a linear map from interior and faces to the faces. Some use only the grid line that
ends at a point:

- `"value"`: `u` itself;
- `"normal"`: its outward derivative;
- `"regular"`: the line's last Chebyshev coefficient;
- `"reach"`: by how much the interior's extrapolation misses `u`.

The others use only faces. `j` counts the axes along a face:

- `"tangent j"`: the derivative along that axis;
- `"corner j"`: at either end of that axis, by how much two faces disagree on the rim between them.
"""

from __future__ import annotations

from functools import cache, lru_cache, reduce
from itertools import product

import numpy as np

from . import chebyshev

ALONG_LINES = ("value", "normal", "regular", "reach")


@cache
def sort_points(p: int, ndim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The positions `(ndim, count)` within a leaf of its interior, face and rim points."""
    positions = np.indices((p,) * ndim).reshape(ndim, -1)
    ends = (positions % (p - 1) == 0).sum(axis=0)
    sides = [(ends == 1) & (positions[a] == end) for a in range(ndim) for end in (0, p - 1)]
    faces = np.concatenate([positions[:, side] for side in sides], axis=1)
    return positions[:, ends == 0], faces, positions[:, ends > 1]


@cache
def places_in_box(p: int, ndim: int) -> np.ndarray:
    """For the interior and then the face points, their number among all `p^d` in C order."""
    return np.ravel_multi_index(tuple(np.hstack(sort_points(p, ndim)[:2])), (p,) * ndim)


def tangential_axis(normal: int, j: int) -> int:
    """The `j`-th axis along a face across the axis `normal`."""
    return j + (j >= normal)


def on_axis(matrix: np.ndarray, axis: int, ndim: int, n: int) -> np.ndarray:
    """The matrix that applies `matrix` along one of `ndim` axes of length `n`, to row vectors."""
    return np.asarray(reduce(np.kron, [matrix.T if a == axis else np.eye(n) for a in range(ndim)]))


@cache
def line_weights(p: int, trace: str) -> np.ndarray:
    """A trace of a grid line's `p` values, at its lower and upper end: `(2, p)`."""
    upper = np.eye(p)[-1]
    if trace == "normal":
        upper = chebyshev.derivatives(p)[0][-1]
    elif trace == "regular":
        upper = chebyshev.to_coefficients(chebyshev.points(p))[-1]
        upper = upper / upper[-1]
    elif trace == "reach":
        upper[1:-1] = -chebyshev.extrapolation(p)[1]
    return np.array([upper[::-1], upper])


@lru_cache(maxsize=16)
def from_interior(p: int, ndim: int, trace: str) -> np.ndarray:
    """The interior's part in a trace along lines, `(interior, faces)`."""
    weights = line_weights(p, trace)[:, 1:-1]
    sides = product(range(ndim), (0, 1))
    return np.hstack([on_axis(weights[[end]], axis, ndim, p - 2) for axis, end in sides])


@lru_cache(maxsize=16)
def from_faces(p: int, ndim: int, trace: str) -> np.ndarray:
    """The faces' part in a trace, `(faces, faces)`."""
    n = p - 2
    if trace in ALONG_LINES:
        pair = np.kron(line_weights(p, trace)[:, [0, -1]].T, np.eye(n ** (ndim - 1)))
        return np.kron(np.eye(ndim), pair)
    kind, j = trace.split()
    ends = chebyshev.extrapolation(p)
    if kind == "corner":
        at_ends = np.eye(n)[:, [0, -1]]
        return _across_rim(p, ndim, int(j), at_ends @ ends, -at_ends)
    # A line on a face ends on the rim, at the mean of the extrapolations from both faces that meet
    # there. The face's own extrapolation alone would give growing modes at a `Flux` wall.
    first = chebyshev.derivatives(p)[0][1:-1]
    halves = first[:, [0, -1]] / 2
    return _across_rim(p, ndim, int(j), first[:, 1:-1] + halves @ ends, halves)


def _across_rim(p: int, ndim: int, j: int, own: np.ndarray, beyond: np.ndarray) -> np.ndarray:
    """A map along the `j`-th axis of each face.

    Args:
        p: Points per axis.
        ndim: The number of axes.
        j: Which axis along the face.
        own: `(n, n)`, the weights of the face's own values on that line.
        beyond: `(n, 2)`, those of the adjoining faces' extrapolations to the line's two ends.
    """
    faces = sort_points(p, ndim)[1]
    ends, size = chebyshev.extrapolation(p), (p - 2) ** (ndim - 1)
    matrix = np.zeros((faces.shape[1], faces.shape[1]))
    for side in range(2 * ndim):
        a, end = divmod(side, 2)
        b = tangential_axis(a, j)
        here = slice(side * size, (side + 1) * size)
        matrix[here, here] = on_axis(own, j, ndim - 1, p - 2)
        for other in (0, 1):
            there = slice((2 * b + other) * size, (2 * b + other + 1) * size)
            source, target = faces[:, there, None] - 1, faces[:, None, here] - 1
            block = ends[end, source[a]] * beyond[target[b], other]
            for c in set(range(ndim)) - {a, b}:
                block = block * (source[c] == target[c])
            matrix[there, here] = block
    return matrix


@lru_cache(maxsize=8)
def rim_matrices(p: int, ndim: int) -> tuple[np.ndarray, np.ndarray]:
    """The parts of the interior and of the faces in the rim.

    They extrapolate the interior, then correct by what that misses on each face. The error is the
    product of the errors along each axis, so the rim is as accurate as the other points.
    """
    interior, faces, rim = sort_points(p, ndim)
    extend = np.eye(p)  # [from, to]: inner points reach the ends, the ends only themselves
    extend[1:-1, [0, -1]] = chebyshev.extrapolation(p).T

    def reach(sources: np.ndarray) -> np.ndarray:
        factors = (extend[np.ix_(s, t)] for s, t in zip(sources, rim, strict=True))
        return np.asarray(reduce(np.multiply, factors))

    # A rim point touches as many faces as it has coordinates at an end.
    touched = (rim % (p - 1) == 0).sum(axis=0)
    return reach(interior) * (1 - touched), reach(faces)
