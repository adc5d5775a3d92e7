"""A grid as plain data: what the rest of the package knows of a `Grid`."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from . import chebyshev
from .base import Geometry, Points, WallNames
from .coordinates import Coordinates
from .limiting import at_places


@dataclass(frozen=True, eq=False)
class Domain(Geometry):
    """A lattice of leaves, less those in holes, and where it lies in space.

    Attributes:
        breaks: The leaf edges along each axis.
        p: Points per leaf and axis.
        periodic: Per axis.
        coordinates: The system that the axes belong to.
        positions: If mapped, the Cartesian coordinates `(directions, *shape)` of every point.
        mapping: The function that gave them, unless they come from a file.
        hole_names: The names of the holes.
        holes: Per leaf, 0 if it is there, and else 1 plus the number of its hole.
        collapsed: The sides (x-, x+, y-, ... by number) that have no area.
        regions: By name, which leaves belong to each; `None` if there are none.
    """

    noun = "grid"
    smaller_leaves = new_edges = "Grid.from_breaks"

    breaks: tuple[np.ndarray, ...]
    p: int
    periodic: tuple[bool, ...]
    coordinates: Coordinates
    positions: np.ndarray | None = None
    mapping: Callable[..., Any] | None = field(default=None, repr=False)
    hole_names: tuple[str, ...] = ()
    holes: np.ndarray | None = None
    collapsed: frozenset[int] = frozenset()
    regions: Mapping[str, np.ndarray] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"mapping": None}  # a lambda does not pickle, and positions suffice

    @property
    def ndim(self) -> int:
        return len(self.breaks)

    @cached_property
    def leaves(self) -> tuple[int, ...]:
        """The number of leaves along each axis."""
        return tuple(len(edges) - 1 for edges in self.breaks)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The number of points along each axis."""
        return tuple(n * (self.p - 1) + 1 for n in self.leaves)

    @cached_property
    def axes(self) -> tuple[np.ndarray, ...]:
        """The coordinates along each axis."""
        unit = chebyshev.points(self.p)[:-1]
        axes = [np.append(self.spread(a, unit), edges[-1]) for a, edges in enumerate(self.breaks)]
        for axis in axes:
            axis.flags.writeable = False
        return tuple(axes)

    @property
    def labels(self) -> dict[str, np.ndarray]:
        return dict(zip(self.names, self.axes, strict=True))

    @property
    def extent(self) -> np.ndarray:
        return np.array([edges[[0, -1]] for edges in self.breaks]).T

    @property
    def span(self) -> int:
        return max(self.shape)

    def at(self, points: Points) -> tuple[np.ndarray, ...]:
        return tuple(x[i] for x, i in zip(self.axes, points, strict=True))

    @property
    def sides(self) -> tuple[str, ...]:
        """The names of the sides: x-, x+, y-, ..."""
        return tuple(name + sign for name in self.names for sign in "-+")

    @cached_property
    def wall_names(self) -> WallNames:
        """The sides, and then the holes."""
        count, holes = 2 * self.ndim, self.hole_names
        periodic = {side for side in range(count) if self.periodic[side // 2]}
        bare = {s for s in range(count) if holes and not self.present.take(-(s % 2), s // 2).any()}
        return WallNames(
            (*(f"side {n!r}" for n in self.sides), *(f"the wall of the hole {n!r}" for n in holes)),
            (*((name, name[:-1], "*") for name in self.sides), *((name, "*") for name in holes)),
            frozenset(periodic),
            self.collapsed,
            frozenset(),
            frozenset(range(count + len(holes))) - periodic - bare - self.collapsed,
        )

    @property
    def is_curved(self) -> bool:
        return self.coordinates.kind != "cartesian"

    @property
    def is_box(self) -> bool:
        """Whether it is Cartesian and has no holes."""
        return not self.is_curved and self.holes is None

    @cached_property
    def present(self) -> np.ndarray:
        """Per leaf, whether it is outside the holes."""
        return np.ones(self.leaves, bool) if self.holes is None else self.holes == 0

    @cached_property
    def inside(self) -> np.ndarray:
        """Per point, whether it belongs to a leaf that is present."""
        mask = self.present
        for axis in range(self.ndim):
            points, last = np.arange(self.shape[axis]), self.leaves[axis] - 1
            touching = [(points - 1) // (self.p - 1), points // (self.p - 1)]
            if self.periodic[axis]:
                below, above = (mask.take(leaf, axis, mode="wrap") for leaf in touching)
            else:
                below, above = (mask.take(leaf.clip(0, last), axis) for leaf in touching)
            mask = below | above
        return mask

    @property
    def outside(self) -> np.ndarray | None:
        return None if self.holes is None else ~self.inside

    def spread(self, axis: int, unit: np.ndarray) -> np.ndarray:
        """The coordinates `(leaves, len(unit))` of places in [-1, 1] on each leaf of an axis."""
        edges = self.breaks[axis][:, None]
        return np.asarray(edges[:-1] + (edges[1:] - edges[:-1]) * ((unit + 1) / 2))

    def leaf_points(self, axis: int) -> np.ndarray:
        """The index along `axis` of each leaf's points, `(leaves, p)`."""
        return np.arange(self.leaves[axis])[:, None] * (self.p - 1) + np.arange(self.p)

    def node_index(self, positions: np.ndarray) -> tuple[Any, ...]:
        """The grid indices of the leaves at `positions`, to broadcast to `(leaves, p, ...)`."""
        corners = positions.reshape(self.ndim, -1, *(1,) * self.ndim) * (self.p - 1)
        return tuple(map(np.add, corners, np.ix_(*[np.arange(self.p)] * self.ndim)))

    def nodes(self, values: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """An array `(..., *shape)` on those leaves."""
        return np.asarray(values[..., *self.node_index(positions)])

    def bounds(self, positions: np.ndarray) -> np.ndarray:
        """The least and greatest coordinates of the leaves at `positions`, `(2, ndim, ...)`."""
        pairs = list(zip(self.breaks, positions, strict=True))
        return np.array([[edges[index + end] for edges, index in pairs] for end in (0, 1)])

    def describe_leaf(self, position: np.ndarray) -> str:
        """Where the leaf at this position lies, for messages."""
        return self.describe_box(*self.bounds(position))

    def describe_leaf_number(self, number: int) -> str:
        return self.describe_leaf(np.array(np.unravel_index(number, self.leaves)))

    @cached_property
    def leaf_regions(self) -> Mapping[str, np.ndarray]:
        every = {**(self.regions or {}), "*": self.present}
        return {name: (marks & self.present).ravel() for name, marks in every.items()}

    def leaf_numbers(self, points: Points) -> np.ndarray:
        """For each point, that of a leaf which it belongs to: one that is present, if any is."""
        found, last = np.array(0), np.array(self.leaves) - 1
        for lower in np.ndindex(*(2,) * self.ndim):
            rows = zip(points, lower, last, strict=True)
            position = [((i - back) // (self.p - 1)).clip(0, most) for i, back, most in rows]
            own = np.ravel_multi_index(position, self.leaves)
            found = np.where(self.present.flat[found] & any(lower), found, own)
        return found

    def cartesian(self, point: Sequence[np.ndarray]) -> list[np.ndarray]:
        if self.positions is None:
            return self.coordinates.to_cartesian(point)
        dense = [np.array(c) for c in np.broadcast_arrays(*point)]
        if self.mapping is None:
            places = self.interpolate(self.positions, self.find(dense))
            return list(places.reshape(len(places), *dense[0].shape))
        return [np.broadcast_to(c, dense[0].shape).astype(float) for c in self.mapping(*dense)]

    def leaf_at(self, axis: int, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The leaf along `axis` that holds each target, and the target's place in [-1, 1] there."""
        edges = self.breaks[axis]
        low, high = edges[0], edges[-1]
        outside = np.maximum(low - targets, targets - high) > 1e-12 * (high - low)
        if self.periodic[axis]:
            targets = np.where(outside, low + (targets - low) % (high - low), targets)
        elif outside.any():
            raise ValueError(
                f"{self.names[axis]} = {targets[outside][0]:g} is outside the grid, "
                f"[{low:g}, {high:g}]."
            )
        leaf = np.clip(np.searchsorted(edges, targets, "right") - 1, 0, len(edges) - 2)
        return leaf, 2 * (targets - edges[leaf]) / (edges[leaf + 1] - edges[leaf]) - 1

    def find(self, targets: Sequence[np.ndarray]) -> np.ndarray:
        """`leaf_at` along all axes, as `(2, ndim, targets)`."""
        return np.stack([self.leaf_at(axis, c.ravel()) for axis, c in enumerate(targets)], axis=1)

    def interpolate(
        self,
        values: np.ndarray,
        found: np.ndarray,
        nodes: Callable[..., np.ndarray] | None = None,
        *,
        is_limited: bool = False,
    ) -> np.ndarray:
        """`values (..., *shape)` at what `find` has `found`. `nodes` can replace that method."""
        lead, count = values.shape[: -self.ndim], found.shape[2]
        result = np.empty((*lead, count), np.result_type(values, 1.0))
        batch = max(1, 2**20 // max(1, math.prod(lead) * self.p**self.ndim))
        for part in (slice(start, start + batch) for start in range(0, count, batch)):
            near = (nodes or self.nodes)(values, found[0, :, part].astype(int))
            result[..., part] = at_places(near, found[1, :, part], is_limited=is_limited)
        return result

    def __str__(self) -> str:
        box = " x ".join(f"[{edges[0]:g}, {edges[-1]:g}]" for edges in self.breaks)
        parts = [box, f"{'x'.join(map(str, self.leaves))} leaves", f"p={self.p}"]
        if self.is_curved:
            parts.insert(0, f"{self.coordinates.kind} ({', '.join(self.names)})")
        wrapped = [name for name, flag in zip(self.names, self.periodic, strict=True) if flag]
        if wrapped:
            parts.append(f"periodic in {', '.join(wrapped)}")
        if self.hole_names:
            parts.append(f"without {', '.join(self.hole_names)}")
        return f"Grid({', '.join(parts)})"
