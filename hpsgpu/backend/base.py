"""What the solver asks of a backend."""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from array_api_compat import is_cupy_array

# A NumPy or CuPy array. CuPy ships no usable type information.
Array: TypeAlias = Any


def on_device(value: object) -> bool:
    """Whether `value` is an array in GPU memory."""
    return sys.modules.get("cupy") is not None and bool(is_cupy_array(value))


def to_host(array: Array) -> np.ndarray:
    """`array` as a NumPy array, downloaded if need be."""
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
        rates: What work costs, for choosing between solvers.
    """

    name: str
    is_device: bool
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

    def solve(self, matrix: Array, rhs: Array) -> Array:
        """One small system, by LU, whose residual is small where an inverse's would not be."""
        return self.xp.linalg.solve(matrix, rhs)

    @abstractmethod
    def apply(self, x: Array, matrices: Array, out: Array, add: bool = False) -> None:
        """Write or add `x @ matrices` to `out`: `(batch, r, a) @ (batch, a, b)`."""

    @abstractmethod
    def transform(self, matrix: Array, x: Array, out: Array) -> None:
        """Write `matrix @ x` to `out` for one small matrix: `(a, b) @ (batch, b, c)`."""

    @abstractmethod
    def gather(self, source: Array, index: Array, out: Array, axis: int = 0) -> None:
        """Write the entries of `source` at `index`, along `axis`, to `out`."""

    @abstractmethod
    def in_chunks(self, work: Callable[[slice], None], count: int, item_bytes: int) -> None:
        """Call `work` on slices that cover `range(count)`, in any order or at once."""

    def in_blocks(self, work: Callable[[slice, slice], None], values: Array) -> None:
        """Call `work` on contiguous blocks, that fit the cache, of two axes of `values`."""
        work(slice(None), slice(None))

    @property
    def threads(self) -> int:
        """How many pieces of work `side_by_side` runs at once."""
        return 1

    def side_by_side(self, work: Callable[[Any], None], items: Sequence[Any]) -> None:
        """Call `work` on each item, in any order or at once."""
        for item in items:
            work(item)

    def gather_sum(self, source: Array, index: Array, scratch: Array, out: Array) -> None:
        """Write to `out` the sum over `k` of the rows `source[index[k]]`.

        `scratch` has room for all the terms, `(*index.shape, row)`.
        """
        self.gather(source, index, scratch)
        np.add.reduce(scratch.reshape(len(index), *out.shape), axis=0, out=out)

    def copy(self, source: Array, out: Array) -> None:
        """Write `source` to `out`, of the same shape. Either may be strided."""
        out[...] = source

    def multiply(self, x: Array, factor: Array, out: Array) -> None:
        """Write `x * factor` to `out`."""
        np.multiply(x, factor, out=out)  # NumPy hands this to CuPy for device arrays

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

    def along(self, matrices: tuple[Array, Array], x: Array, axis: int, out: Array) -> Array:
        """Apply a matrix, given with its transpose, along one axis of `x`. All is contiguous."""
        if axis == x.ndim - 1:
            return self.times(x, matrices[1], out)
        batch = math.prod(x.shape[:axis]), -1, math.prod(x.shape[axis + 1 :])
        self.transform(matrices[0], x.reshape(batch), out.reshape(batch))
        return out

    def along_leaves(self, matrices: tuple[Array, Array], x: Array, axis: int, out: Array) -> Array:
        """`along` for many small cubes, which a device does in one launch."""
        return self.along(matrices, x, axis, out)

    def along_lines(
        self, matrices: tuple[Array, Array], box: Array, ends: Array, axis: int, out: Array
    ) -> None:
        """`along` for cubes `(count, n, ...)`, whose lines go on into `ends (count, 2, lines)`."""
        shape = [1 if a == axis else n for a, n in enumerate(box.shape)]
        first, last = ends[:, 0].reshape(shape), ends[:, 1].reshape(shape)
        lines = self.xp.concat([first, box, last], axis=axis)
        self.along(matrices, lines, axis, out)

    def add_rows(self, values: Array, index: Array, out: Array) -> None:
        """Add `values` to the rows `index` of `out`, which are distinct."""
        out[index] += values.reshape(*index.shape, out.shape[1])

    def plan_along(self, matrix: Array, x: Array, axis: int, out: Array) -> Callable[[], object]:
        """`along`, to be called many times on the same arrays."""
        return partial(self.along, (matrix, self.asarray(matrix.T)), x, axis, out)

    def combine(self, weights: Array, stack: Array, out: Array) -> Array:
        """The sum of the first `len(weights)` rows of `stack`, weighted, in one pass."""
        self.times(weights, stack[: len(weights)], out)
        return out

    def add_scaled(self, x: Array, factor: float, y: Array, out: Array) -> None:
        """Write `x + factor * y` to `out`, with no temporary."""
        np.multiply(y, factor, out=out)
        out += x

    def chunk_bytes(self, whole: float) -> float:
        """The temporaries that `in_chunks` has at once, of those that the `whole` work makes."""
        return 0

    def release(self) -> None:
        """Give back memory that is held for reuse."""
        return

    def require_memory(self, needed: float, what: str, remedy: str) -> None:
        """Raise `MemoryError` unless `needed` bytes are free."""
        free = self.free_bytes()
        if needed > free:
            where = f"device memory on {self.name}" if self.is_device else "memory"
            raise MemoryError(
                f"{what} needs an estimated {needed / 1e9:,.3f} GB of {where}, "
                f"but {free / 1e9:,.3f} GB is free. {remedy}"
            )
