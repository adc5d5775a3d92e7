"""The tensor grid that users see."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .._checks import real_number, real_numbers, whole_number
from ..backend import Array, host, to_host
from . import calculus, chebyshev
from .base import Geometry
from .coordinates import system
from .domain import Domain
from .labels import unlabelled
from .shapes import shaped

SMALLEST_P, LARGEST_P = 3, 64


class PointMass(np.ndarray):
    """An array that is rough on purpose, so no check warns of it. Arithmetic keeps the mark."""

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array.view(PointMass) if array.ndim else array.view(np.ndarray)[()]


class Grid:
    """A box in 1 to 3 dimensions, cut into leaves that each carry `p` Chebyshev points per axis.

    Args:
        bounds: `(a, b)`, or one such pair per axis.
        leaves: The number of equal leaves: one value, or one per axis.
        p: Points per leaf and axis, from 3 to 64.
        periodic: One value, or one per axis.
        coordinates: `"polar"`, `"cylindrical"`, `"spherical"`, or a function whose parameters
            name the axes and that returns `[x, y]` or `[x, y, z]`. By default Cartesian.
        holes: By name, functions of position that are true on the leaves to remove.
        regions: By name, functions of position that are true on whole leaves; or the numbers of
            leaves, in C order.

    Attributes:
        ndim: The number of axes.
        shape: The number of points along each axis, `leaves * (p - 1) + 1`.
        axes: The coordinates along each axis, with both ends even where periodic.
        breaks: The leaf edges along each axis.
        leaves: The number of leaves along each axis.
        p: Points per leaf and axis.
        periodic: Whether each axis is periodic.

    Examples:
        >>> hps.Grid([(0, 2), (0, 1)], leaves=(4, 2), p=10).shape
        (37, 19)
    """

    def __init__(
        self,
        bounds: Any,
        leaves: int | Sequence[int],
        p: int = 16,
        periodic: bool | Sequence[bool] = False,
        *,
        coordinates: str | Callable[..., Any] | None = None,
        holes: Mapping[str, Callable[..., Any]] | None = None,
        regions: Mapping[str, Any] | None = None,
    ) -> None:
        expected = "(a, b) or one such pair for each of 1 to 3 axes"
        pairs = np.atleast_2d(real_numbers(bounds, "bounds", expected))
        if pairs.ndim != 2 or pairs.shape[1] != 2 or not 1 <= len(pairs) <= 3:
            raise ValueError(f"bounds must be {expected}, got {bounds!r}.")
        if (pairs[:, 0] >= pairs[:, 1]).any():
            raise ValueError(f"bounds must be increasing, (a, b) with a < b; got {bounds!r}.")
        counts = [whole_number(n, "leaves") for n in _per_axis(leaves, "leaves", len(pairs))]
        needed = 24 * sum(counts) * checked_p(p)
        if needed > 1e8:
            host().require_memory(needed, f"A grid of {counts} leaves", "Use fewer leaves.")
        breaks = [np.linspace(a, b, n + 1) for (a, b), n in zip(pairs, counts, strict=True)]
        self._adopt(shaped(_box(breaks, p, periodic), coordinates, holes, regions))

    @classmethod
    def from_breaks(
        cls,
        breaks: Any,
        p: int = 16,
        periodic: bool | Sequence[bool] = False,
        *,
        coordinates: str | Callable[..., Any] | None = None,
        holes: Mapping[str, Callable[..., Any]] | None = None,
        regions: Mapping[str, Any] | None = None,
    ) -> Grid:
        """A grid of unequal leaves, from one increasing sequence of leaf edges per axis.

        Examples:
            >>> hps.Grid.from_breaks([0, 0.01, 0.1, 1], p=12).leaves
            (3,)
        """
        expected = "one increasing sequence of at least 2 leaf edges for each of 1 to 3 axes"
        if not np.iterable(breaks):
            raise TypeError(f"breaks must be {expected}, got {breaks!r}.")
        rows = list(breaks)
        rows = rows if any(map(np.iterable, rows)) else [rows]
        edges = [real_numbers(row, "breaks", expected) for row in rows]
        if len(edges) > 3 or any(e.ndim != 1 or e.size < 2 or min(np.diff(e)) <= 0 for e in edges):
            raise ValueError(f"breaks must be {expected}, got {breaks!r}.")
        grid = cls.__new__(cls)
        grid._adopt(shaped(_box(edges, p, periodic), coordinates, holes, regions))
        return grid

    def _adopt(self, domain: Domain) -> None:
        self._domain = domain
        self.p, self.ndim, self.periodic = domain.p, domain.ndim, domain.periodic
        self.breaks, self.leaves = domain.breaks, domain.leaves
        self.axes, self.shape = domain.axes, domain.shape

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_domain" not in state:  # pickled by a release that had only boxes
            self._adopt(_box(list(self.breaks), self.p, self.periodic))

    @property
    def regions(self) -> tuple[str, ...]:
        """The names of its regions."""
        return tuple(self._domain.regions or ())

    def __repr__(self) -> str:
        return str(self._domain)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Grid) or self._key() != other._key():
            return False
        ours, theirs = self._domain.positions, other._domain.positions
        if ours is None or theirs is None:
            return True
        return bool(np.abs(ours - theirs).max() <= 1e-13 * np.abs(ours).max())

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[Any, ...]:
        domain = self._domain
        holes = None if domain.holes is None else (domain.hole_names, domain.holes.tobytes())
        regions = tuple((name, marks.tobytes()) for name, marks in (domain.regions or {}).items())
        breaks = tuple(map(tuple, self.breaks))
        return self.p, self.periodic, breaks, domain.coordinates, holes, regions

    def mesh(self) -> tuple[np.ndarray, ...]:
        """One dense coordinate array per axis, indexed `[ix, iy, iz]`.

        Examples:
            >>> (x,) = grid.mesh()
        """
        needed = 8 * self.ndim * math.prod(self.shape)
        host().require_memory(needed, f"The mesh of {self}", "Use `axes`, or fewer leaves.")
        return tuple(np.meshgrid(*self.axes, indexing="ij"))

    def points(self) -> tuple[np.ndarray, ...]:
        """The Cartesian coordinates of every point; `x, z` where the turning angle is left out.

        Examples:
            >>> x, y = hps.Grid([(0, 1), (0, 1)], 2, coordinates="polar").points()
        """
        if self._domain.positions is not None:
            return tuple(self._domain.positions.copy())
        return tuple(self._domain.cartesian(self.mesh()))

    def locate(self, x: Any, y: Any = None, z: Any = None) -> tuple[Any, ...]:
        """The coordinates along the axes of Cartesian points: the inverse of `points`.

        Examples:
            >>> r, theta = hps.Grid([(0, 1), (0, 1)], 2, coordinates="polar").locate(0.4, 0.3)
        """
        position = given_point(self._domain.coordinates.drawn, x, y, z)
        return tuple(np.array(c)[()] for c in calculus.locate(self._domain, position))

    def integrate(self, u: Array, *, conserved: bool = False) -> Any:
        """The integral of `u` over its last `ndim` axes, with the true volume or area.

        If `conserved`, it is the sum that the scheme conserves, as in `Solution.total`.

        Examples:
            >>> print(grid.integrate(grid.axes[0] ** 3).round(12))
            0.25
        """
        unit = chebyshev.weights(self.p, is_inner=conserved)
        return calculus.integrate(self._domain, given_values(u, self._domain), unit)

    def gradient(self, u: Array) -> tuple[np.ndarray, ...]:
        """The physical components of the gradient; on a leaf edge, the mean of both sides.

        Examples:
            >>> (ux,) = grid.gradient(solution.u[-1])
        """
        return calculus.gradient(self._domain, given_values(u, self._domain))

    def interpolate(self, u: Array, x: Any, y: Any = None, z: Any = None) -> Any:
        """The values of `u` at points whose coordinates along the axes broadcast.

        The result has the leading axes of `u`, then those of the points. Points outside the grid
        are an error, except along a periodic axis. Those inside a hole give NaN.

        Examples:
            >>> grid.interpolate(grid.axes[0] ** 2, [0.2, 0.3])
            array([0.04, 0.09])
        """
        values = given_values(u, self._domain)
        return calculus.interpolate(self._domain, values, given_point(self._domain.names, x, y, z))[
            ()
        ]

    def delta(self, x: float, y: float | None = None, z: float | None = None) -> np.ndarray:
        """An array that acts as a unit point mass, as `initial`, `source` or right-hand side.

        It oscillates within the leaves that touch the point, and is 0 in all others.

        Examples:
            >>> spill = 5 * grid.delta(0.3)
        """
        names = self._domain.names
        point = [real_number(c, n) for n, c in zip(names, given_point(names, x, y, z), strict=True)]
        return calculus.delta(self._domain, point).view(PointMass)


def domain_of(grid: Grid) -> Domain:
    """All that the package needs to know of `grid`."""
    return grid._domain


def grid_of(domain: Domain) -> Grid:
    """The inverse of `domain_of`."""
    grid = Grid.__new__(Grid)
    grid._adopt(domain)
    return grid


def _box(breaks: list[np.ndarray], p: int, periodic: Any) -> Domain:
    flags = _per_axis(periodic, "periodic", len(breaks))
    if any(flag not in (True, False) for flag in flags):
        raise TypeError(f"periodic must be True, False or one per axis, got {periodic!r}.")
    cartesian = system("cartesian", len(breaks))
    box = Domain(tuple(breaks), checked_p(p), tuple(map(bool, flags)), cartesian)
    for name, axis, edges in zip(box.names, box.axes, breaks, strict=True):
        if (axis[1:] - axis[:-1]).min() < 1e3 * np.spacing(np.abs(edges).max()):
            raise ValueError(
                f"The leaves along {name} are too narrow for float64 to tell their points "
                "apart. Use wider leaves, or move the bounds nearer to 0."
            )
        edges.flags.writeable = False
    return box


def given_values(u: Array, domain: Geometry) -> np.ndarray:
    """A user's array on the host, if it has a value at each point."""
    values = to_host(unlabelled(u, domain, "u"))
    if values.shape[-domain.rank :] != domain.shape:
        raise ValueError(
            f"u has shape {values.shape}, but its last axes must be the {domain.noun}'s, "
            f"{domain.shape}."
        )
    return values


def given_point(names: tuple[str, ...], *given: Any) -> list[np.ndarray]:
    """The coordinates that a user has given for these `names`, broadcast."""
    if [c is not None for c in given] != [axis < len(names) for axis in range(3)]:
        raise TypeError(
            f"Points on this {len(names)}D grid take the coordinates {', '.join(names)}."
        )
    pairs = zip(names, given, strict=False)
    return list(np.broadcast_arrays(*(real_numbers(c, name, "real numbers") for name, c in pairs)))


def _per_axis(value: Any, name: str, ndim: int) -> list[Any]:
    values = list(value) if np.iterable(value) and not isinstance(value, str) else [value] * ndim
    if len(values) != ndim:
        raise ValueError(f"{name} must be one value or {ndim}, one per axis; got {value!r}.")
    return values


def checked_p(p: int) -> int:
    """The argument `p`."""
    if whole_number(p, "p", SMALLEST_P) > LARGEST_P:
        raise ValueError(
            f"p must be at most {LARGEST_P}, got {p}: rounding error grows with p and nothing is "
            "gained. Use more leaves instead."
        )
    return int(p)
