"""The `xp` that users' functions get on a device."""

import functools
from typing import Any

import numpy as np

from .base import on_device

# These are asked for an array, though their arguments are plain numbers.
_CREATORS = frozenset(
    {"arange", "array", "asarray", "empty", "eye", "full", "identity", "linspace", "logspace"}
    | {"ones", "zeros", "zeros_like", "ones_like", "full_like", "empty_like", "meshgrid"}
)


class DeviceNamespace:
    """CuPy's namespace, but as tolerant of Python's numbers and lists as NumPy's is.

    A call with no device array in it is computed on the host, so time alone costs no launch.
    """

    def __init__(self, xp: Any) -> None:
        self._xp = xp

    def __reduce__(self) -> tuple[Any, ...]:
        return DeviceNamespace, (self._xp,)

    def __getattr__(self, name: str) -> Any:
        import array_api_compat.numpy as host_xp

        found = getattr(self._xp, name)
        if isinstance(found, type) or not callable(found) or not hasattr(host_xp, name):
            return found
        wrapped = _Function(self._xp, name, getattr(host_xp, name))
        setattr(self, name, wrapped)
        return wrapped


class _Function:
    def __init__(self, xp: Any, name: str, on_host: Any) -> None:
        self._xp, self._name, self._on_host = xp, name, on_host

    def __getattr__(self, name: str) -> Any:  # a ufunc's `reduce`, for one
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(getattr(self._xp, self._name), name)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        function = getattr(self._xp, self._name)
        if not _holds_device_array([*arguments, *options.values()]):
            return self._from_numbers(function, arguments, options)
        if self._name in ("where", "clip") and not on_device(arguments[0]):
            arguments = self._filled(arguments[0]), *arguments[1:]
        elif self._name in ("interp", "polyval"):  # with a table that is a list
            arguments = tuple(map(self._xp.asarray, arguments))
        return function(*arguments, **options)

    def _from_numbers(self, function: Any, arguments: tuple[Any, ...], options: Any) -> Any:
        if self._name in _CREATORS and not self._name.endswith("_like"):
            return function(*arguments, **options)
        result = self._on_host(*arguments, **options)
        if not isinstance(result, np.ndarray):
            return result
        return self._xp.asarray(result) if result.ndim else result[()]

    def _filled(self, number: Any) -> Any:
        """A number as a device array, by a kernel and not by an upload."""
        full = functools.partial(self._xp.full, (), dtype=np.result_type(number))
        return self._xp.asarray(number) if np.ndim(number) else full(number)


def _holds_device_array(values: Any) -> bool:
    if isinstance(values, list | tuple):
        return any(map(_holds_device_array, values))
    return not isinstance(values, int | float | complex) and on_device(values)
