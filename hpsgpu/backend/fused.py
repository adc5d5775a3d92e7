"""Kernels on a device. All of one kind that can run at once share a launch, and a table."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import accumulate, chain, zip_longest
from typing import Any

import numpy as np

from .base import Backend
from .kernels import (
    Array,
    Chain,
    Gather,
    Kernel,
    Largest,
    LeastSquares,
    Reciprocal,
    Repeat,
    Scatter,
    Sum,
    Together,
    Total,
)
from .sources import VARIABLES, VECTORS, kernel

_WORTH_GEMM = 1e7  # multiply-adds, from which a product should take longer than a launch

Call = Callable[[], object]


def launches(backend: Backend, cupy: Any, kernels: Sequence[Kernel]) -> Iterator[Call]:
    """What runs these kernels in order."""
    for at_once in _rounds(Chain(kernels)):
        tables: dict[tuple[str, np.dtype], _Table] = {}
        for each in (each for each in at_once if each.out.size):
            name, dtype = type(each).__name__, each.out.dtype
            if isinstance(each, Largest | Total):
                factor = each.values.dtype.type(1) if each.factor is None else each.factor
                values = each.values[(None,) * (each.out.ndim + 1 - each.values.ndim)]
                yield partial(kernel(cupy, name), values, factor, each.out, axis=-1)
            elif isinstance(each, Reciprocal):
                yield partial(kernel(cupy, name), each.values, dtype.type(each.least), each.out)
            elif isinstance(each, LeastSquares):
                assert each.out.size <= VECTORS
                sizes = each.out.size, np.float64(each.ridge)
                yield partial(
                    kernel(cupy, name), each.gram, each.products, *sizes, each.out, size=1
                )
            elif isinstance(each, Sum) and (product := backend.as_gemm(each, _WORTH_GEMM)):
                yield product
            else:
                tables.setdefault((name, dtype), _Table()).add(each)
        for (name, dtype), table in tables.items():
            if table.sizes:
                yield table.launch(backend, kernel(cupy, name), dtype, is_sum=name == "Sum")


def _rounds(given: Any) -> list[list[Any]]:
    """Lists of kernels that can run at once."""
    if isinstance(given, Together):
        rounds = zip_longest(*map(_rounds, given.kernels), fillvalue=[])
        return [list(chain(*parts)) for parts in rounds]
    if isinstance(given, Chain | Repeat):
        times = int(given.times.max()) if isinstance(given, Repeat) else 1
        return list(chain(*map(_rounds, given.kernels))) * times
    return [[given]]


class _Table:
    """The jobs of one launch; see `sources`."""

    def __init__(self) -> None:
        self.sizes: list[int] = []
        self._records: list[list[int]] = []
        self._variables: dict[int, np.ndarray] = {}

    def add(self, job: Sum | Gather | Scatter) -> None:
        """One more, unless it has no entries."""
        listed = job.values if isinstance(job, Scatter) else job.out
        if not listed.size:
            return
        record, rank = [listed.ndim, *listed.shape, *_array(listed, listed.ndim)], listed.ndim
        if isinstance(job, Sum):
            record += self._sum(job)
        elif isinstance(job, Gather):
            rows = job.rows[(None,) * (4 - job.rows.ndim)]
            record += [*_array(job.table, rank, -2), *_indices(rows), len(rows)]
        else:
            record += [*_indices(job.rows), *_array(job.out, rank, -2), job.add]
        self.sizes.append(listed.size)
        self._records.append(record)

    def _sum(self, job: Sum) -> list[int]:
        record, rank = [job.add, len(job.terms)], job.out.ndim
        for values, weight, factors, matrix, axis in job.terms:
            if isinstance(weight, np.ndarray):
                self._variables[id(weight)] = weight
                record += [list(self._variables).index(id(weight)), 0]
            else:
                record += [-1, int(np.float64(weight).view(np.int64))]
            if matrix is None:
                record += [len(factors), 0, 0, *_array(values, rank)]
            else:
                record += [len(factors), matrix.shape[-2], matrix.dtype != values.dtype]
                *items, old, new = _strides(matrix, 4)
                strides = [*items, *(new * (a == axis) for a in range(2 - rank, 0))]
                record += [*_array(values, rank, axis), matrix.data.ptr, old, *strides]
            record += chain(*(_array(factor, rank) for factor in factors))
        return record

    def launch(self, backend: Backend, function: Any, dtype: np.dtype, *, is_sum: bool) -> Call:
        """Upload it, and return what runs it."""
        assert len(self._variables) <= VARIABLES
        firsts = accumulate(self.sizes, initial=0)
        starts = accumulate(map(len, self._records), initial=1 + 2 * len(self.sizes))
        heads = list(zip(firsts, starts, strict=True))[:-1]
        table = backend.asarray(np.array([len(heads), *chain(*heads, *self._records)], np.int64))
        like, size = backend.empty((1,), dtype), sum(self.sizes)
        if not is_sum:
            return partial(function, table, like, size=size)
        single = backend.empty((1,), np.complex64 if dtype.kind == "c" else np.float32)
        variables: list[Any] = [
            *self._variables.values(),
            *[0] * (VARIABLES - len(self._variables)),
        ]
        return lambda: function(table, single, *map(np.float64, variables), like, size=size)


def _strides(array: Array, rank: int) -> list[int]:
    """Those by which it broadcasts."""
    own = (stride * (n > 1) for stride, n in zip(array.strides, array.shape, strict=True))
    return [*[0] * (rank - array.ndim), *own]


def _array(array: Array, rank: int, inner: int | None = None) -> list[int]:
    """Its words in a table. The axis `inner` is summed over or looked up."""
    strides, step = _strides(array, rank), 0
    if inner is not None:
        step, strides[inner] = strides[inner], 0
    return [array.data.ptr, step, *strides]


def _indices(rows: Array) -> list[int]:
    return [rows.data.ptr, *_strides(rows, 4), 0]
