"""Integrals over walls and regions, and values at points, as weights on the points of leaves."""

from collections.abc import Collection
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from . import chebyshev, traces
from .base import Geometry
from .grid import given_point
from .kinds import find
from .layout import Layout


class Measure(NamedTuple):
    """`weights (leaves, interior + faces)` on some of a rank's `leaves`."""

    leaves: np.ndarray
    weights: np.ndarray


def walls_called(domain: Geometry, name: Any, keys: Collection[str]) -> list[int]:
    """The numbers of those walls, or of all. `"*"` has those that no other of the `keys` has."""
    walls = domain.wall_names
    own = [number for number in range(len(walls.keys)) if number not in walls.periodic]
    if name is None:
        return own
    found = set(own) & walls.called(name) if isinstance(name, str) else set()
    if name == "*":
        found = found.difference(*(walls.called(key) for key in keys if key != "*"))
    return sorted(found)


def open_walls(domain: Geometry, name: Any, keys: Collection[str]) -> list[int]:
    """The same for an outflow. It refuses a name that has none."""
    walls, found = domain.wall_names, walls_called(domain, name, keys)
    if name is not None and not found and name != "*":
        kind = "It is a region. " if isinstance(name, str) and name in domain.leaf_regions else ""
        raise ValueError(f"There is no wall {name!r}. {kind}The walls are {wall_names(domain)}.")
    cut = set().union(*(walls.called(key) for key in keys))
    if name is not None and walls.inner.intersection(found) - cut:
        raise ValueError(
            f"The wall {name!r} lies inside and has no condition, so nothing leaves through it. "
            "For what crosses it, balance the total of a region beside it."
        )
    return found


def wall_names(domain: Geometry) -> str:
    """All that there are, for messages."""
    names = (key for key in domain.wall_names.valid[:-1] if walls_called(domain, key, ()))
    return ", ".join(map(repr, names)) or "none"


def integral(layout: Layout, name: Any, keys: Collection[str], *, is_mean: bool) -> Measure:
    """That over the wall or region `name`, or over all; or else the mean. All ranks must call it.

    A wall with leaves on both sides takes the mean of the two.
    """
    domain, m = layout.domain, layout.interior_size
    walls = [] if name is None else walls_called(domain, name, keys)
    is_region = isinstance(name, str) and name != "*" and name in domain.leaf_regions
    if name is not None and bool(walls) == is_region:
        raise ValueError(_unknown(domain, name, is_both=is_region))
    weights = np.zeros((layout.count, m + layout.faces_size))
    if walls:
        numbers = layout.wall_numbers
        shares = np.isin(numbers, walls) / (1 + np.isin(numbers, list(domain.wall_names.inner)))
        is_point = is_mean and domain.wall_names.collapsed.issuperset(walls)
        on_faces = layout.face_weights * (1 if is_point else layout.area)
        weights[:, m:] = on_faces * shares.repeat(layout.face_size, 1)
    else:
        weights[:, :m] = layout.weights
        weights *= domain.leaf_regions[name][layout.labels] if is_region else 1
    if is_mean:
        if not (size := layout.ranks.total(weights.sum())):
            raise ValueError(f"{name!r} lies wholly in holes, so it has no mean.")
        weights /= size
    leaves = np.flatnonzero(weights.any(axis=1))
    return Measure(leaves, weights[leaves])


def _unknown(domain: Geometry, name: Any, *, is_both: bool) -> str:
    if is_both:
        return (
            f"{name!r} is both a wall and a region. Give one of them another name as well, with "
            "walls= or regions=."
        )
    regions = ", ".join(repr(each) for each in domain.leaf_regions if each != "*") or "none"
    return (
        f"There is no wall or region {name!r}. The walls are {wall_names(domain)}, and the regions "
        f"are {regions}."
    )


def at_points(layout: Layout, point: tuple[Any, ...]) -> tuple[Measure, tuple[int, ...]]:
    """One row for each point, which is 0 if another rank has it; and the shape of the points."""
    domain, p, ndim = layout.domain, layout.p, layout.ndim
    targets = given_point(domain.names, *point)
    numbers, unit = find(domain, targets)
    if (numbers < 0).any():
        where = [float(each.flat[numbers.argmin()]) for each in targets]
        raise ValueError(f"The point {domain.describe_point(where)} lies in a hole.")
    own = layout.leaf_numbers
    leaves = own.searchsorted(numbers) % len(own)
    lines = (chebyshev.interpolation(chebyshev.points(p), each) for each in unit)
    nodes = reduce(lambda a, b: (a[..., None] * b[:, None]).reshape(len(a), -1), lines)
    weights = nodes[:, traces.node_numbers(p, ndim)]
    if ndim > 1:
        corners = nodes[:, np.ravel_multi_index(tuple(layout.sorted_points[2]), (p,) * ndim)]
        weights += corners @ np.vstack([traces.output_corners(p, ndim, k) for k in (0, 1)]).T
    return Measure(leaves, weights * (own[leaves] == numbers)[:, None]), targets[0].shape
