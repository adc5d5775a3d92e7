"""Singular matrices raise nothing, `solve` does not broadcast, and its result is strided."""

import numpy as np

from ._array import contents, counts, kernel, ndarray, require_cublas

__all__ = ["inv", "solve"]


def _silent_inverse(a):
    try:
        return np.linalg.inv(a)
    except np.linalg.LinAlgError:
        return np.stack(list(map(_silent_inverse, a))) if a.ndim > 2 else np.full_like(a, np.nan)


def inv(a):
    require_cublas(a)
    counts["batched LU" if a.ndim > 2 else "single LU"] += 1
    # CuPy factorizes the transpose, and so pivots among the columns.
    return kernel(lambda a: np.ascontiguousarray(_silent_inverse(a.mT).mT))(a)


def solve(a, b):
    if b.ndim > 1 and b.shape[:-1] != a.shape[:-1]:
        raise ValueError("a must have (..., M, M) shape and b must have (..., M, K)")
    inverse = contents(inv(a))
    result = (
        np.linalg.solve(*contents((a, b))) if np.isfinite(inverse).all() else inverse @ contents(b)
    )
    return ndarray(np.ascontiguousarray(result.mT).mT if a.ndim > 2 else result)


def __getattr__(name):
    """array-api-compat looks up the names that the package never calls."""
    return kernel(getattr(np.linalg, name))
