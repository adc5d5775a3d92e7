"""What a user's function returns, as one checked entry per component."""

from typing import Any

import numpy as np

from ..backend import Array, Backend, on_device
from .field import numeric

# One component's values: a Python number, or an array that broadcasts to the points.
Entry = Any

_FOR_SYSTEMS = "For a system, give Problem the number of components."


class ComplexValuesError(TypeError):
    """Complex values have met real storage."""


class Rows(list[Entry]):
    """Entries that are the rows of one array, `whole`."""

    def __init__(self, whole: Array) -> None:
        super().__init__(whole)
        self.whole = whole

    def __reduce__(self) -> tuple[Any, ...]:
        return Rows, (self.whole,)


def is_complex(entry: Entry) -> bool:
    """Whether a number or array has a complex type."""
    return entry.dtype.kind == "c" if hasattr(entry, "dtype") else isinstance(entry, complex)


def is_number(entry: Entry) -> bool:
    """Whether it is a Python number."""
    return not hasattr(entry, "shape")


def copied(entries: list[Entry]) -> list[Entry]:
    """The same values, in arrays of their own."""
    if isinstance(entries, Rows):
        return Rows(entries.whole.copy())
    return [entry if is_number(entry) else entry.copy() for entry in entries]


def require_storable(entry: Entry, dtype: np.dtype, role: str) -> Entry:
    """`entry`, unless `dtype` would drop its imaginary part."""
    if dtype.kind != "c" and is_complex(entry):
        raise ComplexValuesError(
            f"{role} is complex, but the run is in {dtype}. "
            f"Pass dtype='{np.result_type(dtype, 1j)}'."
        )
    return entry


def store(backend: Backend, entry: Entry, out: Array, role: str, factor: float = 1.0) -> None:
    """Write `factor * entry` to `out`."""
    fits = getattr(entry, "dtype", None) is out.dtype
    if fits or not is_number(require_storable(entry, out.dtype, role)):
        backend.scale(entry, factor, out)
    else:
        out[...] = factor * entry


def split(
    result: Any, shape: tuple[int, ...], components: int | None, shared: bool, label: str
) -> list[Entry]:
    """A function's result as one checked entry per component."""
    if components is None:
        return [_entry(result, shape, label, "")]
    if getattr(result, "shape", None) == (components, *shape):
        return Rows(numeric(result, f"The result of {label}"))
    listed = isinstance(result, list | tuple)
    if not listed:
        result = numeric(result, f"The result of {label}")
        if result.ndim == 0 or (shared and result.ndim == len(shape)):
            return [_entry(result, shape, label, "")] * components
        listed = result.ndim == len(shape) + 1 or (result.ndim == 1 and result.shape != shape)
    if not listed or len(result) != components:
        given = f"{len(result)} components" if listed else f"one array of shape {result.shape}"
        raise ValueError(
            f"{label} returned {given}, but the problem has {components} components. "
            "Return a list with one entry for each."
        )
    return [_entry(item, shape, label, " for one component") for item in result]


def _entry(result: Any, shape: tuple[int, ...], label: str, which: str) -> Entry:
    if type(result) is np.ndarray and result.shape == shape and result.dtype.kind in "fc":
        return result
    try:
        array = numeric(result, f"The result of {label}")
    except TypeError:
        if not isinstance(result, list | tuple):
            raise
        raise ValueError(
            f"{label} returned a list{which}, where one array is expected. {_FOR_SYSTEMS}"
        ) from None
    if array.ndim == 0:
        return array if on_device(array) else array.item()
    pairs = zip(array.shape, shape, strict=False)
    if array.ndim != len(shape) or any(n not in (1, m) for n, m in pairs):
        raise ValueError(
            f"{label} returned shape {array.shape}{which} for points of shape {shape}. It must "
            "work point by point, and return a number or an array shaped like its arguments. "
            + _FOR_SYSTEMS
        )
    return array
