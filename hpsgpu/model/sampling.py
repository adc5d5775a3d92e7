"""The values of a field at given sites, once on the host or again and again on the backend."""

import math
import textwrap
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ..backend import Array, Backend, at_home, host, on_device, to_host
from ..geometry.layout import Sites
from . import pointwise
from .entries import Entry, copied, is_complex, is_number, split
from .field import Field, require_finite
from .function import Function, with_copied_state

# From a steady field, its number of components and whether one value serves all, to its entries.
Evaluate = Callable[[Field, int | None, bool], list[Entry]]
Bounds = tuple[Array, Array]  # the least and the greatest value of each component


def call(
    field: Field,
    sites: Sites,
    components: int | None = None,
    shared: bool = False,
    *,
    is_dense: bool = True,
) -> list[Entry]:
    """A field of position alone. Functions get fresh coordinates, of one shape if `is_dense`."""
    if field.pieces:
        return _by_region(call, field, sites, components, shared)
    if field.parts:
        return [call(part, sites)[0] for part in field.parts]
    if (function := field.function) is None:
        return sample(field, sites, components, shared)
    shape, named = sites.shape, sites.named(function.names)
    named = {n: np.full(shape if is_dense else c.shape, c) for n, c in named.items()}
    try:
        result = function({**named, "xp": host().xp})
    except Exception as error:
        pointwise.explain(function, error)
        raise
    entries = split(result, shape, components, shared, function.label)
    return copied(entries) if function.may_remember else entries


def sample(
    field: Field, sites: Sites, components: int | None = None, shared: bool = False
) -> list[Entry]:
    """A steady field at `sites`, one entry per component. Device arrays stay on their device."""
    if field.pieces:
        return _by_region(sample, field, sites, components, shared)
    if field.function:
        entries = call(field, sites, components, shared)
        for entry in entries:
            require_finite(entry, f"The result of {field.function.label}")
        return entries
    if field.is_number:
        return [to_host(field.array).item()] * (components or 1)
    if field.array is not None and field.on_grid(sites.domain):
        with at_home(field.array):
            return [field.array[sites.points]] * (components or 1)
    return [sample(part, sites)[0] for part in field.entries(components or 1) or ()]


def _by_region(
    how: Callable[..., list[Entry]], field: Field, sites: Sites, *form: Any
) -> list[Entry]:
    each = sites.by_region(list(field.pieces))
    found = [(index, how(field.pieces[name], own, *form)) for name, index, own in each]
    on_host = [(index, [e if is_number(e) else to_host(e) for e in own]) for index, own in found]
    return [whole[0] for whole in _joined(on_host, (1, *sites.shape), host(), np.dtype(float))]


def _joined(
    pieces: list[tuple[Array, list[Entry]]],
    shape: tuple[int, ...],
    backend: Backend,
    real: np.dtype,
) -> list[Entry]:
    """Arrays of a `shape` with the members first, from the entries at some flat numbers each."""
    joined = []
    for entries in zip(*(own for _, own in pieces), strict=True):
        dtype = np.result_type(real, 1j if any(map(is_complex, entries)) else 1)
        whole = backend.zeros((shape[0], math.prod(shape[1:])), dtype)
        for (index, _), entry in zip(pieces, entries, strict=True):
            whole[:, index] = entry
        joined.append(whole.reshape(shape))
    return joined


def sample_scalar(field: Field, sites: Sites) -> np.ndarray:
    """A coefficient at `sites`, as a float64 or complex128 array that broadcasts to them."""
    values = to_host(sample(field, sites)[0])
    return np.array(values, np.result_type(values, float), ndmin=len(sites.shape))


class Sampler:
    """A field at fixed sites, for any time and state. What is steady is evaluated once.

    Args:
        components: The number of components; `None` for a scalar.
        shared: Whether one scalar field may stand for all components.
        dynamic: Whether functions are evaluated anew even if they take neither `t` nor `u`.
        evaluate: What evaluates a steady field, in place of `sample`.
    """

    def __init__(
        self,
        field: Field,
        sites: Sites,
        backend: Backend,
        real: np.dtype,
        components: int | None = None,
        *,
        shared: bool = False,
        dynamic: bool = False,
        evaluate: Evaluate | None = None,
    ) -> None:
        self.field, self._backend, self._real = field, backend, real
        self.components, self._shared, self._shape = components, shared, sites.shape
        self.steady = not (field.is_dynamic or (dynamic and field.names))
        self._parts: list[Sampler] = []
        self._pieces: list[tuple[Array, Sampler]] = []  # each with the flat numbers of its sites
        self._entries: list[Entry] = []
        self._tried = False
        ensembles = (f.present for f in field.functions() if f.present and f.present.is_ensemble)
        self._members = next((present.values.shape[1] for present in ensembles), 0)
        self.bounds: list[Array] = []  # `Bounds`, if it is confined; direct calls watch this list
        if self.steady:
            if evaluate:
                entries = evaluate(field, components, shared)
            else:
                entries = sample(field, sites, components, shared)
            self._entries = list(map(self._uploaded, entries))
        elif field.pieces:
            for name, index, own in sites.by_region(list(field.pieces)):
                piece = field.pieces[name]
                place = sites if "integral" in piece.names else own, backend, real, components
                sampler = Sampler(piece, *place, shared=shared, dynamic=dynamic)
                self._pieces.append((backend.asarray(index), sampler))
        elif field.parts:
            self._parts = [
                Sampler(part, sites, backend, real, dynamic=dynamic, evaluate=evaluate)
                for part in field.parts
            ]
        else:
            self._coordinates = _Coordinates(sites.named(field.names), backend, real)

    def _uploaded(self, entry: Entry) -> Entry:
        if is_number(entry):
            return entry
        dtype = np.result_type(self._real, 1j if is_complex(entry) else 1)
        return self._backend.asarray(entry, dtype)

    @property
    def is_zero(self) -> bool:
        """Whether it is known to vanish at all times."""
        return self.steady and all(is_number(entry) and entry == 0 for entry in self._entries)

    def __call__(self, t: float, state: Mapping[str, Any] | None = None) -> list[Entry]:
        """One entry per component at time `t`; `state` holds `u` first, and what else there is."""
        entries, function = self.borrow(t, state), self.field.function
        return (
            copied(entries) if function and function.may_remember and not self.steady else entries
        )

    def borrow(self, t: float, state: Mapping[str, Any] | None) -> list[Entry]:
        """The same, valid only until a user's function is called again."""
        if self._parts:
            return [part(t, state)[0] for part in self._parts]
        if self._pieces:
            found = [(index, self._of_piece(index, own, t, state)) for index, own in self._pieces]
            return _joined(found, self._shape_for(state), self._backend, self._real)
        function = self.field.function
        if self.steady or function is None:
            return self._entries
        offered = self._offered(t, state)
        try:
            result = function(offered)
        except Exception as error:
            if not self._tried and self._densify():
                return self.borrow(t, state)
            self.explain(offered, error)
            raise
        if not self._tried:
            self._tried = True
            if self._coordinates.have_changed():
                raise _changes_coordinates(function)
        return self.entries(result, state)

    def _shape_for(self, state: Mapping[str, Any] | None) -> tuple[int, ...]:
        """That of an entry. Its first axis is for the members."""
        if state:
            return tuple(state["u"].shape[-len(self._shape) :])
        return (self._members, *self._shape[1:]) if self._members else self._shape

    def _picked(self, index: Array, state: Mapping[str, Any] | None) -> dict[str, Any] | None:
        """The `state` at some sites, in one row."""
        if not state:
            return None
        arrays = {name: each for name, each in state.items() if hasattr(each, "shape")}
        rows = {n: a.reshape(*a.shape[: 1 - len(self._shape)], -1) for n, a in arrays.items()}
        return {name: self._backend.take(each, index, -1) for name, each in rows.items()}

    def _of_piece(
        self, index: Array, piece: "Sampler", t: float, state: Mapping[str, Any] | None
    ) -> list[Entry]:
        if "integral" not in piece.field.names:
            return piece(t, self._picked(index, state))
        xp, shape = self._backend.xp, self._shape_for(state)  # that takes all of the domain
        entries = piece(t, state and with_copied_state(state))
        whole = (xp.broadcast_to(xp.asarray(entry), shape) for entry in entries)
        return [self._backend.take(each.reshape(shape[0], -1), index, -1) for each in whole]

    def at(self, points: Array, t: float, state: Mapping[str, Any]) -> list[Entry]:
        """Its entries at the sites with these flat numbers.

        `u` has those along its last axis, and otherwise the rank that it has for all sites.
        """
        if self._parts:
            return [copied(part.at(points, t, state))[0] for part in self._parts]
        if self._pieces:
            found = []
            for index, piece in self._pieces:
                places = self._backend.xp.searchsorted(index, points) % len(index)
                if len(own := (index[places] == points).nonzero()[0]):
                    found.append((own, piece.at(places[own], t, self._picked(own, state) or {})))
            return _joined(found, self._shape_for(state), self._backend, self._real)
        if self.steady:
            return [e if is_number(e) else e.reshape(-1)[points % e.size] for e in self._entries]
        assert self.field.function
        shape = *(1,) * (len(self._shape) - 1), -1
        named = {name: each[points].reshape(shape) for name, each in self._flat.items()}
        offered = self._offered(t, state) | named
        return self.entries(self.field.function(offered), state)

    @cached_property
    def _flat(self) -> dict[str, Array]:
        named = self._coordinates.on_host.items()
        dense = {name: np.broadcast_to(values, self._shape).ravel() for name, values in named}
        return {name: self._backend.asarray(each, self._real) for name, each in dense.items()}

    def arguments(self, state: Mapping[str, Any] | None) -> dict[str, Any] | None:
        """Those of its function, if it has proved itself and they can serve many calls."""
        function = self.field.function
        if not (function and self._tried and function.takes_keywords) or self._backend.is_device:
            return None
        return {n: value for n, value in self._unconfined(0, state).items() if n in function.names}

    def entries(self, result: Any, state: Mapping[str, Any] | None) -> list[Entry]:
        """The `result` of its function, checked."""
        function = self.field.function
        assert function
        shape = self._shape_for(state)
        entries = split(result, shape, self.components, self._shared, function.label)
        if self._backend.is_device and any(isinstance(e, np.ndarray) for e in entries):
            raise _host_only(function, "it returns a NumPy array")
        return entries

    def confine(self, bounds: Bounds | None) -> None:
        """From now on, give its functions the nearest values of `u` within these bounds."""
        self.bounds[:] = bounds or ()
        for part in (*self._parts, *(piece for _, piece in self._pieces)):
            part.confine(bounds)

    def try_out(
        self, t: float, state: Mapping[str, Any] | None = None, *, on_walls: bool = False
    ) -> None:
        """Find out whether its functions behave. Off the walls, they must work point by point."""
        for part in self._parts:
            part.try_out(t, state, on_walls=on_walls)
        for index, piece in self._pieces:
            own = state if "integral" in piece.field.names else self._picked(index, state)
            piece.try_out(t, own, on_walls=on_walls)
        function = self.field.function
        if function is None or self.steady:
            return
        shape = self._shape_for(state)
        how = shape, self._backend, self._split
        if tried := pointwise.try_out(function, self._offered(t, state), *how):
            if self._real.itemsize == 8:
                pointwise.require_double(function, tried[1])
            if not (on_walls or self._members):
                pointwise.require_pointwise(function, tried, *how)

    def _split(self, result: Any, shape: tuple[int, ...]) -> list[Entry]:
        return split(result, shape, self.components, self._shared, self.field.role)

    def _unconfined(self, t: float, state: Mapping[str, Any] | None) -> dict[str, Any]:
        xp = self._backend.users_xp
        offered = {**self._coordinates.fresh(), **(state or {}), "t": float(t), "xp": xp}
        if self._members:
            offered["columns"] = self._shape_for(state)[0], *(1,) * (len(self._shape) - 1)
        return offered

    def _offered(self, t: float, state: Mapping[str, Any] | None) -> dict[str, Any]:
        return self._unconfined(t, state and self._confined(state))

    def _confined(self, state: Mapping[str, Any]) -> Mapping[str, Any]:
        if not self.bounds:
            return state
        u, own = state["u"], self._backend.xp
        low, high = (each.reshape(-1, *(1,) * (u.ndim - 1)) for each in self.bounds)
        names = state.keys() & {"u", "v"}
        return {**state, **{n: own.minimum(own.maximum(state[n], low), high) for n in names}}

    def _densify(self) -> bool:
        """Expand the coordinates, for a function that expects them all in one shape."""
        named = self._coordinates.on_host
        if all(values.shape == self._shape for values in named.values()):
            return False
        dense = {name: np.broadcast_to(values, self._shape) for name, values in named.items()}
        self._coordinates = _Coordinates(dense, self._backend, self._real)
        return True

    def explain(self, offered: dict[str, Any], error: Exception) -> None:
        """Raise a clearer error than that of its function, if the cause is a known one."""
        function = self.field.function
        assert function
        if isinstance(error, ValueError) and "read-only" in str(error):
            raise _changes_coordinates(function) from error
        pointwise.explain(function, error)
        if self._backend.is_device and _runs_on_host(function, offered):
            cause = textwrap.shorten(f"{type(error).__name__}: {error}", 160)
            raise _host_only(function, cause) from error


class _Coordinates:
    """Coordinates on a backend, which a function cannot spoil for later calls."""

    def __init__(self, named: Mapping[str, np.ndarray], backend: Backend, real: np.dtype) -> None:
        self.on_host = named
        flat = np.concatenate([np.empty(0), *(values.ravel() for values in named.values())])
        self._kept = self._shown = backend.asarray(flat, real)
        if backend.is_device:  # it has no read-only arrays, so each call gets a copy
            self._shown = self._kept.copy()
        else:
            self._kept.flags.writeable = False
        self._views, start = {}, 0
        for name, values in named.items():
            stop = start + math.prod(values.shape)
            self._views[name], start = self._shown[start:stop].reshape(values.shape), stop

    def fresh(self) -> dict[str, Array]:
        if self._shown is not self._kept and self._views:
            self._shown[...] = self._kept
        return self._views

    def have_changed(self) -> bool:
        """Whether the latest call wrote to them."""
        if self._shown is self._kept or not self._views:
            return False
        return not bool((self._shown == self._kept).all())


def _changes_coordinates(function: Function) -> ValueError:
    return ValueError(
        f"{function.label} changes a coordinate in place, but those are read-only. Write "
        "`x = x - 0.5` in place of `x -= 0.5`."
    )


def _runs_on_host(function: Function, offered: dict[str, Any]) -> bool:
    copies = {name: to_host(v) if on_device(v) else v for name, v in offered.items()}
    try:
        function({**copies, "xp": host().xp, "integral": np.mean})
    except Exception:
        return False
    return True


def _host_only(function: Function, cause: str) -> TypeError:
    advice = "Add the parameter xp, the array namespace, and write it with that: "
    if "xp" in function.names:
        advice = "Use xp for every operation on arrays: "
    return TypeError(
        f"{function.label} cannot take device arrays ({cause}). {advice}"
        "`lambda u, xp: xp.sin(u)`. Return a list `[a, b]` in place of `np.array([a, b])`, and "
        'avoid np.asarray, np.vectorize and captured NumPy arrays. Or use backend="cpu".'
    )
