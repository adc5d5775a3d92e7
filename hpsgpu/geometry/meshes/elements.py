"""The map of a cell from its reference triangle or square, less its straight part.

In the plane, only the edges' bends count, and are blended inwards as Gordon and Hall do. A file's
inner nodes would make the map rough, and add nothing to the shape. On a surface they are shape.
"""

import math

import numpy as np

from .. import chebyshev
from .curves import bend_at

# The corners of the reference cells, by their number.
CORNERS = {3: np.array([[0, 0], [1, 0], [0, 1]]), 4: np.array([[0, 0], [1, 0], [1, 1], [0, 1]])}


def order_of(corners: int, nodes: int) -> int:
    """That of a line, or of a complete cell, with so many nodes."""
    if corners == 2:
        return nodes - 1
    if corners == 3:
        return (math.isqrt(8 * nodes + 1) - 3) // 2
    return 2 if nodes == 8 else math.isqrt(nodes) - 1


def node_places(corners: int, order: int) -> np.ndarray:
    """`(nodes, 2)`, times `order`: Gmsh lists the corners, the edges, and the rest likewise."""
    if order <= 0:
        return np.zeros((int(order == 0), 2))
    start = CORNERS[corners]
    steps = np.arange(1, order)[:, None] * (np.roll(start, -1, axis=0) - start)[:, None]
    inner = 1 + node_places(corners, order - (3 if corners == 3 else 2))
    return np.vstack([order * start, *(order * start[:, None] + steps), inner])


def shares(corners: int, s: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The weight of each corner in the straight cell, along a new first axis."""
    if corners == 3:
        return np.array([1 - s - t, s, t])
    return np.array([(1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t])


def blended(bends: np.ndarray, s: np.ndarray, t: np.ndarray) -> np.ndarray:
    """At places `(cells, count)`, from `bends (coordinates, cells, edges, terms)`."""
    weights, total = shares(bends.shape[2], s, t), np.zeros((len(bends), *s.shape))
    for k, (start, end) in enumerate(zip(weights, np.roll(weights, -1, axis=0), strict=True)):
        if len(weights) == 3:
            along, factor = (1 + end - start) / 2, start * end
        else:
            along = (s, t, 1 - s, 1 - t)[k]
            factor = (start + end) * along * (1 - along)
        if (own := np.flatnonzero(bends[:, :, k].any(axis=(0, 2)))).size:
            total[:, own] += factor[own] * bend_at(bends[:, own, k], along[own])
    return total


def bubbles(corners: int, order: int, s: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Along a new last axis, a basis of the polynomials of an `order` that vanish on the edges."""
    degree = order - (3 if corners == 3 else 2)
    i, j = np.indices((degree + 1,) * 2).reshape(2, -1)
    i, j = (each[(i + j <= degree) | (corners == 4)] for each in (i, j))
    bubble = s * t * ((1 - s - t) if corners == 3 else (1 - s) * (1 - t))
    first, second = (chebyshev.basis(2 * each - 1, degree + 1) for each in (s, t))
    return np.asarray(bubble[..., None] * first[..., i] * second[..., j])
