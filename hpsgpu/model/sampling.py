"""The values of a field at given points, once on the host or again and again on the backend."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backend import Array, Backend, host, on_device, to_host
from ..spectral.grid import Grid
from ..spectral.layout import Points
from .field import Field, numeric, require_finite
from .function import SPACE, Function

# One component's values: a Python number, or an array that broadcasts to the points.
Entry = Any

_FOR_SYSTEMS = "For a system, give Problem the number of components."


class ComplexValuesError(TypeError):
    """Complex values have met real storage."""


def is_complex(entry: Entry) -> bool:
    """Whether a number or array has a complex type."""
    return entry.dtype.kind == "c" if hasattr(entry, "dtype") else isinstance(entry, complex)


def sample(
    field: Field,
    grid: Grid,
    points: Points,
    components: int | None = None,
    shared: bool = False,
    coordinates: Sequence[np.ndarray] | None = None,
) -> list[Entry]:
    """A steady field at `points`, one entry per component. Device arrays stay on their device.

    A function gets `coordinates` in place of the points' own, where they are given.
    """
    if field.function:
        if coordinates is None:
            coordinates = [axis[i] for axis, i in zip(grid.axes, points, strict=True)]
        dense = [np.array(c) for c in np.broadcast_arrays(*coordinates)]
        result = field.function({**dict(zip(SPACE, dense, strict=False)), "xp": np})
        entries = _split(result, dense[0].shape, components, shared, field.function.label)
        for entry in entries:
            require_finite(entry, f"The result of {field.function.label}")
        return entries
    if field.is_number:
        return [to_host(field.array).item()] * (components or 1)
    if field.on_grid(grid):
        return [field.array[points]] * (components or 1)
    return [sample(part, grid, points)[0] for part in field.entries(components or 1) or ()]


def sample_scalar(field: Field, grid: Grid, points: Points, **options: Any) -> np.ndarray:
    """A coefficient at `points`, as a float64 or complex128 array that broadcasts to them."""
    values = to_host(sample(field, grid, points, **options)[0])
    return np.array(values, np.result_type(values, float), ndmin=points[0].ndim)


class Sampler:
    """A field at fixed points, for any time and state. What is steady is evaluated once.

    Args:
        field: The user's value.
        grid: The grid that `points` index.
        points: Where to evaluate.
        backend: Where the results are wanted.
        real: The real dtype of the run.
        components: The number of components; `None` for a scalar.
        shared: Whether one scalar field may stand for all components.
        live: Whether functions are evaluated anew even if they take no `t`.
    """

    def __init__(
        self,
        field: Field,
        grid: Grid,
        points: Points,
        backend: Backend,
        real: np.dtype,
        components: int | None = None,
        shared: bool = False,
        live: bool = False,
    ) -> None:
        self.field, self._backend = field, backend
        self._components, self._shared = components, shared
        self._shape = np.broadcast_shapes(*(index.shape for index in points))
        self.steady = not ("t" in field.names or (live and field.names))
        self._parts: list[Sampler] = []
        self._entries: list[Entry] = []
        self._tried = False
        if self.steady:
            for entry in sample(field, grid, points, components, shared):
                dtype = np.result_type(real, 1j if is_complex(entry) else 1)
                self._entries.append(entry if _is_number(entry) else backend.asarray(entry, dtype))
        elif field.parts:
            self._parts = [Sampler(p, grid, points, backend, real, live=live) for p in field.parts]
        self._fixed = {
            name: backend.asarray(axis[index], real)
            for name, axis, index in zip(SPACE, grid.axes, points, strict=False)
            if name in field.names and not self.steady and not field.parts
        }
        self._protect()

    def _protect(self) -> None:
        """A function that changed its coordinates in place would spoil every later call."""
        for values in self._fixed.values():
            if isinstance(values, np.ndarray):
                values.flags.writeable = False

    @property
    def is_zero(self) -> bool:
        """Whether it is known to vanish at all times."""
        return self.steady and all(_is_number(entry) and entry == 0 for entry in self._entries)

    def __call__(self, t: float, state: dict[str, Array] | None = None) -> list[Entry]:
        """One entry per component at time `t`; `state` holds `u` and its derivatives."""
        if self._parts:
            return [part(t, state)[0] for part in self._parts]
        function = self.field.function
        if self.steady or function is None:
            return self._entries
        offered = {**self._fixed, **(state or {}), "t": float(t), "xp": self._backend.xp}
        try:
            result = function(offered)
        except Exception as error:
            if not self._tried and self._densify():
                return self(t, state)
            if self._backend.is_device and _runs_on_host(function, offered):
                cause = textwrap.shorten(f"{type(error).__name__}: {error}", 160)
                raise _host_only(function, cause) from error
            raise
        self._tried = True
        shape = self._shape
        if state:
            shape = next(iter(state.values())).shape[-len(shape) :]
        entries = _split(result, shape, self._components, self._shared, function.label)
        if self._backend.is_device and any(isinstance(e, np.ndarray) for e in entries):
            raise _host_only(function, "it returns a NumPy array")
        return entries

    def _densify(self) -> bool:
        """Expand the coordinates, for a function that expects them all in one shape."""
        self._tried = True
        narrow = {name: c for name, c in self._fixed.items() if c.shape != self._shape}
        for name, values in narrow.items():
            self._fixed[name] = self._backend.xp.broadcast_to(values, self._shape).copy()
        self._protect()
        return bool(narrow)


def store(entry: Entry, out: Array, role: str, factor: float = 1.0) -> None:
    """Write `factor * entry` to `out`, unless that would drop an imaginary part."""
    if is_complex(entry) and not is_complex(out):
        raise ComplexValuesError(
            f"{role} is complex, but the run is in {out.dtype}. "
            f"Pass dtype='{np.result_type(out.dtype, 1j)}'."
        )
    if _is_number(entry):
        out[...] = factor * entry
    elif factor == 1:
        out[...] = entry
    else:
        np.multiply(entry, factor, out=out)  # NumPy hands this to CuPy for device arrays


def _is_number(entry: Entry) -> bool:
    return not hasattr(entry, "shape")


def _split(
    result: Any, shape: tuple[int, ...], components: int | None, shared: bool, label: str
) -> list[Entry]:
    """A function's result as one checked entry per component."""
    if components is None:
        return [_entry(result, shape, label, "")]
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
    if array.shape != shape and (
        array.ndim != len(shape)
        or any(n not in (1, m) for n, m in zip(array.shape, shape, strict=True))
    ):
        raise ValueError(
            f"{label} returned shape {array.shape}{which} for points of shape {shape}. It must "
            "work point by point, and return a number or an array shaped like its arguments. "
            + _FOR_SYSTEMS
        )
    return array


def _runs_on_host(function: Function, offered: dict[str, Any]) -> bool:
    copies = {
        name: to_host(value) if on_device(value) else value for name, value in offered.items()
    }
    try:
        function({**copies, "xp": host().xp})
    except Exception:
        return False
    return True


def _host_only(function: Function, cause: str) -> TypeError:
    return TypeError(
        f"{function.label} cannot take device arrays ({cause}). Add the parameter xp, the array "
        "namespace, and write it with that: `lambda u, xp: xp.sin(u)`. Return a list `[a, b]` "
        "in place of `np.array([a, b])`, and avoid np.asarray, np.vectorize and captured NumPy "
        'arrays. Or use backend="cpu".'
    )
