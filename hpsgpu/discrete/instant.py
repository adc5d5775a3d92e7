"""What a function that takes `state` gets, and the call of such a function."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any

import numpy as np

from ..backend import Array, to_host
from ..geometry import measures
from ..model.field import Field, numeric
from .equation import Equation


class Gauges:
    """Measures states `(components, members, leaves, points)`, for all ranks' leaves."""

    def __init__(self, equation: Equation) -> None:
        self.equation, self._layout = equation, equation.layout
        self._known: dict[Hashable, tuple[Array, Array, tuple[int, ...] | None]] = {}

    def _uploaded(self, kind: str, name: Any) -> tuple[Array, Array, tuple[int, ...] | None]:
        layout, shape, upload = self._layout, None, self._layout.backend.asarray
        if kind == "at":
            measure, shape = measures.at_points(layout, name)
        else:
            keys = self.equation.statement.keys
            measure = measures.integral(layout, name, keys, is_mean=kind == "mean")
        is_all = shape is None and len(measure.leaves) == layout.count
        return (
            None if is_all else upload(measure.leaves),
            upload(measure.weights, self.equation.real),
            shape,
        )

    def __call__(self, kind: str, name: Any, x: Array) -> np.ndarray:
        """`"mean"` or `"total"` of a name, or `"at"` a point: `(components, members, ...)`."""
        key = kind, _hashable(name)
        if key not in self._known:
            if len(self._known) >= _MOST_KEPT:  # a point may move
                del self._known[next(iter(self._known))]
            self._known[key] = self._uploaded(kind, name)
        leaves, weights, shape = self._known[key]
        own = x if leaves is None else self._layout.backend.take(x, leaves, 2)
        if shape is None:
            found = own.reshape(*x.shape[:2], weights.size) @ weights.reshape(-1)
        else:
            found = (own * weights).sum(axis=-1).reshape(*x.shape[:2], *shape)
        return np.asarray(self._layout.ranks.total(to_host(found)))


_MOST_KEPT = 64


def _hashable(name: Any) -> Hashable:
    if not isinstance(name, tuple):
        return repr(name)
    return tuple(c if c is None else (np.shape(c), np.asarray(c).tobytes()) for c in name)


class Instant:
    """A state `x` and its `outflow`, which are found only if a function asks for them."""

    def __init__(
        self, gauges: Gauges, x: Callable[[], Array], outflow: Callable[[], np.ndarray]
    ) -> None:
        self.gauges, self._find_x, self._find_outflow = gauges, x, outflow
        self._known: dict[Hashable, np.ndarray] = {}

    @cached_property
    def _x(self) -> Array:
        return self._find_x()

    @cached_property
    def _outflow(self) -> np.ndarray:
        return self._find_outflow()

    def measure(self, kind: str, name: Any) -> np.ndarray:
        """As `Gauges`, or the `"outflow"` through a wall."""
        statement = self.gauges.equation.statement
        if (key := (kind, _hashable(name))) not in self._known:
            if kind == "outflow":
                walls = measures.open_walls(statement.domain, name, statement.keys)
                self._known[key] = self._outflow[..., walls].sum(axis=-1)
            else:
                self._known[key] = self.gauges(kind, name, self._x)
        return self._known[key]

    def value_of(self, given: Field, t: float) -> np.ndarray:
        """That of a function of `t`, `state` and scalars, for each member.

        With components, it is called member by member, so that `[0]` is always a component.
        """
        statement, members = self.gauges.equation.statement, self.gauges.equation.shape[1]
        if given.function is None:
            return np.full(members, to_host(given.array))
        time, found = float(self.gauges.equation.inside(t)), []
        at_once = statement.ensemble and statement.count is None
        for member in [slice(None)] if at_once else range(members):
            offered = {"t": time, "state": State(self, member)}
            result = given.function(offered | {"columns": (members,) if at_once else member})
            values = to_host(numeric(result, f"The result of {given.label}")).ravel()
            if values.size != 1 and not (statement.ensemble and values.size == members and at_once):
                each = ", or one for each member" if at_once else ""
                hint = " Pick a component, as in state.mean()[0]." if statement.count else ""
                raise ValueError(
                    f"{given.label} returned shape {np.shape(result)}, but must return one "
                    f"number{each}.{hint}"
                )
            found.append(values)
        return np.resize(np.concatenate(found), members) if at_once else np.concatenate(found)


class State:
    """The solution at the present instant. It has the measures of a `Solution`, without time."""

    def __init__(self, instant: Instant, member: int | slice) -> None:
        self._instant = instant
        self._index = slice(None) if instant.gauges.equation.statement.count else 0, member

    def _measure(self, kind: str, name: Any) -> Any:
        return self._instant.measure(kind, name)[self._index].copy()

    def outflow(self, wall: str | None = None) -> Any:
        """The flux out through that wall, or through all."""
        return self._measure("outflow", wall)

    def mean(self, name: str | None = None) -> Any:
        """That of `u` over a wall or a region, or over the whole domain."""
        return self._measure("mean", name)

    def total(self, name: str | None = None) -> Any:
        """Its integral, likewise."""
        return self._measure("total", name)

    def at(self, x: Any, y: Any = None, z: Any = None) -> Any:
        """Its values at these coordinates."""
        return self._measure("at", (x, y, z))
