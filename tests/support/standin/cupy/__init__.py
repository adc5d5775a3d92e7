"""A strict stand-in for CuPy, which computes with NumPy.

It refuses what CuPy refuses, is silent where CuPy is, and counts transfers, synchronizations,
launches and hidden copies in `counts`. It says nothing about speed.
"""

import builtins

import numpy as np

from . import _array, cuda, fft, linalg
from ._array import contents, copied, counts, kernel, machine, matmul, ndarray
from ._compiled import ElementwiseKernel, ReductionKernel

__version__ = "0+standin"
_OWN = ["asarray", "array", "asnumpy", "take", "nonzero", "reshape", "ravel", "where"]
_OWN += ["concatenate"]
_ON_HOST = ("dtype", "finfo", "iinfo", "result_type", "can_cast", "isdtype", "broadcast_shapes")
_VIEWS = ("empty", "broadcast_to", "moveaxis", "swapaxes", "transpose", "real", "imag", "squeeze")
_ABSENT = ("vectorize", "test", "matrix")
__all__ = [*_OWN, "copied", "counts", "cuda", "fft", "linalg", "machine", "matmul", "ndarray"]
__all__ += ["ElementwiseKernel", "ReductionKernel"]


def _adopt_numpy():
    for name in builtins.set(np.__all__) - {*__all__, *_ABSENT, "__version__"}:
        value = getattr(np, name)
        if isinstance(value, type(np)) or name.startswith("_"):
            continue
        if callable(value) and not isinstance(value, type) and name not in _ON_HOST:
            value = kernel(value, launches=name not in _VIEWS)
        globals()[name] = value
        __all__.append(name)


def array(values, dtype=None, copy=True, order="K"):
    if not isinstance(values, ndarray):
        if isinstance(values, list | tuple) and builtins.any(
            isinstance(v, ndarray) for v in values
        ):
            return kernel(np.array)(values, dtype)
        counts["uploads"] += 1
        return ndarray(np.array(values, dtype, order=order))
    elsewhere = values._device != machine.current
    result = np.array(values._values, dtype, order=order, copy=(copy or elsewhere) or None)
    if result is values._values:
        return values
    counts["launches"] += 1
    return ndarray(result)


def asarray(a, dtype=None, order=None):
    return array(a, dtype, False, order or "K")


def asnumpy(a):
    return a.get() if isinstance(a, ndarray) else np.asarray(a)


def reshape(a, shape):
    return a.reshape(shape)


def ravel(a):
    return a.ravel()


def take(a, indices, axis=None, out=None):
    if not isinstance(indices, ndarray):
        indices = asarray(indices)
    if out is not None and out.dtype != a.dtype:
        raise TypeError("Output dtype mismatch")
    if not contents(a).flags.c_contiguous:
        _array.hidden_copy(contents(a))
    return kernel(np.take)(a, indices, axis, out=out, mode="wrap")


def nonzero(a):
    counts["synchronizations"] += 1
    return kernel(np.nonzero)(a)


def _add_at(a, indices, values):
    if a.dtype.kind == "c":
        raise TypeError("cupy.add.at only supports real types")
    kernel(np.add.at)(a, indices, values)


def get_default_memory_pool():
    return cuda.memory.DEFAULT_POOL


def where(condition, x, y):
    if not isinstance(condition, ndarray):
        raise AttributeError(f"{type(condition).__name__!r} object has no attribute 'astype'")
    return kernel(np.where)(condition, x, y)


def concatenate(arrays, axis=0, **options):
    """One copy for each array."""
    return kernel(np.concatenate, launches=len(arrays))(arrays, axis, **options)


_adopt_numpy()
globals()["add"].at = _add_at
