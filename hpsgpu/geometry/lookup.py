"""Reordering many values by one table of indices, again and again."""

import math

import numpy as np

from ..backend import Array, Backend, run
from ..backend.kernels import DTYPES, Chain, Gather

_WORTH_RUNS = 15_000  # entries, from which the runs repay the planning of their kernels


class Lookup:
    """`values[..., index]`.

    An index takes as long to read as the value that it moves. But where `index` holds *runs* of
    consecutive numbers, as it does along the rows of a leaf, one number can stand for each run.

    Args:
        length: That of the runs to look for, along the last axis of `index`.
        apart: Whether a single entry comes before each run, and perhaps after the last.
    """

    def __init__(
        self, backend: Backend, index: np.ndarray, length: int, *, apart: bool = False
    ) -> None:
        self._backend, self._index = backend, backend.asarray(index)
        self._length, self._apart = length, apart
        self._starts: Array = None
        if backend.fuses and index.size >= _WORTH_RUNS:
            lines = index.reshape(-1, index.shape[-1])
            runs = self._runs(lines)
            if (runs[..., 1:] - runs[..., :-1] == 1).all():
                self._starts = runs[..., 0].copy()
                self._singles = lines[:, :: length + 1].copy() if apart else None

    def __call__(self, values: Array, out: Array = None) -> Array:
        """The result is in the contiguous `out` if it fits there, or else in a new array."""
        shape = *values.shape[:-1], *self._index.shape
        if out is None or (out.shape, out.dtype) != (shape, values.dtype):
            out = self._backend.empty(shape, values.dtype)
        if self._starts is None or values.dtype not in DTYPES or not out.size:
            self._backend.gather(values, self._index, out, values.ndim - 1)
            return out
        table = self._backend.asarray(values).reshape(math.prod(values.shape[:-1]), 1, -1)
        lines = out.reshape(len(table), -1, shape[-1])
        kernels = [Gather(_windows(table, self._length), self._starts, self._runs(lines))]
        if self._apart:
            singles = lines[..., :: self._length + 1, None]
            kernels.append(Gather(table[..., None], self._singles, singles))
        run(self._backend, Chain(kernels))
        return out

    def _runs(self, lines: Array) -> Array:
        """A view `(..., runs, length)`."""
        period = self._length + self._apart
        count = lines.shape[-1] // period
        periods = lines[..., : count * period].reshape(*lines.shape[:-1], count, period)
        return periods[..., int(self._apart) :]


def _windows(values: np.ndarray, length: int) -> np.ndarray:
    """`sliding_window_view` along the last axis, without its slow checks."""
    shape = *values.shape[:-1], values.shape[-1] - length + 1, length
    return np.ndarray(shape, values.dtype, values, strides=(*values.strides, values.itemsize))
