"""The CPU backend: NumPy, and the compiled kernels if they were built."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from .base import Array, Backend, Rates, to_host
from .compiled import extension
from .kernels import DTYPES, Gather, Invert, Largest, Sum, Term, copy
from .memory import free_host_bytes, trim_heap
from .program import Program, Step, run
from .threads import TEAM, blas_libraries, even_slices

_CHUNK_BYTES = 6 << 20  # what one thread builds at a time: about its share of the cache
_WORTH_RELEASING = 5e7  # bytes; what is given back must later be mapped again
_WORTH_SPLITTING = 300_000  # numbers fetched, about 0.3 ms: a few times a thread's hand-over
_WORTH_BINDING = 15_000  # numbers to gather, from which a kernel is quicker than NumPy
_LAST_AXES: dict[Any, int] = {-1: 1, (-2, -1): 2}  # and how many they are
_SMALL_PRODUCT = 400_000  # multiply-adds, below which planning costs more than it gains
_THIN = 12_000  # entries in a matrix, up to which the compiled product is quicker than BLAS's
_UNPACKED = 1_000_000  # multiply-adds, up to which OpenBLAS does not repack its operands
_SMALLEST_BLOCK = 256  # up to this, elimination is quicker than GEMM on blocks
_UNCHECKED = 48  # rows, up to which a check would take longer than the inverse


class CPU(Backend):
    """NumPy, with threads across each batch."""

    name = "cpu"
    is_device = False
    rates = Rates(flops=6e10, bytes=1.2e10, call=4e-6)

    def __init__(self) -> None:
        import array_api_compat.numpy  # slow to import, so not at the top

        self.xp = self.users_xp = array_api_compat.numpy
        self._compiled = extension()
        if self._compiled:
            vars(self).update(fuses=True, scale_if_alike=self._compiled.scale)
            vars(self).update(in_order=self._compiled.in_order)
        # Once it has freed a block this large, glibc keeps smaller ones for reuse. Until then,
        # each temporary in a user's function is fresh memory, which takes longer than its sums.
        np.empty(31 << 20, np.uint8)

    def __reduce__(self) -> tuple[Any, ...]:
        return CPU, ()

    @contextmanager
    def working(self) -> Iterator[None]:
        # Overflow is reported by our own checks, as on a device.
        with TEAM, np.errstate(all="ignore"):
            before = self._compiled and self._compiled.use_memory(self._compiled.aligned_memory())
            try:
                yield
            finally:
                if before is not None:
                    self._compiled.use_memory(before)

    def asarray(self, values: Array, dtype: Any = None) -> Array:
        return np.asarray(to_host(values), dtype, "C")

    def empty(self, shape: tuple[int, ...], dtype: Any) -> Array:
        return np.empty(shape, dtype)

    def zeros(self, shape: tuple[int, ...], dtype: Any) -> Array:
        return np.zeros(shape, dtype)

    def take(self, source: Array, index: Array, axis: int = 0) -> Array:
        if index.size * source.size < _WORTH_BINDING * source.shape[axis]:
            return source.take(index, axis, None, "clip")
        return super().take(source, index, axis)

    def invert(self, matrices: Array, out: Array) -> None:
        self._invert_by_blocks(matrices, out)
        run(self, *_plan_check(matrices, out))

    def plan_invert(self, matrices: Array, out: Array) -> Any:
        if not self.fuses or matrices.shape[-1] > _SMALLEST_BLOCK:
            return super().plan_invert(matrices, out)
        kernel, check = Invert(matrices[None], out[None]), _plan_check(matrices, out)
        return Program(self, [kernel, *check]) if check else kernel

    def _invert_by_blocks(self, matrices: Array, out: Array) -> None:
        count, n, _ = matrices.shape
        if n <= _SMALLEST_BLOCK:
            run(self, Invert(matrices[None], out[None]))
            return
        cut = (n + 8) // 16 * 8  # near the middle, on a multiple of the vector length
        a, b = slice(cut), slice(cut, n)
        left = np.empty((count, n - cut, cut), out.dtype)
        right = np.empty((count, cut, n - cut), out.dtype)
        self._invert_by_blocks(matrices[:, a, a], out[:, a, a])
        minus_inverse = -out[:, a, a]
        self.apply(matrices[:, b, a], minus_inverse, left)
        self.apply(minus_inverse, matrices[:, a, b], right)
        schur = np.empty((count, n - cut, n - cut), out.dtype)
        self.apply(left, matrices[:, a, b], schur)
        schur += matrices[:, b, b]
        self._invert_by_blocks(schur, out[:, b, b])
        self.apply(out[:, b, b], left, out[:, b, a])
        self.apply(right, out[:, b, b], out[:, a, b])
        self.apply(right, out[:, b, a], out[:, a, a], add=True)

    def plan_clear(self, stack: Array) -> Any:
        if self.fuses and stack.size:
            return copy(np.zeros(1, stack.dtype), stack[None])
        return super().plan_clear(stack)

    def plan_apply(self, x: Array, matrices: Array, out: Array, add: bool = False) -> Any:
        if self._is_thin(x, matrices, out):
            return Sum([Term(x[None], matrix=matrices[None])], out[None], add)
        return super().plan_apply(x, matrices, out, add)

    def _is_thin(self, x: Array, matrices: Array, out: Array) -> bool:
        is_alike = x.dtype == matrices.dtype == out.dtype
        return self.fuses and is_alike and 0 < x.shape[2] * out.shape[2] <= _THIN

    def apply(self, x: Array, matrices: Array, out: Array, add: bool = False) -> None:
        count, rows, inner = x.shape
        columns = out.shape[2]
        if self._is_thin(x, matrices, out):
            return run(self, Sum([Term(x, matrix=matrices[:, None])], out, add))
        # A multiply-add costs about a tenth of what a number fetched from memory does.
        cost = count * (inner * columns * (1 + rows // 10) + rows * (inner + columns))
        parts = min(TEAM.size, 2 * cost // _WORTH_SPLITTING)
        if parts < 2:
            _product(x, matrices, out, add)
        elif count >= 4 * parts or count % parts == 0:
            if cost > 8 * parts * _WORTH_SPLITTING:  # smaller parts even out unequal cores
                parts = min(count, 4 * parts)
            TEAM.run(lambda s: _product(x[s], matrices[s], out[s], add), even_slices(count, parts))
        elif 2 * rows >= columns:
            slices = even_slices(rows, parts)
            TEAM.run(lambda s: _product(x[:, s], matrices, out[:, s], add), slices)
        else:
            slices = even_slices(columns, parts)
            TEAM.run(lambda s: _product(x, matrices[..., s], out[..., s], add), slices)

    def times(self, x: Array, matrix: Array, out: Array = None, add: bool = False) -> Array:
        if not 0 < x.size * matrix.shape[1] <= _SMALL_PRODUCT:
            return super().times(x, matrix, out, add)
        rows = x if x.ndim == 2 else x.reshape(-1, x.shape[-1])
        if out is None:
            return np.dot(rows, matrix).reshape(*x.shape[:-1], matrix.shape[1])
        flat = out.reshape(len(rows), matrix.shape[1])
        if add:
            flat += np.dot(rows, matrix)
        else:
            np.matmul(rows, matrix, out=flat)
        return out

    def transform(self, matrix: Array, x: Array, out: Array) -> None:
        cost = x.size * (2 + len(matrix) // 10)
        parts = min(TEAM.size, 2 * cost // _WORTH_SPLITTING)
        if parts < 2:
            np.matmul(matrix, x, out=out)
        elif len(x) >= 4 * parts or len(x) % parts == 0:
            TEAM.run(lambda s: np.matmul(matrix, x[s], out=out[s]), even_slices(len(x), parts))
        else:
            columns = even_slices(x.shape[2], parts)
            TEAM.run(lambda s: np.matmul(matrix, x[..., s], out=out[..., s]), columns)

    def bind(self, kernels: tuple[Any, ...]) -> list[Callable[[], object]]:
        if self._compiled:
            return [self._compiled.Program(kernels)]
        return [(isinstance(k, Sum) and self.as_gemm(k, _SMALL_PRODUCT)) or k for k in kernels]

    def largest(self, values: Array, axis: Any = None) -> Array:
        if self._compiled and (axes := values.ndim if axis is None else _LAST_AXES.get(axis)):
            found = self._compiled.largest(values, axes)
            if found is not None:
                return found if found.ndim else found[()]
        if values.dtype.kind == "c" or values.size < 20_000:
            return np.maximum.reduce(np.abs(values), axis)
        return np.maximum(values.max(axis=axis), -values.min(axis=axis))  # with no temporary

    def gather(self, source: Array, index: Array, out: Array, axis: int = 0) -> None:
        is_typed = source.dtype in DTYPES and index.dtype == np.int64
        is_dense = all(each.flags.c_contiguous for each in (source, index, out))
        if not (self.fuses and is_typed and is_dense and out.size >= _WORTH_BINDING):
            source.take(index, axis, out, "clip")  # the default mode goes through a copy
            return
        lead, count = math.prod(source.shape[:axis]), index.shape[-1] if index.ndim > 1 else 1
        table = source.reshape(lead, 1, source.shape[axis], -1)
        rows = index.reshape(-1, count) if count > 1 else index.reshape(1, -1)
        run(self, Gather(table, rows, out.reshape(lead, *rows.shape, -1)))

    def in_chunks(self, work: Callable[[slice], None], count: int, item_bytes: int) -> None:
        chunks = -(-count * item_bytes // _CHUNK_BYTES)
        chunks += -chunks % TEAM.size * (chunks > 1)  # or some threads would idle at the end
        parts = even_slices(count, min(count, chunks))
        if item_bytes > 8 * _CHUNK_BYTES:  # one at a time, with all threads on its products
            for part in parts:
                work(part)
        else:
            TEAM.run(work, parts)

    def side_by_side(self, work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        results: list[Any] = [None] * len(items)
        TEAM.run(lambda n: results.__setitem__(n, work(items[n])), range(len(items)))
        return results

    def release(self, used: float) -> None:
        if used > _WORTH_RELEASING:
            trim_heap()

    def free_bytes(self) -> float:
        return free_host_bytes()

    def describe(self) -> str:
        found = [f"{b.internal_api} {b.version}, {b.num_threads} threads" for b in blas_libraries()]
        return f"NumPy {np.__version__} on {'; '.join(found) or 'an unknown BLAS'}"


def _plan_check(matrices: Array, out: Array) -> list[Step]:
    """Gauss-Jordan elimination by blocks runs at several times LAPACK's speed, but is less stable.

    It is kept where its backward error is as small as LU would have made it.
    """
    count, n, _ = matrices.shape
    if n <= _UNCHECKED:
        return []
    x = np.cos(np.arange(n, dtype=out.real.dtype) ** 2).astype(out.dtype)[None]
    image, missed = np.empty((2, 1, count, 1, n), out.dtype)
    error = np.empty((1, count, 1), out.real.dtype)
    return [
        Sum([Term(x, matrix=matrices[None])], image),
        Sum([Term(image, matrix=out[None]), Term(x, -1.0)], missed),
        Largest(missed, error),
        partial(_invert_again, matrices, out, x[0], error.reshape(count)),
    ]


def _invert_again(matrices: Array, out: Array, x: Array, error: Array) -> None:
    """By LU, those that have too large an `error` for the vector `x`."""
    rounding = 20 * np.finfo(out.dtype).eps
    if len(unsure := (~(error < len(x) * rounding)).nonzero()[0]):
        growth = (np.abs(x) @ np.abs(matrices[unsure]))[:, None] @ np.abs(out[unsure])
        redo = unsure[~(error[unsure] < np.minimum(rounding * growth.max(axis=(1, 2)), 1e-2))]
        pivoted = out[redo]
        Invert(matrices[redo], pivoted)()  # LAPACK's
        out[redo] = pivoted


def _product(x: Array, matrices: Array, out: Array, add: bool) -> None:
    (count, rows, inner), columns = x.shape, out.shape[2]
    # Repacking costs a third of a tall, thin product. NumPy runs through the tiles that avoid it.
    tile = _UNPACKED // max(1, inner * columns) // 8 * 8
    if count == 1 and 16 <= tile < rows:
        cut = rows - rows % tile
        if cut < rows:
            _product(x[:, cut:], matrices, out[:, cut:], add)
        x, out = x[0, :cut].reshape(-1, tile, inner), out[0, :cut].reshape(-1, tile, columns)
    if add:
        out += np.matmul(x, matrices)
    else:
        np.matmul(x, matrices, out=out)
