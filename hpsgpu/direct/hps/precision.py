"""Operators are built in double precision, and may be stored in single.

Rounding the result costs `1e-7`. Building in single would cost that times the condition number.
"""

from functools import partial

import numpy as np

from ...backend import Array, Backend, Step

_NEGLIGIBLE = 1e-25  # of the largest entry: products with less would be denormal, and slow

Dtypes = tuple[np.dtype, np.dtype]  # of the stored matrices, and of the vectors that they act on


def in_precision(backend: Backend, stored: Array, dtype: np.dtype) -> Array:
    """Where to build what ends up in `stored`: that array itself, if it has this `dtype`."""
    return stored if stored.dtype == dtype else backend.empty(stored.shape, dtype)


def plan_keep(built: Array, stored: Array, working: np.dtype) -> list[Step]:
    """Round the result of `in_precision` into its place, for products in the `working` dtype."""
    return [partial(_keep, built, stored, working)] * (
        built.dtype != stored.dtype and built.size > 0
    )


def _keep(built: Array, stored: Array, working: np.dtype) -> None:
    if working == stored.dtype:
        size = abs(built)
        built = built * (size > _NEGLIGIBLE * size.max(axis=-1, keepdims=True))
    stored[...] = built
