"""Operators are built in double precision, and may be stored in single.

Rounding the result costs `1e-7`. Building in single would cost that times the condition number.
"""

import numpy as np

from ...backend import Array, Backend

_NEGLIGIBLE = 1e-25  # of the largest entry: products with less would be denormal, and slow


def in_precision(backend: Backend, stored: Array, dtype: np.dtype) -> Array:
    """Where to build what ends up in `stored`: that array itself, if it has this `dtype`."""
    return stored if stored.dtype == dtype else backend.empty(stored.shape, dtype)


def keep(built: Array, stored: Array) -> None:
    """Round the result of `in_precision` into its place."""
    if built.dtype != stored.dtype and built.size:
        size = abs(built)
        stored[...] = built * (size > _NEGLIGIBLE * size.max(axis=-1, keepdims=True))
