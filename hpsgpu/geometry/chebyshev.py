"""Polynomials through `p` Chebyshev points on [-1, 1]. These matrices act on columns."""

from __future__ import annotations

from functools import cache

import numpy as np


def points(p: int) -> np.ndarray:
    """The extrema of the Chebyshev polynomial of degree `p - 1`, ascending, exactly symmetric."""
    return np.sin(np.pi * np.arange(1 - p, p, 2) / (2 * (p - 1)))


def _barycentric_weights(nodes: np.ndarray) -> np.ndarray:
    gaps = 2 * (nodes[:, None] - nodes) + np.eye(len(nodes))
    return np.asarray(1 / gaps.prod(axis=1))


def differentiation(nodes: np.ndarray) -> np.ndarray:
    """Values at any distinct `nodes` to the derivative there of the polynomial through them."""
    weights = _barycentric_weights(nodes)
    matrix = weights / weights[:, None] / (nodes[:, None] - nodes + np.eye(len(nodes)))
    return without_constants(matrix)


def without_constants(matrix: np.ndarray) -> np.ndarray:
    """Set the diagonal so that rows sum to zero, which a derivative's do but for rounding."""
    off_diagonal = matrix - np.diag(np.diag(matrix))
    return np.asarray(off_diagonal - np.diag(off_diagonal.sum(axis=1)))


def interpolation(nodes: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Values at any distinct `nodes` to the polynomial through them at `targets`."""
    gaps = targets[:, None] - nodes
    hits = np.abs(gaps) < 1e-150
    terms = _barycentric_weights(nodes) / np.where(hits, 1, gaps)
    terms = np.where(hits.any(axis=1, keepdims=True), hits, terms)
    return np.asarray(terms / terms.sum(axis=1, keepdims=True))


def extrapolation(p: int) -> np.ndarray:
    """Values at the `p - 2` inner points to the two ends, `(2, p - 2)`."""
    return interpolation(points(p)[1:-1], np.array([-1.0, 1.0]))


def to_coefficients(nodes: np.ndarray) -> np.ndarray:
    """Values at `nodes` to Chebyshev coefficients."""
    return np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, len(nodes) - 1))


def last_coefficients(nodes: np.ndarray) -> np.ndarray:
    """The last two, as symmetry can hide one. Those up to degree 2 are content, never a tail."""
    rows = to_coefficients(nodes)[3:][-2:]
    return rows if len(rows) else np.zeros((1, len(nodes)))


def quadrature(nodes: np.ndarray) -> np.ndarray:
    """The weights of Clenshaw and Curtis on all points, and of Fejer on the inner ones."""
    moments = np.zeros(len(nodes))
    moments[::2] = 2 / (1 - np.arange(0, len(nodes), 2) ** 2)
    return np.asarray(moments @ to_coefficients(nodes))


@cache
def derivatives(p: int) -> tuple[np.ndarray, np.ndarray]:
    """The first and second derivative on all `p` points."""
    first = differentiation(points(p))
    return first, without_constants(first @ first)


def along(matrix: np.ndarray, values: np.ndarray, axis: int) -> np.ndarray:
    """Apply `matrix` along one axis of a host array."""
    return np.moveaxis(np.moveaxis(values, axis, -1) @ matrix.T, -1, axis)
