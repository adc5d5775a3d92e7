"""A norm that `integral` holds by integration by parts, as a Rayleigh quotient does.

The grid's quadrature misses `integral(u Laplacian(u) + |grad u|^2)`, so such a norm drifts, and
nothing restores it.
"""

from functools import lru_cache

import numpy as np

from ..backend import Array, to_host
from ..geometry import chebyshev
from .equation import Equation
from .system import LinearSystem


def may_drift(equation: Equation) -> bool:
    """Whether the equations take both `integral` and slopes."""
    term = equation.statement.nonlinear
    return bool(term and "integral" in term.names and any(t.directions for t in equation.terms))


def drift_rates(system: LinearSystem, x: Array) -> np.ndarray:
    """For the components `x` of a system, how fast they can change so, `(components, members)`.

    That is relative to their size, and as if the leaves' errors did not cancel.
    """
    layout, x = system.layout, to_host(x)
    p, ndim, weights = layout.p, layout.ndim, layout.weights / layout.volume
    x = x / (layout.ranks.maximum(np.abs(x).max(axis=(2, 3), keepdims=True)) + 1e-300)
    cubes = layout.leaf_for(x).nodes(x).reshape(*x.shape[:-1], *(p,) * ndim)
    missed = np.zeros((2, *x.shape[:-1]))
    for i, axis in np.ndindex(len(x), ndim):
        diffusion = np.abs(system.frozen.get((i, i, (axis, axis)), np.zeros((1, 1)))).mean(axis=1)
        lines = np.moveaxis(cubes[i], 2 + axis, -1)[
            (..., *[slice(1, -1)] * (ndim - 1), slice(None))
        ]
        each = np.einsum("...i,kij,...j->k...", lines.conj(), _unpaired(p), lines, optimize=True)
        for _ in range(ndim - 1):
            each = each @ chebyshev.inner_weights(p)
        missed[:, i] += np.abs(each) * diffusion * weights.sum(axis=1) / 2**ndim
    masses = np.array([np.abs(mass) * weights for mass in system.mass])[:, None]
    stored = layout.ranks.total((masses * np.abs(x[..., : layout.interior_size]) ** 2).sum((2, 3)))
    missed = layout.ranks.total(missed.sum(axis=-1)).max(axis=0)
    return np.asarray(missed / np.where(stored > 0, stored, np.inf))


@lru_cache
def _unpaired(p: int) -> np.ndarray:
    """The quadratic forms that give that miss on a grid line, for both sorts of slope in a term."""
    (first, second), weights = chebyshev.derivatives(p), np.pad(chebyshev.inner_weights(p), 1)
    common = weights[:, None] * second
    common[[0, -1]] += first[[0, -1]] * [[1], [-1]]
    slopes = first, chebyshev.conservative_derivative(p)
    return np.array([common + slope.T * weights @ slope for slope in slopes])
