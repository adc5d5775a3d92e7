"""The arguments `dtype` and `factor_dtype`."""

from typing import Any

import numpy as np

from .entries import ComplexValuesError

_SUPPORTED = ("float64", "complex128", "float32", "complex64")


class Precision:
    """The dtype that a user asked for, or left to the data.

    Attributes:
        real: The real dtype of the state.
        complex: Its complex twin.
        stored: The real dtype of the stored operators.
    """

    def __init__(self, dtype: Any, factor_dtype: Any = None) -> None:
        named = _checked(dtype, "dtype")
        self._asked = None if dtype is None else named
        self.real: np.dtype = np.finfo(named).dtype
        self.complex: np.dtype = np.result_type(self.real, 1j)
        self.stored = self.real
        if factor_dtype is not None:
            self.stored = np.finfo(_checked(factor_dtype, "factor_dtype")).dtype
        if self.stored.itemsize > self.real.itemsize:
            raise ValueError(
                f"factor_dtype is {factor_dtype}, but the state is only {named}. Leave it out."
            )

    def of(self, any_complex: bool) -> np.dtype:
        """The dtype for data that is, or is not, complex."""
        if self._asked is None:
            return self.complex if any_complex else self.real
        if any_complex and self._asked != self.complex:
            raise ComplexValuesError(
                f"dtype is {self._asked}, but the problem is complex and would lose its imaginary "
                f"part. Pass dtype='{self.complex}'."
            )
        return self._asked


def _checked(dtype: Any, argument: str) -> np.dtype:
    if dtype is None:
        return np.dtype(float)
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = ""
    if name not in _SUPPORTED:
        raise ValueError(
            f"{argument} must be None or one of {', '.join(_SUPPORTED)}; got {dtype!r}."
        )
    return np.dtype(name)
