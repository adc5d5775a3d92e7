"""The `dtype` argument."""

from __future__ import annotations

from typing import Any

import numpy as np

from .sampling import ComplexValuesError

_SUPPORTED = ("float64", "complex128", "float32", "complex64")


class Precision:
    """The dtype that a user asked for, or left to the data."""

    def __init__(self, dtype: Any) -> None:
        try:
            name = np.dtype(dtype).name
        except TypeError:
            name = ""
        if name not in _SUPPORTED:
            raise ValueError(
                f"dtype must be None or one of {', '.join(_SUPPORTED)}; got {dtype!r}."
            )
        self._asked = None if dtype is None else np.dtype(name)
        self.real: np.dtype = np.finfo(np.dtype(name)).dtype
        self.complex: np.dtype = np.result_type(self.real, 1j)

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
