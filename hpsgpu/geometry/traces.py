"""The points of a leaf, and what can be measured on its faces.

A leaf has three sorts of points. With `n = p - 2`:

    c f f f c      i  the *interior*: `n^d` points in C order, where the equation holds;
    f i i i f      f  the *faces*: `2d` sides of `n^(d-1)` points, which join the leaves;
    f i i i f      c  the *corners*, and in 3D the edges too. They are not unknowns.
    f i i i f
    c f f f c

A *trace* is a linear map from interior and faces to the faces. Its matrices act on row vectors.
Some traces use only the grid line that ends at a face point:

- `"value"`: `u` itself;
- `"normal"`: its outward derivative;
- `"regular"`: the last Chebyshev coefficient of the line;
- `"extrapolation"`: `u` minus its extrapolation from the interior.

The others use only faces. `j` counts the axes along a face:

- `"tangent j"`: the derivative along that axis;
- `"corner j"`: at its two ends, the difference of two faces' extrapolations to the corner.
"""

from functools import cache, lru_cache, reduce

import numpy as np

from . import chebyshev

ALONG_LINES = ("value", "normal", "regular", "extrapolation")


def uses_interior(trace: str) -> bool:
    """Whether a trace takes more than the faces."""
    return trace in ALONG_LINES and trace != "value"


@cache
def sort_points(p: int, ndim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The positions `(ndim, count)` within a leaf of its interior, face and corner points."""
    positions = np.indices((p,) * ndim).reshape(ndim, -1)
    ends = (positions % (p - 1) == 0).sum(axis=0)
    sides = [(ends == 1) & (positions[a] == end) for a in range(ndim) for end in (0, p - 1)]
    faces = np.concatenate([positions[:, side] for side in sides], axis=1)
    return positions[:, ends == 0], faces, positions[:, ends > 1]


@cache
def corners_of_sides(p: int, ndim: int) -> np.ndarray:
    """`(sides, count)`: the numbers of the corner points that lie on each side."""
    corners = sort_points(p, ndim)[2]
    return np.array([np.flatnonzero(along == end) for along in corners for end in (0, p - 1)])


@cache
def node_numbers(p: int, ndim: int) -> np.ndarray:
    """For the interior and then the face points, their number among all `p^d` in C order."""
    return np.ravel_multi_index(tuple(np.hstack(sort_points(p, ndim)[:2])), (p,) * ndim)


@cache
def node_order(p: int, ndim: int) -> np.ndarray:
    """For all points in C order, their number among the interior, face and corner points."""
    return np.argsort(np.ravel_multi_index(tuple(np.hstack(sort_points(p, ndim))), (p,) * ndim))


@cache
def nearest_points(p: int, ndim: int) -> np.ndarray:
    """For all points in C order, the number of the nearest interior or face point."""
    positions = np.indices((p,) * ndim).reshape(ndim, -1)
    nearest = positions.clip(1, p - 2)
    first_end = (positions != nearest).argmax(axis=0), np.arange(p**ndim)
    nearest[first_end] = positions[first_end]
    return np.asarray(node_order(p, ndim)[np.ravel_multi_index(tuple(nearest), (p,) * ndim)])


@cache
def lines_to_faces(p: int, ndim: int) -> np.ndarray:
    """`(sides, face_size, p)`: the numbers in a state of the grid line that ends at each point."""
    faces = sort_points(p, ndim)[1].reshape(ndim, 2 * ndim, -1, 1).repeat(p, axis=3)
    for side in range(2 * ndim):
        faces[side // 2, side] = np.arange(p)[:: 2 * (side % 2) - 1]
    return np.asarray(node_order(p, ndim)[np.ravel_multi_index(tuple(faces), (p,) * ndim)])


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
    elif trace == "extrapolation":
        upper[1:-1] = -chebyshev.extrapolation(p)[1]
    return np.array([upper[::-1], upper])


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
        return _across_corners(p, ndim, int(j), at_ends @ ends, -at_ends)
    # A line on a face ends at corners, whose values are those of `mean_corners`.
    first = chebyshev.derivatives(p)[0][1:-1]
    halves = first[:, [0, -1]] / 2
    return _across_corners(p, ndim, int(j), first[:, 1:-1] + halves @ ends, halves)


def _across_corners(p: int, ndim: int, j: int, own: np.ndarray, beyond: np.ndarray) -> np.ndarray:
    """A map along the `j`-th axis of each face.

    `own (n, n)` holds the weights of the face's own values on that line, and `beyond (n, 2)` those
    of the adjoining faces' extrapolations to the line's two ends.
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


def _to_corners(p: int, ndim: int, sort: int) -> tuple[np.ndarray, np.ndarray]:
    """The sum of the extrapolations from the interior (0) or the faces (1) to the corners.

    With it comes the number of faces that touch each corner point.
    """
    sources, corners = sort_points(p, ndim)[sort], sort_points(p, ndim)[2]
    extend = np.eye(p)  # [from, to]: inner points extrapolate to both ends
    extend[1:-1, [0, -1]] = chebyshev.extrapolation(p).T
    factors = (extend[np.ix_(s, t)] for s, t in zip(sources, corners, strict=True))
    return np.asarray(reduce(np.multiply, factors)), (corners % (p - 1) == 0).sum(axis=0)


def mean_corners(p: int, ndim: int) -> np.ndarray:
    """From the faces to the corners that the equations use: the mean of the faces' extrapolations.

    One face's extrapolation alone, or `output_corners`, would give growing modes.
    """
    total, touching = _to_corners(p, ndim, 1)
    return np.asarray(total / touching)


def output_corners(p: int, ndim: int, sort: int) -> np.ndarray:
    """From the interior (0) or the faces (1) to their part in the corners that users see.

    In 2D, a corner is the sum of the two faces' extrapolations, minus that of the interior. Its
    error is the product of the errors along each axis, so it is as accurate as the other points.
    """
    total, touching = _to_corners(p, ndim, sort)
    return total if sort else total * (1 - touching)
