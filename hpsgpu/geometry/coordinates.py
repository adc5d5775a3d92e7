"""Coordinate systems: their axes' names, and the formulas of those that have a name."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

CARTESIAN = ("x", "y", "z")

# The axes of each named system, on one, two and three of them.
NAMED = {
    "polar": (("r",), ("r", "theta")),
    "cylindrical": (("r",), ("r", "z"), ("r", "theta", "z")),
    "spherical": (("r",), ("r", "theta"), ("r", "theta", "phi")),
}


@dataclass(frozen=True)
class Coordinates:
    """A system of coordinates.

    Attributes:
        kind: `"cartesian"`, a key of `NAMED`, or `"mapped"` for a user's function.
        names: Those of the axes.
        directions: Those of the components of a vector.
        is_plane: Whether `x, y` are other names of its two axes, as on a cylindrical mesh.
    """

    kind: str
    names: tuple[str, ...]
    directions: tuple[str, ...]
    is_plane: bool = False

    @property
    def turning(self) -> int | None:
        """The axis of a named system that goes round."""
        name = "phi" if self.kind == "spherical" else "theta"
        return self.names.index(name) if self.kind in NAMED and name in self.names else None

    @property
    def cartesian(self) -> tuple[str, ...]:
        """The Cartesian coordinates that functions may take: none if an angle is left out."""
        if self.is_plane:
            return CARTESIAN[:2]
        if self.kind in NAMED:
            return () if self.turning is None else CARTESIAN[: len(self.names)]
        return self.directions

    @property
    def drawn(self) -> tuple[str, ...]:
        """What `to_cartesian` gives: without the turning angle, a half plane or a ray."""
        return self.cartesian or ("x", "z")[: len(self.names)]

    @property
    def offered(self) -> tuple[str, ...]:
        """All the names of a position."""
        return tuple(dict.fromkeys((*self.names, *self.cartesian)))

    def to_cartesian(self, point: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The position of `point` in a Cartesian or named system."""
        if self.kind == "cartesian" or "theta" not in self.names:
            return list(point)
        r, theta, *rest = point
        if self.kind != "spherical":
            return [r * np.cos(theta), r * np.sin(theta), *rest]
        across, height = r * np.sin(theta), r * np.cos(theta)
        if not rest:
            return [across, height]
        return [across * np.cos(rest[0]), across * np.sin(rest[0]), height]

    def from_cartesian(self, position: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The inverse of `to_cartesian`, with the turning angle in (-pi, pi]."""
        if self.kind == "cartesian" or "theta" not in self.names:
            return list(position)
        if self.kind != "spherical":
            x, y, *rest = position
            return [np.hypot(x, y), np.arctan2(y, x), *rest]
        *plane, height = position
        across = np.hypot(*plane) if len(plane) == 2 else np.abs(plane[0])
        turn = [np.arctan2(plane[1], plane[0])] if len(plane) == 2 else []
        return [np.hypot(across, height), np.arctan2(across, height), *turn]

    def unit_vector(self, name: str, point: Sequence[np.ndarray]) -> list[Any]:
        """In a named system: the components of that along the Cartesian axis `name`."""
        axis = CARTESIAN.index(name)
        if self.is_plane:
            return list(np.eye(2)[axis])
        cos, sin = np.cos(point[1]), np.sin(point[1])
        if self.kind != "spherical":
            return [*[(cos, -sin), (sin, cos)][axis], 0][: len(point)]
        if name == "z":
            return [cos, -sin, 0]
        turn = point[2] - axis * np.pi / 2
        return [sin * np.cos(turn), cos * np.cos(turn), -np.sin(turn)]

    def scales(self, point: Sequence[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
        """In a named system: the length per unit of each coordinate, and the volume per unit."""
        r = point[0]
        one = np.ones_like(r)
        left_out = 1.0 if self.turning is not None else 2 * np.pi
        if self.kind != "spherical":
            return [r if name == "theta" else one for name in self.names], left_out * r
        if len(point) == 1:
            return [one], 4 * np.pi * r**2
        sine = np.sin(point[1])
        across = r * np.where(sine < 1e-12, 0, sine)
        return [one, r, across][: len(point)], left_out * r * across


def system(kind: str, ndim: int) -> Coordinates:
    """The Cartesian or a named system on `ndim` axes."""
    if kind == "cartesian":
        return Coordinates(kind, CARTESIAN[:ndim], CARTESIAN[:ndim])
    if ndim > len(NAMED[kind]):
        raise ValueError("coordinates='polar' has at most two axes. For three, use 'cylindrical'.")
    names = NAMED[kind][ndim - 1]
    return Coordinates(kind, names, names)
