"""Whatever users may give as a number, an array on the grid, a function or a list of these."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from ..backend import Array, on_device, to_host
from ..spectral.grid import Grid
from .function import Function


class Field:
    """A user's value, checked and copied. Exactly one of `array`, `function` and `parts` is set.

    Args:
        value: What the user gave.
        role: What to call it in messages.
        valid: The parameter names that a function may have.
        keep: Whether it is kept for later, and so must be a private and finite copy.
    """

    def __init__(self, value: Any, role: str, valid: tuple[str, ...], keep: bool = True) -> None:
        self.role, self._valid = role, valid
        self.array: Array = None
        self.function: Function | None = None
        self.parts: tuple[Field, ...] = ()
        if callable(value):
            self.function = Function(value, role, valid)
        elif isinstance(value, list | tuple) and _is_mixed(value):
            self.parts = tuple(Field(v, f"{role}[{i}]", valid) for i, v in enumerate(value))
        else:
            self.array = numeric(value, role)
            if keep or not on_device(self.array):  # on a device, the check would synchronize
                require_finite(self.array, role)
            if keep:
                self.array = self.array.copy()

    @property
    def names(self) -> frozenset[str]:
        """The parameters of its functions."""
        if self.function:
            return self.function.names
        return frozenset().union(*(part.names for part in self.parts))

    @property
    def is_number(self) -> bool:
        """Whether it is one constant."""
        return self.array is not None and self.array.ndim == 0

    @property
    def is_zero(self) -> bool:
        """Whether it is the number 0."""
        return self.is_number and bool(self.array == 0)

    @property
    def key(self) -> Hashable:
        """Equal for fields that are known to be the same."""
        if self.function:
            return "function", id(self.function.function)
        if self.parts:
            return tuple(part.key for part in self.parts)
        return complex(self.array) if self.is_number else ("array", id(self))

    def entries(self, count: int) -> tuple[Field, ...] | None:
        """Its items, if it is a list or an array of length `count`."""
        if self.array is not None and self.array.shape[:1] == (count,):
            rows = enumerate(self.array)
            return tuple(Field(row, f"{self.role}[{i}]", self._valid, False) for i, row in rows)
        return self.parts if len(self.parts) == count else None

    def check(self, grid: Grid, components: int | None = None, shared: bool = False) -> None:
        """Refuse a shape or parameter that does not suit `grid`.

        Args:
            grid: The grid that it is to live on.
            components: How many values it gives at each point; `None` for a scalar.
            shared: Whether one scalar field may stand for all components.
        """
        if self.function:
            return self.function.check(grid.ndim)
        if self.is_number or (self.on_grid(grid) and (components is None or shared)):
            return None
        parts = None if components is None else self.entries(components)
        if parts is None or self.on_grid(grid):
            given = f"{len(self.parts)} entries" if self.parts else f"shape {self.array.shape}"
            wanted = f"an array of the grid's shape {grid.shape}"
            if components is not None:
                wanted = (
                    f"a list with one entry for each of the {components} components, "
                    f"or an array of shape {(components, *grid.shape)}"
                )
            raise ValueError(
                f"{self.role} has {given}; it must be a number, a function, or {wanted}."
            )
        for part in parts:
            part.check(grid)
        return None

    def on_grid(self, grid: Grid) -> bool:
        """Whether it is an array with one value per grid point."""
        return self.array is not None and bool(self.array.shape == grid.shape)

    def __repr__(self) -> str:
        if self.is_number:
            return f"{to_host(self.array).item():g}"
        if self.function:
            return f"f({', '.join(n for n in self._valid if n in self.names)})"
        return repr(list(self.parts)) if self.parts else f"array{self.array.shape}"


def numeric(value: Any, role: str) -> Array:
    """`value` as a real or complex array, on the device if it is there."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{role} has masked entries. Fill them with numbers first.")
    array = value if on_device(value) else np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"{role} must be a number, an array of numbers or a function; got {value!r}."
        )
    return array if array.dtype.kind in "fc" else array.astype(np.float64)


def require_finite(array: Array, role: str) -> None:
    """Refuse NaN and inf."""
    if isinstance(array, np.ndarray) and np.isfinite(np.vdot(array, array)):
        return  # twice as quick, but it can overflow
    if not bool(np.isfinite(array).all()):  # NumPy hands this to CuPy for device arrays
        raise ValueError(f"{role} is not finite: it holds NaN or inf. Give numbers everywhere.")


def _is_mixed(items: Any) -> bool:
    """Whether a list holds anything but numbers in a rectangular nest."""
    if any(map(on_device, items)):
        return True
    try:
        return bool(np.asarray(items).dtype == object)
    except (ValueError, TypeError):
        return True
