"""Pickling objects that hold users' lambdas, and arrays that are views of one another."""

from __future__ import annotations

import io
import pickle
from typing import Any

import numpy as np

from .base import on_device
from .cuda import reduce_array


class Portable:
    """Pickles and copies with all its state, so that the copy gives the very same numbers.

    Building it anew would be wrong wherever a user's function has changed its mind since.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        class Pickler(cloudpickle.Pickler):
            def reducer_override(self, value: Any) -> Any:
                return _reduce_view(value) or super().reducer_override(value)

        stream = io.BytesIO()
        Pickler(stream, protocol=4).dump(self.__getstate__())
        return _restore, (type(self), stream.getvalue())


def _restore(kind: type, state: bytes) -> Any:
    restored: Any = object.__new__(kind)
    vars(restored).update(pickle.loads(state))
    return restored


def _reduce_view(value: Any) -> tuple[Any, ...] | None:
    """Plain pickle would give a view memory of its own."""
    if type(value) is not np.ndarray:
        return reduce_array(value) if not isinstance(value, type) and on_device(value) else None
    base = value.base
    if not (type(base) is np.ndarray and base.flags.c_contiguous and value.size):
        return None
    if base.dtype.hasobject:
        return None
    offset = value.ctypes.data - base.ctypes.data
    return _view, (base, offset, value.shape, value.strides, value.dtype, value.flags.writeable)


def _view(base: Any, offset: int, shape: Any, strides: Any, dtype: Any, writeable: bool) -> Any:
    view = np.ndarray(shape, dtype, base, offset, strides)
    view.flags.writeable = writeable
    return view
