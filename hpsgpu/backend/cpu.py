"""The NumPy backend."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from .base import Array, Backend, Rates, to_host
from .memory import free_host_bytes
from .threads import TEAM, blas_libraries, even_slices

_CHUNK_BYTES = 6 << 20  # what one thread builds at a time: about its share of the cache
_BLOCK_BYTES = 150 << 10, 400 << 10  # for a chain of products: worth a thread, and in its cache
_WORTH_SPLITTING = 300_000  # numbers fetched, about 0.3 ms: a few times a thread's hand-over
_SPLIT_ENTRIES = _WORTH_SPLITTING // 2
_SMALL_PRODUCT = 400_000  # multiply-adds, below which planning costs more than it gains
_UNPACKED = 1_000_000  # multiply-adds, up to which OpenBLAS does not repack its operands
_SMALLEST_BLOCK = 16  # below this, LAPACK inverts faster than GEMM on blocks


class CPU(Backend):
    """NumPy, with threads across each batch."""

    name = "cpu"
    is_device = False
    rates = Rates(flops=6e10, bytes=1.2e10, call=4e-6)

    def __init__(self) -> None:
        import array_api_compat.numpy  # slow to import, so not at the top

        self.xp = self.users_xp = array_api_compat.numpy
        # Once it has freed a block this large, glibc keeps smaller ones for reuse. Until then,
        # each temporary in a user's function is fresh memory, which takes longer than its sums.
        np.empty(31 << 20, np.uint8)

    def __reduce__(self) -> tuple[Any, ...]:
        return CPU, ()

    @contextmanager
    def working(self) -> Iterator[None]:
        # Overflow is reported by our own checks, as on a device.
        with TEAM, np.errstate(all="ignore"):
            yield

    def asarray(self, values: Array, dtype: Any = None) -> Array:
        return np.asarray(to_host(values), dtype=dtype, order="C")

    def empty(self, shape: tuple[int, ...], dtype: Any) -> Array:
        return np.empty(shape, dtype)

    def zeros(self, shape: tuple[int, ...], dtype: Any) -> Array:
        return np.zeros(shape, dtype)

    def take(self, source: Array, index: Array, axis: int = 0) -> Array:
        if source.size + index.size < _SPLIT_ENTRIES // 2:
            return source.take(index, axis, None, "clip")
        return super().take(source, index, axis)

    def invert(self, matrices: Array, out: Array) -> None:
        # Block elimination runs at three times LAPACK's speed, but does not pivot between
        # blocks. Keep it where its backward error is as small as pivoting would have made it.
        self._invert_by_blocks(matrices, out)
        n = matrices.shape[-1]
        if n <= _SMALLEST_BLOCK:
            return
        x = np.cos(np.arange(n, dtype=out.real.dtype) ** 2)
        error = np.abs((x @ matrices)[:, None] @ out - x).max(axis=(1, 2))
        unsure = np.flatnonzero(~(error < 20 * n * np.finfo(out.dtype).eps))
        if unsure.size:
            growth = (np.abs(x) @ np.abs(matrices[unsure]))[:, None] @ np.abs(out[unsure])
            bound = 20 * np.finfo(out.dtype).eps * growth.max(axis=(1, 2))
            redo = unsure[~(error[unsure] < np.minimum(bound, 1e-2))]
            out[redo] = _pivoted_inverse(matrices[redo])

    def solve(self, matrix: Array, rhs: Array) -> Array:
        try:
            return np.linalg.solve(matrix, rhs)
        except np.linalg.LinAlgError:
            return np.full_like(rhs, np.nan)

    def _invert_by_blocks(self, matrices: Array, out: Array) -> None:
        count, n, _ = matrices.shape
        if n <= _SMALLEST_BLOCK:
            out[...] = _pivoted_inverse(matrices)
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

    def apply(self, x: Array, matrices: Array, out: Array, add: bool = False) -> None:
        count, rows, inner = x.shape
        columns = out.shape[2]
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

    def plan_along(self, matrix: Array, x: Array, axis: int, out: Array) -> Callable[[], object]:
        if x.size > _SPLIT_ENTRIES // 8:
            return super().plan_along(matrix, x, axis, out)
        if axis == x.ndim - 1:
            return partial(np.matmul, x, matrix.T.copy(), out)
        batch = math.prod(x.shape[:axis]), -1, math.prod(x.shape[axis + 1 :])
        return partial(np.matmul, matrix, x.reshape(batch), out.reshape(batch))

    def combine(self, weights: Array, stack: Array, out: Array) -> Array:
        rows, flat = stack[: len(weights)], out.ravel()
        if rows.size < _WORTH_SPLITTING:
            weights.dot(rows, flat)
        else:
            parts = even_slices(flat.size, TEAM.size)
            TEAM.run(lambda s: np.matmul(weights, rows[:, s], out=flat[s]), parts)
        return out

    def copy(self, source: Array, out: Array) -> None:
        if out.size < _SPLIT_ENTRIES:
            out[...] = source
        else:
            _entrywise(np.copyto, out, source)

    def multiply(self, x: Array, factor: Array, out: Array) -> None:
        if out.size < _SPLIT_ENTRIES:
            np.multiply(x, factor, out)
        else:
            _entrywise(lambda own, a, b: np.multiply(a, b, own), out, x, factor)

    def add_scaled(self, x: Array, factor: float, y: Array, out: Array) -> None:
        if out.size < _SPLIT_ENTRIES:
            np.add(np.multiply(y, factor, out), x, out)
        else:
            _entrywise(_add_scaled, out, x, factor, y)

    def largest(self, values: Array, axis: Any = None) -> Array:
        if values.dtype.kind == "c" or values.size < 20_000:
            return np.maximum.reduce(np.abs(values), axis)
        return np.maximum(values.max(axis=axis), -values.min(axis=axis))  # with no temporary

    def gather(self, source: Array, index: Array, out: Array, axis: int = 0) -> None:
        cost = out.size + 2 * index.size  # each index is read, and then followed
        # The default mode checks the indices through a temporary copy of the result.
        if cost < _WORTH_SPLITTING or TEAM.size < 2:
            source.take(index, axis, out, "clip")
            return
        source = source.reshape(math.prod(source.shape[:axis]), source.shape[axis], -1)
        index = index.reshape(-1)
        out = out.reshape(len(source), index.size, -1)
        if len(source) > 1:
            parts = even_slices(len(source), min(TEAM.size, len(source)))
            TEAM.run(lambda s: source[s].take(index, 1, out[s], "clip"), parts)
        else:
            parts = even_slices(index.size, TEAM.size)
            TEAM.run(lambda s: source[0].take(index[s], 0, out[0, s], "clip"), parts)

    def in_chunks(self, work: Callable[[slice], None], count: int, item_bytes: int) -> None:
        parts = even_slices(count, min(count, -(-count * item_bytes // _CHUNK_BYTES)))
        if item_bytes > 8 * _CHUNK_BYTES:  # one at a time, with all threads on its products
            for part in parts:
                work(part)
        else:
            TEAM.run(work, parts)

    def in_blocks(self, work: Callable[[slice, slice], None], values: Array) -> None:
        (columns, leaves), whole = values.shape[:2], slice(None)
        threads = max(1, min(TEAM.size, values.nbytes // _BLOCK_BYTES[0]))
        count = threads * -(-values.nbytes // (threads * _BLOCK_BYTES[1]))
        if count < 2:
            work(whole, whole)
            return
        if count <= columns:
            blocks = [(part, whole) for part in even_slices(columns, count)]
        else:
            parts = even_slices(leaves, min(leaves, -(-count // columns)))
            blocks = list(itertools.product(even_slices(columns, columns), parts))
        TEAM.run(lambda block: work(*block), blocks)

    @property
    def threads(self) -> int:
        return TEAM.size

    def side_by_side(self, work: Callable[[Any], None], items: Sequence[Any]) -> None:
        TEAM.run(work, items)

    def free_bytes(self) -> float:
        return free_host_bytes()

    def describe(self) -> str:
        found = [f"{b.internal_api} {b.version}, {b.num_threads} threads" for b in blas_libraries()]
        return f"NumPy {np.__version__} on {'; '.join(found) or 'an unknown BLAS'}"


def _entrywise(work: Callable[..., object], out: Array, *operands: Any) -> None:
    """Call `work(out, *operands)`, on a part of `out` for each thread."""
    if TEAM.size < 2:
        work(out, *operands)
        return
    axis = next((a for a, n in enumerate(out.shape) if n % TEAM.size == 0 or n > 8), 0)
    arrays = [np.broadcast_to(x, out.shape) if np.ndim(x) else x for x in (out, *operands)]
    arrays[0] = out

    def share(part: slice) -> None:
        index = (*[slice(None)] * axis, part)
        work(*(x[index] if np.ndim(x) else x for x in arrays))

    TEAM.run(share, even_slices(out.shape[axis], TEAM.size))


def _add_scaled(out: Array, x: Array, factor: float, y: Array) -> None:
    np.multiply(y, factor, out=out)
    out += x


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


def _pivoted_inverse(matrices: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.full_like(matrices, np.nan)
