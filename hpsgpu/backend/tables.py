"""The table of jobs that one launch on a device works through; `sources` gives its format."""

from collections.abc import Callable, Iterator
from itertools import accumulate, chain
from typing import Any

import numpy as np

from .base import Backend
from .kernels import Array, Gather, Indirect, Scatter, Sum, Term
from .sources import GATHER, GATHERED, PLAIN, PRODUCT, SCATTER, SUM, VARIABLES


class Table:
    """Jobs that can run at once, all in one dtype."""

    def __init__(self) -> None:
        self._sizes: list[int] = []
        self._records: list[list[int]] = []
        self._variables: dict[int, np.ndarray] = {}

    def add(self, job: Sum | Gather | Scatter | Indirect) -> None:
        """One more, unless it has no entries."""
        if isinstance(job, Scatter):
            kind, listed = SCATTER, job.values
            rest = [job.rows.data.ptr, *_strides(job.rows, 4), 0, *_array(job.out, 4, -2), job.add]
        elif isinstance(job, Gather):
            kind, listed, rest = GATHER, job.out, _lookup(job, 4)
        else:
            gather, total = job.kernels if isinstance(job, Indirect) else (None, job)
            terms = (self._term(term, total.out.ndim, gather) for term in total.terms)
            kind, listed, rest = SUM, total.out, [total.add, len(total.terms), *chain(*terms)]
        if listed.size:
            self._sizes.append(listed.size)
            self._records.append(
                [kind, listed.ndim, *listed.shape, *_array(listed, listed.ndim), *rest]
            )

    def _term(self, term: Term, rank: int, gather: Gather | None) -> list[int]:
        values, weight, factors, matrix, axis = term
        if isinstance(weight, np.ndarray):
            self._variables[id(weight)] = weight
            head = [list(self._variables).index(id(weight)), 0, len(factors)]
        else:
            head = [-1, int(np.float64(weight).view(np.int64)), len(factors)]
        tail = chain(*(_array(factor, rank) for factor in factors))
        if matrix is None:
            return [PLAIN, *head, *_array(values, rank), *tail]
        *items, old, new = _strides(matrix, 4)
        strides = [old, *items, *(new * (a == axis) for a in range(2 - rank, 0))]
        head += [matrix.shape[-2], matrix.dtype != values.dtype, matrix.data.ptr, *strides]
        if gather is None:
            return [PRODUCT, *head, *_array(values, rank, axis), *tail]
        assert gather.rows.flags.c_contiguous
        return [GATHERED, *head, gather.out.shape[-1], *_lookup(gather, rank), *tail]

    def launch(
        self, backend: Backend, function: Any, dtype: np.dtype
    ) -> Iterator[Callable[[], object]]:
        """Upload it, and give what runs it, if it has any jobs."""
        assert len(self._variables) <= VARIABLES
        firsts = list(accumulate(self._sizes, initial=0))
        starts = accumulate(map(len, self._records), initial=1 + 2 * len(self._sizes))
        if heads := list(zip(firsts, starts, strict=True))[:-1]:
            table = backend.asarray(
                np.array([len(heads), *chain(*heads, *self._records)], np.int64)
            )
            like = backend.empty((1,), dtype)
            single = backend.empty((1,), np.complex64 if dtype.kind == "c" else np.float32)
            weights: list[Any] = [*self._variables.values(), *[0] * VARIABLES][:VARIABLES]
            yield lambda: function(table, single, *map(np.float64, weights), like, size=firsts[-1])


def _strides(array: Array, rank: int) -> list[int]:
    """Those by which it broadcasts."""
    own = (stride * (n > 1) for stride, n in zip(array.strides, array.shape, strict=True))
    return [*[0] * (rank - array.ndim), *own]


def _array(array: Array, rank: int, inner: int | None = None) -> list[int]:
    """Its words. The axis `inner` is summed over or looked up."""
    strides, step = _strides(array, rank), 0
    if inner is not None:
        step, strides[inner] = strides[inner], 0
    return [array.data.ptr, step, *strides]


def _lookup(gather: Gather, rank: int) -> list[int]:
    """For the gather's own result, of rank 4; or for a product's, where only the items count."""
    table = _array(gather.table, 4, -2)
    rows = [gather.rows.data.ptr, *_strides(gather.rows, 4), 0]
    if rank == 3:
        table, rows = [*table[:4], 0], [*rows[:4], 0]
    return [*table, *rows, gather.rows.shape[0] if gather.rows.ndim == 4 else 1]
