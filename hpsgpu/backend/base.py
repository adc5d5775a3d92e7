"""What the solver asks of a backend."""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from array_api_compat import is_cupy_array

from .kernels import Array, Sum


def on_device(value: object) -> bool:
    """Whether `value` is an array in GPU memory."""
    return sys.modules.get("cupy") is not None and bool(is_cupy_array(value))


def to_host(array: Array) -> np.ndarray:
    """`array` as a NumPy array, downloaded if need be."""
    if type(array) is np.ndarray:
        return array
    return np.asarray(array.get() if on_device(array) else array)


@dataclass(frozen=True)
class Rates:
    """A model of a machine, in double precision."""

    flops: float  # per second, in a large product
    bytes: float  # per second, from memory
    call: float  # seconds to start one operation

    def seconds(self, calls: float, flops: float = 0, moved: float = 0) -> float:
        """The time for operations that do `flops` and move this many bytes in all."""
        return calls * self.call + flops / self.flops + moved / self.bytes


class Backend(ABC):
    """An array namespace `xp`, and the primitives whose fast form depends on the hardware.

    Matrices act on row vectors throughout the package: `y = x @ matrix`.

    Attributes:
        users_xp: The namespace that users' functions get.
        fuses: Whether a chain of kernels keeps its scratch in the cache.
        rates: What work costs, for choosing between solvers.
    """

    name: str
    is_device: bool
    fuses = False
    xp: Any
    users_xp: Any
    rates: Rates

    @abstractmethod
    def working(self) -> AbstractContextManager[None]:
        """The context in which all computing is done. It nests, and restores what it changes."""

    @abstractmethod
    def asarray(self, values: Array, dtype: Any = None) -> Array:
        """`values` as a C-contiguous array of this backend; a copy only where necessary."""

    @abstractmethod
    def invert(self, matrices: Array, out: Array) -> None:
        """Invert a stack `(batch, n, n)` by LU. A singular matrix yields inf or NaN."""

    @abstractmethod
    def bind(self, kernels: tuple[Any, ...]) -> list[Callable[[], object]]:
        """What runs these `kernels` in order; see `Program`."""

    def in_order(self, calls: list[Callable[[], object]]) -> None:
        """Make these calls."""
        for call in calls:
            call()

    def as_gemm(self, kernel: Sum, least: float) -> Callable[[], object] | None:
        """The call of BLAS that a kernel is, if it is one of at `least` so many multiply-adds."""
        (values, weight, factors, matrix, axis), out = kernel.terms[0], kernel.out
        if matrix is None or matrix.shape[-2] * out.size < least or len(kernel.terms) > 1:
            return None
        is_plain = not (kernel.add or factors or isinstance(weight, np.ndarray) or weight != 1)
        is_whole = values.size * matrix.shape[-1] == out.size * matrix.shape[-2]
        is_shared = math.prod(matrix.shape[:-2]) == 1 and matrix.dtype == out.dtype
        is_dense = all(each.flags.c_contiguous for each in (values, matrix, out))
        if not (is_plain and is_whole and is_shared and is_dense):
            return None
        return partial(self.along, matrix.reshape(matrix.shape[-2:]), values, axis, out)

    @abstractmethod
    def apply(self, x: Array, matrices: Array, out: Array, add: bool = False) -> None:
        """Write or add `x @ matrices` to `out`: `(batch, r, a) @ (batch, a, b)`."""

    # These three give a step of a `Program`. If it is a kernel, each matrix is one of its items.
    def plan_apply(self, x: Array, matrices: Array, out: Array, add: bool = False) -> Any:
        return partial(self.apply, x, matrices, out, add)

    def plan_invert(self, matrices: Array, out: Array) -> Any:
        return partial(self.invert, matrices, out)

    def plan_clear(self, stack: Array) -> Any:
        return partial(stack.fill, 0)

    @abstractmethod
    def transform(self, matrix: Array, x: Array, out: Array) -> None:
        """Write `matrix @ x` to `out` for one small matrix: `(a, b) @ (batch, b, c)`."""

    @abstractmethod
    def gather(self, source: Array, index: Array, out: Array, axis: int = 0) -> None:
        """Write the entries of `source` at `index`, along `axis`, to `out`."""

    @abstractmethod
    def in_chunks(self, work: Callable[[slice], None], count: int, item_bytes: int) -> None:
        """Call `work` on slices that cover `range(count)`, in any order or at once."""

    def side_by_side(self, work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """The result of `work` for each item. It is called in any order, or at once."""
        return list(map(work, items))

    def scale_if_alike(self, values: Any, weight: Any, out: Array) -> bool:
        """`scale`, if that is quick since `values` is an array just like `out`. False if not.

        The `weight` may be a `variable`, and the other two may be lists of arrays.
        """
        return False

    def scale(self, values: Array, weight: float, out: Array) -> None:
        """Write `weight * values` to `out`."""
        if self.scale_if_alike(values, weight, out):
            return
        if weight == 1:
            out[...] = values
        else:
            np.multiply(values, weight, out=out)  # NumPy hands this to CuPy for device arrays

    def largest(self, values: Array, axis: Any = None) -> Array:
        """The largest modulus along these axes. NaN wins."""
        return self.xp.max(self.xp.abs(values), axis=axis)

    @abstractmethod
    def free_bytes(self) -> float:
        """The memory that arrays of this backend can still take."""

    def synchronize(self) -> None:
        """Wait until queued work is done. NumPy queues nothing."""
        return

    @abstractmethod
    def describe(self) -> str:
        """One line on the hardware and libraries."""

    def empty(self, shape: tuple[int, ...], dtype: Any) -> Array:
        return self.xp.empty(shape, dtype=dtype)

    def zeros(self, shape: tuple[int, ...], dtype: Any) -> Array:
        return self.xp.zeros(shape, dtype=dtype)

    def take(self, source: Array, index: Array, axis: int = 0) -> Array:
        """`gather` into a new array."""
        axis %= source.ndim
        shape = (*source.shape[:axis], *index.shape, *source.shape[axis + 1 :])
        out = self.empty(shape, source.dtype)
        self.gather(source, index, out, axis)
        return out

    def times(self, x: Array, matrix: Array, out: Array = None, add: bool = False) -> Array:
        """`x @ matrix` for one matrix, as a single GEMM. `out` must be contiguous."""
        (inner, columns), rows = matrix.shape, math.prod(x.shape[:-1])
        if out is None:
            out = self.empty((*x.shape[:-1], columns), x.dtype)
        self.apply(x.reshape(1, rows, inner), matrix[None], out.reshape(1, rows, columns), add)
        return out

    def along(self, matrix: Array, x: Array, axis: int, out: Array) -> Array:
        """`x @ matrix` along one axis, which is counted from the end. All is contiguous."""
        if axis == -1:
            return self.times(x, matrix, out)
        batch = math.prod(x.shape[:axis]), -1, math.prod(x.shape[axis + 1 :])
        self.transform(matrix.T, x.reshape(batch), out.reshape(batch))
        return out

    def chunk_bytes(self, whole: float) -> float:
        """The room that `in_chunks` should have, of all that the `whole` work would take."""
        return 0

    @abstractmethod
    def release(self, used: float) -> None:
        """Give back memory that is held for reuse, after work that has `used` so many bytes."""

    def require_memory(self, needed: float, what: str, remedy: str) -> None:
        """Raise `MemoryError` unless `needed` bytes are free."""
        free = self.free_bytes()
        if needed > free:
            where = f"device memory on {self.name}" if self.is_device else "memory"
            raise MemoryError(
                f"{what} needs an estimated {needed / 1e9:,.3f} GB of {where}, "
                f"but {free / 1e9:,.3f} GB is free. {remedy}"
            )


def clip(values: Array, low: Array, high: Array) -> Array:
    """On either backend. The namespace's own costs far more than these two calls."""
    return np.minimum(np.maximum(values, low), high)
