"""Sources that act at one point."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import real_numbers
from ..geometry import kinds
from ..geometry.base import Geometry
from .field import Field
from .function import IN_TIME
from .regional import ByRegion


class _Sum:
    """Point sources, and the `rest` of a source."""

    __array_ufunc__ = None  # or an array would add it to each of its entries

    def __init__(self, points: tuple[PointSource, ...], rest: Any) -> None:
        self._points, self._rest = points, rest

    def __add__(self, other: Any) -> _Sum:
        points, rest = (other._points, other._rest) if isinstance(other, _Sum) else ((), other)
        rests = [each for each in (self._rest, rest) if not (np.isscalar(each) and each == 0)]
        if len(rests) > 1 and any(callable(r) or isinstance(r, ByRegion | list) for r in rests):
            raise TypeError(
                "Point sources can be added to only one other source. Put the sum of the others "
                "into one function."
            )
        return _Sum((*self._points, *points), sum(rests[1:], rests[0]) if rests else 0)

    __radd__ = __add__

    def __repr__(self) -> str:
        return " + ".join(map(repr, (*self._points, self._rest)))


class PointSource(_Sum):
    """A `source` at one point. It can be added with `+` to any other.

    Like `Grid.delta`, it is spread over the leaves that touch the point.

    Args:
        point: Its coordinates, as `interpolate` takes them.
        strength: The integral of the source: a number, or a function of `t`, scalars and `xp`.

    Examples:
        >>> pulsed = 2 + hps.PointSource(0.3, lambda t: 5 * np.sin(t) ** 2)
    """

    def __init__(self, point: Any, strength: Any) -> None:
        super().__init__((self,), 0)
        self._point = np.ravel(real_numbers(point, "point", "the coordinates of one point"))
        self._strength = Field(strength, "The strength of a PointSource", IN_TIME)

    def __repr__(self) -> str:
        return f"PointSource({self._point.tolist()}, {self._strength})"


@dataclass(frozen=True, eq=False)
class Point:
    """A point source, checked against its grid.

    Attributes:
        mass: The array `delta`.
        component: The one that it feeds; `None` if its strength has a value for each.
    """

    mass: np.ndarray
    strength: Field
    component: int | None


def split_source(
    source: Any, domain: Geometry, components: Sequence[Any] | None, scalars: Collection[str]
) -> tuple[Any, tuple[Point, ...]]:
    """The argument `source` without its point sources, and those."""
    points = []

    def rest_of(given: Any, component: int | None) -> Any:
        if isinstance(given, ByRegion) and any(isinstance(v, _Sum) for v in given.values.values()):
            raise TypeError("A PointSource has no region. Write ByRegion(...) + PointSource(...).")
        if not isinstance(given, _Sum):
            return given
        for each in given._points:
            if len(each._point) != len(domain.names):
                raise ValueError(
                    f"The point of {each} must be the coordinates {', '.join(domain.names)}."
                )
            whose = components if component is None else None
            strength = each._strength.checked(domain, whose, scalars=scalars)
            if any(own.on_grid(domain) for own in strength.singles()) or strength.pieces:
                raise ValueError(f"The strength of {each} must be a number or a function of t.")
            points.append(Point(kinds.delta(domain, each._point.tolist()), strength, component))
        return given._rest

    source = rest_of(source, None)
    if components and isinstance(source, list | tuple):
        source = [rest_of(entry, i) for i, entry in enumerate(source)]
    return source, tuple(points)
