"""Polynomials through `p` Chebyshev points on [-1, 1]. These matrices act on columns."""

from functools import cache

import numpy as np


@cache
def points(p: int) -> np.ndarray:
    """The extrema of the Chebyshev polynomial of degree `p - 1`, ascending, exactly symmetric."""
    found = np.sin(np.pi * np.arange(1 - p, p, 2) / (2 * (p - 1)))
    found.flags.writeable = False
    return found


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


def basis(x: np.ndarray, terms: int) -> np.ndarray:
    """The first Chebyshev polynomials at `x`, along a new last axis."""
    found = np.empty((max(2, terms), *x.shape))
    found[0], found[1], known = 1, x, 2
    while known < terms:  # T_(m + k) = 2 T_m T_k - T_(m - k) nearly doubles their number
        new, last = min(known - 1, terms - known), known - 1
        found[known : known + new] = (
            2 * found[last] * found[1 : 1 + new] - found[last - new : last][::-1]
        )
        known += new
    return found[:terms].transpose(*range(1, found.ndim), 0)


@cache
def series_derivative(terms: int) -> np.ndarray:
    """Chebyshev coefficients to those of the derivative."""
    return np.pad(np.polynomial.chebyshev.chebder(np.eye(terms)), [(0, 1), (0, 0)])[:terms]


def to_coefficients(nodes: np.ndarray) -> np.ndarray:
    """Values at `nodes` to Chebyshev coefficients."""
    return np.linalg.inv(basis(nodes, len(nodes)))


def last_coefficients(nodes: np.ndarray) -> np.ndarray:
    """Values to the last four Chebyshev coefficients, in pairs: symmetry can hide one of a pair.

    A parabola has none in the last pair, and a constant none in the first. The rest are 0.
    """
    rows = np.vstack([np.zeros((4, len(nodes))), to_coefficients(nodes)])[-4:]
    degrees = np.arange(len(nodes) - 4, len(nodes))
    return np.asarray(rows * (degrees >= [1, 1, 3, 3])[:, None])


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


@cache
def inner_weights(p: int) -> np.ndarray:
    """Fejer's second rule on the `p - 2` inner points. The scheme conserves this sum."""
    return quadrature(points(p)[1:-1])


@cache
def conservative_derivative(p: int) -> np.ndarray:
    """The first derivative `D`, corrected so that `w @ (D f)[1:-1] = f[-1] - f[0]` for every `f`.

    `w` is `inner_weights`. It integrates `D f` exactly if `p` is odd. If `p` is even it misses the
    part of the last Chebyshev polynomial, so that part is added as a constant:

        D[inner] + (e - w @ D[inner]) / 2,    with  e @ f = f[-1] - f[0].

    Polynomials of degree `p - 2` keep their exact derivative.
    """
    matrix = derivatives(p)[0].copy()
    if p % 2 == 0:
        matrix[1:-1] += (np.eye(p)[-1] - np.eye(p)[0] - inner_weights(p) @ matrix[1:-1]) / 2
    return without_constants(matrix)


def along(matrix: np.ndarray, values: np.ndarray, axis: int) -> np.ndarray:
    """Apply `matrix` along one axis of a host array."""
    return np.moveaxis(np.moveaxis(values, axis, -1) @ matrix.T, -1, axis)


def weights(p: int, *, is_inner: bool = False) -> np.ndarray:
    """Those of all `p` points: by `quadrature`, or the `inner_weights` and 0 at the ends."""
    return np.pad(inner_weights(p), 1) if is_inner else quadrature(points(p))
