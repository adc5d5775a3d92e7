"""Whatever users may give as a number, an array on the grid, a function or a list of these."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from .._checks import as_array
from ..backend import Array, at_home, on_device, to_host
from ..geometry.base import Geometry
from ..geometry.grid import PointMass
from ..geometry.labels import is_labelled, unlabelled
from .function import Function, Vocabulary


class Field:
    """A user's value, copied. Exactly one of `array`, `function` and `parts` is set.

    Args:
        role: What to call it in messages.
        vocabulary: The parameter names that a function may have.
        keep: Whether it is kept for later, and so must be a private copy.

    Attributes:
        is_point_mass: Whether it stems from `Grid.delta`.
    """

    def __init__(self, value: Any, role: str, vocabulary: Vocabulary, keep: bool = True) -> None:
        self.role, self._vocabulary, self._keep = role, vocabulary, keep
        self.array: Array | None = None
        self.function: Function | None = None
        self.parts: tuple[Field, ...] = ()
        self.is_point_mass = _has_point_mass(value)
        self._labelled = value.copy() if is_labelled(value) else None
        if callable(value):
            self.function = Function(value, role, vocabulary)
        elif isinstance(value, list | tuple) and _is_mixed(value):
            self.parts = tuple(Field(v, f"{role}[{i}]", vocabulary) for i, v in enumerate(value))
        else:
            with at_home(value):
                self.array = numeric(value, role).copy() if keep else numeric(value, role)
            if self.is_number and (keep or not on_device(self.array)):
                require_finite(self.array, role)
        self.names: frozenset[str] = frozenset().union(*(f.names for f in self.functions()))

    def functions(self) -> Iterator[Function]:
        """All that it consists of."""
        if self.function:
            yield self.function
        for part in self.parts:
            yield from part.functions()

    @property
    def is_number(self) -> bool:
        """Whether it is one constant."""
        return self.array is not None and self.array.ndim == 0

    @property
    def is_zero(self) -> bool:
        """Whether it is the number 0."""
        return self.is_number and self.key == 0

    @property
    def is_dynamic(self) -> bool:
        """Whether it depends on time or on the solution."""
        return not self.names.isdisjoint(("t", "u"))

    @property
    def derivatives(self) -> frozenset[str]:
        """The `names` of those of the solution that it takes, such as `"ux"`."""
        return frozenset(name for name in self.names if name.startswith("u") and name != "u")

    @property
    def key(self) -> Hashable:
        """Equal for fields that are known to be the same."""
        if self.function:
            return "function", id(self.function.function)
        if self.array is None:
            return tuple(part.key for part in self.parts)
        return complex(self.array) if self.is_number else ("array", id(self))

    def entries(self, count: int) -> tuple[Field, ...] | None:
        """Its items, if it is a list or an array of length `count`."""
        if self.array is not None and self.array.shape[:1] == (count,):
            return tuple(self._holding(row, f"[{i}]") for i, row in enumerate(self.array))
        return self.parts if len(self.parts) == count else None

    def _holding(self, array: Array, suffix: str = "") -> Field:
        field = copy.copy(self)
        field.array, field.role, field._labelled = array, self.role + suffix, None
        return field

    def with_arrays(self, new: Callable[[Field], Array | None]) -> Field:
        """With what `new` gives for each of its arrays, unless that is `None`."""
        if not self.parts:
            return self if (array := new(self)) is None else self._holding(array)
        field = copy.copy(self)
        field.parts = tuple(part.with_arrays(new) for part in self.parts)
        return field

    def stacked(self) -> Field:
        """A list of arrays as one."""
        field = self._holding(np.stack([to_host(part.array) for part in self.parts]))
        field.parts = ()
        return field

    def on(self, domain: Geometry, components: Sequence[Any] = (), *, checks: bool = True) -> Field:
        """This field for `domain`: labelled axes in order, holes filled, and all else finite.

        Unless it `checks`, the last is left to the caller.
        """
        if self.parts:
            field = copy.copy(self)
            field.parts = tuple(part.on(domain) for part in self.parts)
            return field
        if self.array is None or self.is_number:
            return self
        array = self.array
        if self._labelled is not None:
            array = numeric(unlabelled(self._labelled, domain, self.role, components), self.role)
        outside = domain.outside
        if outside is not None and array.shape[-domain.rank :] == domain.shape:
            array = array if on_device(array) else np.where(outside, 0, array)
        # On a device the check would synchronize, and cannot tell the holes.
        if checks and (not on_device(array) or (self._keep and outside is None)):
            require_finite(array, self.role)
        return self if array is self.array else self._holding(array)

    def checked(
        self, domain: Geometry, components: Sequence[Any] | None = None, shared: bool = False
    ) -> Field:
        """`on`, unless a shape or parameter does not suit `domain`.

        Args:
            components: Those that it gives a value for at each point; `None` for a scalar.
            shared: Whether one scalar field may stand for all components.
        """
        field = self.on(domain, components or ())
        field._require_shape(domain, None if components is None else len(components), shared)
        for function in field.functions():
            function.check(domain.coordinates)
        return field

    def _require_shape(self, domain: Geometry, count: int | None, shared: bool = False) -> None:
        if self.function or self.is_number or (self.on_grid(domain) and (count is None or shared)):
            return
        parts = None if count is None else self.entries(count)
        if parts is None or self.on_grid(domain):
            array = self.array
            given = f"{len(self.parts)} entries" if array is None else f"shape {array.shape}"
            wanted = f"an array of the {domain.noun}'s shape {domain.shape}"
            if count is not None:
                wanted = (
                    f"a list with one entry for each of the {count} components, "
                    f"or an array of shape {(count, *domain.shape)}"
                )
            raise ValueError(
                f"{self.role} has {given}; it must be a number, a function, or {wanted}."
            )
        for part in parts:
            part._require_shape(domain, None)

    def on_grid(self, domain: Geometry) -> bool:
        """Whether it is an array with one value per grid point."""
        return self.array is not None and bool(self.array.shape == domain.shape)

    def is_single(self, domain: Geometry) -> bool:
        """Whether it is one function, number or array on the grid, and no list of them."""
        return self.function is not None or self.is_number or self.on_grid(domain)

    def __repr__(self) -> str:
        if self.is_number:
            return f"{to_host(self.array).item():g}"
        if self.function:
            order = (*self._vocabulary.valid(), *sorted(self.names))
            return f"f({', '.join(sorted(self.names, key=order.index))})"
        return repr(list(self.parts)) if self.array is None else f"array{self.array.shape}"


def numeric(value: Any, role: str) -> Array:
    """`value` as a real or complex array, on the device if it is there."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{role} has masked entries. Fill them with numbers first.")
    array = value if on_device(value) else as_array(value, role)
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"{role} must be a number, an array of numbers or a function; got {value!r}."
        )
    return array if array.dtype.kind in "fc" else array.astype(np.float64)


def one_number(value: Any, role: str) -> complex:
    """`value` as a finite Python number, real or complex."""
    if (array := numeric(value, role)).ndim or not np.isfinite(array):
        raise ValueError(f"{role} must be one finite number, got {value!r}.")
    return array.item()


def require_finite(array: Array, role: str) -> None:
    """Refuse NaN and inf."""
    if isinstance(array, np.ndarray) and np.isfinite(np.vdot(array, array)):
        return  # twice as quick, but it can overflow
    with at_home(array):
        is_finite = bool(np.isfinite(array).all())  # NumPy hands this to CuPy for device arrays
    if not is_finite:
        raise ValueError(f"{role} is not finite: it holds NaN or inf. Give numbers everywhere.")


def _is_mixed(items: Any) -> bool:
    """Whether a list holds anything but numbers in a rectangular nest."""
    if any(on_device(item) or is_labelled(item) for item in items):
        return True
    try:
        return bool(np.asarray(items).dtype == object)
    except (ValueError, TypeError, RuntimeError):
        return True


def _has_point_mass(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return len(value) < 1000 and any(map(_has_point_mass, value))
    return isinstance(value, PointMass)
