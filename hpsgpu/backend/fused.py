"""Kernels on a device. Sums, gathers and scatters that can run at once share a launch."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain, zip_longest
from typing import Any

import numpy as np

from .base import Backend
from .kernels import (
    Array,
    Chain,
    Indirect,
    Kernel,
    Largest,
    Lazy,
    LeastSquares,
    Reciprocal,
    Repeat,
    Sum,
    Together,
    Total,
)
from .sources import VECTORS, kernel
from .tables import Table

_WORTH_GEMM = 1e7  # multiply-adds, from which a product should take longer than a launch

Round = list[Any]  # kernels that can run at once
Extents = list[tuple[int, int]]  # ranges of addresses


def launches(
    backend: Backend, cupy: Any, kernels: Sequence[Kernel]
) -> Iterator[Callable[[], object]]:
    """What runs these kernels, to the same effect as in order."""
    for at_once in _earliest(_rounds(backend, Chain(kernels))):
        tables: dict[np.dtype, Table] = {}
        for each in at_once:
            name, dtype = type(each).__name__, _result(each).dtype
            if isinstance(each, Largest | Total):
                factor = each.values.dtype.type(1) if each.factor is None else each.factor
                values = each.values[(None,) * (each.out.ndim + 1 - each.values.ndim)]
                yield partial(kernel(cupy, name), values, factor, each.out, axis=-1)
            elif isinstance(each, Reciprocal):
                yield partial(kernel(cupy, name), each.values, dtype.type(each.least), each.out)
            elif isinstance(each, LeastSquares):
                assert each.out.size <= VECTORS
                given = each.gram, each.products, each.out.size, np.float64(each.ridge)
                yield partial(kernel(cupy, name), *given, each.out, size=1)
            elif isinstance(each, Sum) and (product := backend.as_gemm(each, _WORTH_GEMM)):
                yield product
            else:
                tables.setdefault(dtype, Table()).add(each)
        for dtype, table in tables.items():
            yield from table.launch(backend, kernel(cupy, "Jobs"), dtype)


def _rounds(backend: Backend, given: Any) -> list[Round]:
    if isinstance(given, Indirect) and not backend.as_gemm(given.kernels[1], _WORTH_GEMM):
        own = [given] * bool(_result(given).size)
        return [own if given.scratch else [given.kernels[0], *own]]
    if not isinstance(given, Together | Chain | Indirect | Repeat | Lazy):
        return [[given]] * bool(given.out.size)
    parts = [_rounds(backend, each) for each in given.kernels]
    if isinstance(given, Together):
        return [list(chain(*at_once)) for at_once in zip_longest(*parts, fillvalue=[])]
    return list(chain(*parts)) * (int(given.times.max()) if isinstance(given, Repeat) else 1)


def _earliest(rounds: list[Round]) -> list[Round]:
    """Move each round to just after the last one whose memory it shares."""
    joined: list[tuple[Round, Extents, Extents]] = []
    for kernels in filter(None, rounds):
        touched = [_extent(array) for array in _arrays(kernels) if array.size]
        written = [_extent(_result(each)) for each in kernels]
        meets = [
            _overlap(written, seen) or _overlap(touched, changed) for _, seen, changed in joined
        ]
        place = len(meets) - meets[::-1].index(True) if any(meets) else 0
        if place == len(joined):
            joined.append(([], [], []))
        for known, new in zip(joined[place], (kernels, touched, written), strict=True):
            known.extend(new)
    return [kernels for kernels, _, _ in joined]


def _result(kernel: Any) -> Array:
    return (kernel.kernels[1] if isinstance(kernel, Indirect) else kernel).out


def _arrays(record: Any) -> Iterator[Array]:
    """All on the device that some kernels name."""
    if isinstance(record, list | tuple):
        yield from chain(*map(_arrays, record))
    elif hasattr(record, "strides") and not isinstance(record, np.ndarray | np.generic):
        yield record


def _extent(array: Array) -> tuple[int, int]:
    reach = sum(stride * (n - 1) for stride, n in zip(array.strides, array.shape, strict=True))
    return array.data.ptr, array.data.ptr + reach + array.dtype.itemsize


def _overlap(first: Extents, second: Extents) -> bool:
    return any(a < d and c < b for a, b in first for c, d in second)
