"""Whatever users may give as a number, an array on the grid, a function, or several of these."""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from .._checks import as_array
from ..backend import Array, at_home, on_device, to_host
from ..geometry.base import Geometry
from ..geometry.grid import PointMass
from ..geometry.labels import is_labelled, unlabelled
from ..geometry.meshes.forest import Forest
from ..geometry.regions import require_partition
from .function import Function, Vocabulary, is_of_state
from .present import Present
from .regional import ByRegion

Key = TypeVar("Key")


class Field:
    """A user's value, copied. Exactly one of `array`, `function`, `parts` and `pieces` is set.

    Args:
        role: What to call it in messages.
        vocabulary: The parameter names that a function may have.
        keep: Whether it is kept for later, and so must be a private copy.

    Attributes:
        is_point_mass: Whether it stems from `Grid.delta`.
        parts: Those of a list.
        pieces: Those of a `ByRegion`, by name.
        names: All that its functions take. With a derivative in a coefficient, or with a contact's
            `v`, comes `"u"`.
    """

    pieces: Mapping[str, Field] = {}

    def __init__(self, value: Any, role: str, vocabulary: Vocabulary, keep: bool = True) -> None:
        self.role, self._vocabulary, self._keep = role, vocabulary, keep
        self.array: Array | None = None
        self.function: Function | None = None
        self.parts: tuple[Field, ...] = ()
        self.is_point_mass = _has_point_mass(value)
        self._labelled = value.copy() if is_labelled(value) else None
        if callable(value):
            self.function = Function(value, role, vocabulary)
        elif isinstance(value, ByRegion):
            each = value.values.items()
            self.pieces = {n: Field(v, f"{role} in the region {n!r}", vocabulary) for n, v in each}
        elif isinstance(value, list | tuple) and _is_mixed(value):
            self.parts = tuple(Field(v, f"{role}[{i}]", vocabulary) for i, v in enumerate(value))
        else:
            with at_home(value):
                self.array = numeric(value, role).copy() if keep else numeric(value, role)
            if self.is_number and (keep or not on_device(self.array)):
                require_finite(self.array, role)
        self.names = self._names()

    def _names(self) -> frozenset[str]:
        names = frozenset[str]().union(*(f.names for f in self.functions()))
        is_coefficient = "ux" in self._vocabulary.on_request
        takes_state = any(map(is_of_state, names)) if is_coefficient else False
        takes_state |= "v" in names and "v" in self._vocabulary.on_request
        return names | {"u"} if takes_state else names

    def singles(self) -> Iterator[Field]:
        """The arrays and functions that it consists of."""
        children = *self.parts, *self.pieces.values()
        for child in children:
            yield from child.singles()
        if not children:
            yield self

    def functions(self) -> Iterator[Function]:
        """The latter."""
        return (each.function for each in self.singles() if each.function)

    @property
    def has_arrays(self) -> bool:
        """Whether any of it is given point by point."""
        return any(each.array is not None and each.array.ndim for each in self.singles())

    @property
    def takes_scalars(self) -> bool:
        """Whether any of its functions does."""
        return any(function.scalars for function in self.functions())

    @property
    def label(self) -> str:
        """What messages call it, with the name of its function."""
        return self.function.label if self.function else self.role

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
        return frozenset(name for name in self.names if is_of_state(name) and name != "u")

    @property
    def key(self) -> Hashable:
        """Equal for fields that are known to be the same."""
        if self.function:
            return "function", id(self.function.function)
        if self.pieces:
            return tuple((name, piece.key) for name, piece in self.pieces.items())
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

    def changed(self, change: Callable[[Field], Field]) -> Field:
        """With each of its `singles` replaced."""
        if not (self.parts or self.pieces):
            return change(self)
        field = copy.copy(self)
        field.parts = tuple(part.changed(change) for part in self.parts)
        field.pieces = {name: piece.changed(change) for name, piece in self.pieces.items()}
        field.names = field._names()
        return field

    def with_arrays(self, new: Callable[[Field], Array | None]) -> Field:
        """With what `new` gives for each of its arrays, unless that is `None`."""
        return self.changed(lambda own: own if (array := new(own)) is None else own._holding(array))

    def with_scalars(self, present: Present) -> Field:
        """With functions that take the problem's scalars from `present`."""

        def bound(own: Field) -> Field:
            field = copy.copy(own)
            field.function = own.function and own.function.with_scalars(present)
            field.names = field._names()
            return own if field.function is own.function else field

        return self.changed(bound)

    def split(self, into: Callable[[Field], Mapping[Key, Field]]) -> dict[Key, Field]:
        """What `into` makes of it, region by region. An entry that a region lacks is 0 there."""
        if not self.pieces:
            return dict(into(self))
        found = {name: piece.split(into) for name, piece in self.pieces.items()}
        zero, known, joined = Field(0, self.role, self._vocabulary), dict[Any, Field](), {}
        for key in dict.fromkeys(key for own in found.values() for key in own):
            field = copy.copy(self)
            field.pieces = {name: own.get(key, zero) for name, own in found.items()}
            field.names = field._names()
            is_zero = all(piece.is_zero for piece in field.pieces.values())
            joined[key] = zero if is_zero else known.setdefault((*field.pieces.values(),), field)
        return joined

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
        if self.pieces:
            require_partition(domain, list(self.pieces), f"The ByRegion of {self.role}")
            field = copy.copy(self)
            field.pieces = {name: each.on(domain, components) for name, each in self.pieces.items()}
            return field
        if self.array is None or self.is_number:
            return self
        array, grid = self.array, domain.grid if isinstance(domain, Forest) else None
        if self._labelled is not None:
            axes = grid if grid and "leaf" not in self._labelled.dims else domain
            array = numeric(unlabelled(self._labelled, axes, self.role, components), self.role)
        if grid and array.shape[-grid.rank :] == grid.shape:
            array = grid.nodes(to_host(array), np.argwhere(grid.present).T)
        outside = domain.outside
        if outside is not None and array.shape[-domain.rank :] == domain.shape:
            array = array if on_device(array) else np.where(outside, 0, array)
        # On a device the check would synchronize, and cannot tell the holes.
        if checks and (not on_device(array) or (self._keep and outside is None)):
            require_finite(array, self.role)
        return self if array is self.array else self._holding(array)

    def checked(
        self,
        domain: Geometry,
        components: Sequence[Any] | None = None,
        shared: bool = False,
        *,
        scalars: Collection[str] = (),
    ) -> Field:
        """`on`, unless a shape or parameter does not suit `domain`.

        Args:
            components: Those that it gives a value for at each point; `None` for a scalar.
            shared: Whether one scalar field may stand for all components.
            scalars: The names of the problem's.
        """
        field = self.on(domain, components or ())
        field._require_shape(domain, None if components is None else len(components), shared)
        for function in field.functions():
            function.check(domain.coordinates, scalars)
        return field

    def _require_shape(self, domain: Geometry, count: int | None, shared: bool = False) -> None:
        for piece in self.pieces.values():
            piece._require_shape(domain, count, shared)
        if self.function or self.pieces or self.is_number:
            return
        if self.on_grid(domain) and (count is None or shared):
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
        if self.pieces:
            return all(piece.is_single(domain) for piece in self.pieces.values())
        return self.function is not None or self.is_number or self.on_grid(domain)

    def __repr__(self) -> str:
        if self.is_number:
            return f"{to_host(self.array).item():g}"
        if self.function:
            order = (*self._vocabulary.valid(), *sorted(self.names))
            return f"f({', '.join(sorted(self.names, key=order.index))})"
        if self.pieces:
            return f"ByRegion({self.pieces})"
        return repr(list(self.parts)) if self.array is None else f"array{self.array.shape}"


def numeric(value: Any, role: str) -> Array:
    """`value` as a real or complex array, on the device if it is there."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{role} has masked entries. Fill them with numbers first.")
    array = value if on_device(value) else as_array(value, role)
    if isinstance(value, Mapping):
        raise TypeError(f"{role} is a dict. For a value in each region, write ByRegion({value}).")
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
    if isinstance(value, ByRegion):
        return any(map(_has_point_mass, value.values.values()))
    if isinstance(value, list | tuple):
        return len(value) < 1000 and any(map(_has_point_mass, value))
    return isinstance(value, PointMass)
