"""Pickling objects that hold users' lambdas, and arrays that are views of one another."""

import io
import pickle
import re
import threading
from types import SimpleNamespace
from typing import Any

import numpy as np

from .base import on_device
from .bytecode import require_runnable, signature
from .cuda import reduce_array

# Raise it whenever the classes inside a pickled object change.
_VERSION = 14
# Those that do not: what users state, and where it runs.
_STABLE = re.compile(
    r"hpsgpu\.(?!backend\.(kernels|program)|model\.writer)"
    r"(model|backend|cases|geometry\.(base|grid|domain|coordinates|regions|meshes\.(?!tables|part)))"
)


class Portable:
    """Pickles and copies with all its state, so that the copy gives the very same numbers.

    Building it anew would be wrong wherever a user's function has changed since. That is done only
    for a pickle from another release, whose inner classes no longer exist.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        class Pickler(cloudpickle.Pickler):
            def reducer_override(self, value: Any) -> Any:
                if isinstance(value, type(threading.Lock())):  # a copy has its own
                    return threading.Lock, ()
                return _reduce_view(value) or super().reducer_override(value)

        stream = io.BytesIO()
        Pickler(stream, protocol=4).dump(self.__getstate__())
        stream.write(signature())
        return _restore, (type(self), stream.getvalue(), _VERSION)

    def _rebuild(self, old: Any) -> None:
        """Become what `old` was. It has the attributes of another release, as plain records."""
        raise NotImplementedError


def _restore(kind: type[Portable], state: bytes, version: int = 1) -> Any:
    require_runnable(state, kind.__name__)
    restored = object.__new__(kind)
    if version == _VERSION:
        vars(restored).update(_Unpickler(io.BytesIO(state)).load())
    else:
        restored._rebuild(SimpleNamespace(**_AsRecords(io.BytesIO(state)).load()))
    return restored


class _Record:
    """Stands for any inner object, and keeps its attributes."""

    def __init__(self, *_: Any) -> None:
        return

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return None  # for a bound method


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        is_lock = (module, name) == ("_thread", "lock")  # a name that Python has from 3.13 on
        return threading.Lock if is_lock else super().find_class(module, name)


class _AsRecords(_Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        is_inner = module.startswith("hpsgpu.") and not _STABLE.match(module)
        return _Record if is_inner else super().find_class(module, name)


def _reduce_view(value: Any) -> tuple[Any, ...] | None:
    """Plain pickle would give a view memory of its own."""
    if type(value) is not np.ndarray:
        return reduce_array(value) if not isinstance(value, type) and on_device(value) else None
    base = value.base
    is_plain = type(base) is np.ndarray and base.flags.c_contiguous and not base.dtype.hasobject
    if base is None or not (is_plain and value.size):
        return None
    offset = value.ctypes.data - base.ctypes.data
    return _view, (base, offset, value.shape, value.strides, value.dtype, value.flags.writeable)


def _view(base: Any, offset: int, shape: Any, strides: Any, dtype: Any, writeable: bool) -> Any:
    view = np.ndarray(shape, dtype, base, offset, strides)
    view.flags.writeable = writeable
    return view
