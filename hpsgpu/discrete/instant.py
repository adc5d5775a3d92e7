"""What a function that takes `state` gets, and the call of such a function."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from ..backend import Array, to_host
from ..geometry import measures
from ..model.field import Field, numeric
from .equation import Equation

_MOST_KEPT = 64


class Gauges:
    """Measures states `(components, members, leaves, points)`, for all ranks' leaves."""

    def __init__(self, equation: Equation) -> None:
        self.equation, self._layout = equation, equation.layout
        self._known: dict[Hashable, tuple[Array, Array, tuple[int, ...] | None]] = {}
        self._walls: dict[Hashable, np.ndarray] = {}

    def _uploaded(self, kind: str, name: Any) -> tuple[Array, Array, tuple[int, ...] | None]:
        layout, shape, upload = self._layout, None, self._layout.backend.asarray
        if kind == "at":
            measure, shape = measures.at_points(layout, name)
        else:
            keys = self.equation.statement.keys
            measure = measures.integral(layout, name, keys, is_mean=kind == "mean")
        if shape is not None or 4 * len(measure.leaves) < layout.count:
            return upload(measure.leaves), upload(measure.weights, self.equation.real), shape
        weights = np.zeros((layout.count, measure.weights.shape[1]))  # to pick them costs more
        weights[measure.leaves] = measure.weights
        return None, upload(weights, self.equation.real), None

    def walls(self, name: Any) -> np.ndarray:
        """For each wall, whether it counts in the outflow of that name."""
        if (key := _hashable(name)) not in self._walls:
            domain, keys = self.equation.statement.domain, self.equation.statement.keys
            every = range(len(domain.wall_names.keys))
            self._walls[key] = 1.0 * np.isin(every, measures.open_walls(domain, name, keys))
        return self._walls[key]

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


def _hashable(name: Any) -> Hashable:
    if not isinstance(name, tuple):
        return name if isinstance(name, str | None) else repr(name)
    return tuple(c if c is None else (np.shape(c), np.asarray(c).tobytes()) for c in name)


class Instant:
    """A state `x` and its `outflow`, which are found only if a function asks for them."""

    def __init__(
        self, gauges: Gauges, x: Callable[[], Array], outflow: Callable[[], np.ndarray]
    ) -> None:
        self.gauges, self._x, self._outflow = gauges, x, outflow
        self._known: dict[Hashable, np.ndarray] = {}

    def _value(self, find: Callable[[], Array]) -> Array:
        if find not in self._known:
            self._known[find] = find()
        return self._known[find]

    def measure(self, kind: str, name: Any) -> np.ndarray:
        """As `Gauges`, or the `"outflow"` through a wall."""
        if (key := (kind, _hashable(name))) not in self._known:
            if kind == "outflow":
                self._known[key] = self._value(self._outflow) @ self.gauges.walls(name)
            else:
                self._known[key] = self.gauges(kind, name, self._value(self._x))
        return self._known[key]

    def value_of(self, given: Field, t: float) -> np.ndarray:
        """That of a function of `t`, `state` and scalars, for each member.

        It is called member by member, so it is written just as for a single run.
        """
        equation = self.gauges.equation
        if given.function is None:
            return np.full(equation.shape[1], to_host(given.array))
        time, found = float(equation.inside(t)), []
        for member in range(equation.shape[1]):
            result = given.function({"t": time, "state": State(self, member), "columns": member})
            found.append(result if isinstance(result, float) else self._number(result, given))
        return np.array(found)

    def _number(self, result: Any, given: Field) -> Any:
        if isinstance(result, bool | np.bool_) and given.role == "until":
            raise TypeError(
                "until returned True or False, but must return a number that changes its sign. "
                "In place of `a > b`, write `a - b`."
            )
        values = to_host(numeric(result, f"{given.label}: its result"))
        if values.size != 1:
            has_components = self.gauges.equation.statement.count
            hint = " Pick a component, as in state.mean()[0]." if has_components else ""
            raise ValueError(
                f"{given.label} returned shape {np.shape(result)}, and not one number.{hint}"
            )
        return values.item()


class State:
    """The solution at the present instant. It has the measures of a `Solution`, without time."""

    def __init__(self, instant: Instant, member: int) -> None:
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

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"state has no {name!r}, but only outflow, mean, total and at. For the time or a "
            "scalar, give the function a parameter of that name."
        )
