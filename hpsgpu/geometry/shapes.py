"""The arguments `coordinates`, `holes` and `regions` of a grid, checked and made plain data."""

import inspect
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from . import chebyshev
from .coordinates import CARTESIAN, NAMED, Coordinates, system
from .domain import Domain
from .metric import jacobian
from .regions import Region, marked_regions

_RESERVED = ("t", "u", "xp", "integral", "member", "component", "complex", "points", "holes")
_FINE = 48  # points per leaf on which a smooth mapping has no tail left
_KINK = 2e-6  # a tail there, relative to the leaf's extent


def shaped(box: Domain, coordinates: Any, holes: Any, regions: Any = None) -> Domain:
    """The Cartesian `box`, in other `coordinates`, less its `holes`, and with its `regions`."""
    domain = box
    if callable(coordinates):
        domain = _mapped(box, coordinates)
    elif isinstance(coordinates, str) and coordinates in NAMED:
        domain = replace(box, coordinates=system(coordinates, box.ndim))
        _require_ranges(domain)
    elif coordinates is not None:
        raise ValueError(
            f"coordinates must be None, {', '.join(map(repr, NAMED))} or a function from the axes "
            f"to [x, y] or [x, y, z]; got {coordinates!r}."
        )
    if holes is not None:
        domain = _without(domain, holes)
    domain = with_collapsed_sides(domain)
    if domain.positions is not None:
        _require_no_kink(domain)
        _require_closed_seams(domain)
        _require_no_fold(domain)
    marks = marked_regions(regions, math.prod(domain.leaves), partial(_covered, domain))
    marks = {name: own.reshape(domain.leaves) & domain.present for name, own in marks.items()}
    return replace(domain, regions=marks) if marks else domain


def _covered(domain: Domain, function: Any, label: str) -> np.ndarray:
    """Whether a function holds on each leaf, in C order. Those in holes are not asked."""
    low, high = domain.bounds(np.argwhere(domain.present).T)[..., None]
    marks, region = np.zeros(domain.leaves, bool), Region(function, label, domain)
    marks[domain.present] = region.covers(
        lambda unit: list(low + (high - low) * (unit[:, None] + 1) / 2), domain.ndim
    )
    return marks.ravel()


def with_collapsed_sides(domain: Domain) -> Domain:
    """`domain`, knowing which of its sides have no area."""
    walls = [side for side in range(2 * domain.ndim) if not domain.periodic[side // 2]]
    if not domain.is_curved:
        return domain
    return replace(domain, collapsed=frozenset(s for s in walls if _is_collapsed(domain, s)))


def _is_collapsed(domain: Domain, side: int) -> bool:
    axis, end = divmod(side, 2)
    if domain.positions is None:
        value = domain.breaks[axis][-end]
        at_pole = domain.coordinates.kind == "spherical" and abs(np.sin(value)) < 1e-12
        return bool(value == 0 if axis == 0 else axis == 1 and at_pole)
    positions = np.indices(domain.leaves).reshape(domain.ndim, -1)
    positions = positions[:, positions[axis] == end * (domain.leaves[axis] - 1)]
    tangents = np.delete(jacobian(domain, positions), axis, axis=-1)
    squared = np.linalg.det(tangents.mT @ tangents).reshape(-1, *(domain.p,) * domain.ndim)
    return bool(squared.take(-end, 1 + axis).max() < 1e-14 * squared.max())


def _require_ranges(domain: Domain) -> None:
    coordinates, radii = domain.coordinates, domain.breaks[0]
    if radii[0] < 0:
        raise ValueError(
            f"The radius r starts at {radii[0]:g}, but cannot be negative. Start it at 0: the "
            "centre needs no condition."
        )
    if coordinates.kind == "spherical" and domain.ndim > 1:
        low, high = domain.breaks[1][[0, -1]]
        if low < -1e-12 or high > np.pi + 1e-12:
            raise ValueError(
                f"theta runs from {low:g} to {high:g}, but is measured from the pole and must lie "
                "in [0, pi]. The angle that goes round is phi, the third axis."
            )
    for axis, (name, periodic) in enumerate(zip(domain.names, domain.periodic, strict=True)):
        turns = np.ptp(domain.breaks[axis]) / (2 * np.pi)
        if axis != coordinates.turning:
            if periodic and name != "z":
                raise ValueError(f"{name} cannot be periodic. Give periodic one value per axis.")
        elif turns > 1 + 1e-12 or (periodic and turns < 1 - 1e-12):
            raise ValueError(
                f"The seam of {name} does not close: it spans {turns:.10g} of a turn. Angles are "
                "in radians: use (0, 2 * np.pi) with periodic, or a smaller sector with walls."
            )
        elif not periodic and turns > 1 - 1e-12:
            raise _undeclared_turn(domain, axis)


def _undeclared_turn(domain: Domain, axis: int) -> ValueError:
    flags = tuple(flag or a == axis for a, flag in enumerate(domain.periodic))
    return ValueError(
        f"{domain.names[axis]} makes a full turn, but is not periodic, which would put a wall on "
        f"its seam. Pass periodic={flags}."
    )


def _mapped(box: Domain, mapping: Callable[..., Any]) -> Domain:
    parameters = inspect.signature(mapping).parameters.values()
    names = tuple(p.name for p in parameters if p.default is p.empty)
    if len(names) != box.ndim:
        raise TypeError(
            f"The function in coordinates must have one parameter for each of the {box.ndim} "
            f"axes, which names it; it has ({', '.join(names)})."
        )
    for name in names:
        if name in _RESERVED or re.fullmatch("u[xyz]", name):
            raise ValueError(f"An axis cannot be called {name!r}. Rename it in coordinates.")
    mesh = np.meshgrid(*box.axes, indexing="ij")
    result = mapping(*(c.copy() for c in mesh))
    listed = isinstance(result, list | tuple) or np.ndim(result) == box.ndim + 1
    if not listed or not box.ndim <= len(result) <= 3:
        raise ValueError(
            "The function in coordinates must return a list, [x, y] or [x, y, z], with at least "
            f"as many entries as the grid has axes, {box.ndim}."
        )
    positions = np.array([np.broadcast_to(c, box.shape) for c in result])
    if positions.dtype.kind not in "iuf" or not np.isfinite(positions).all():
        raise ValueError("The function in coordinates must return real, finite numbers everywhere.")
    coordinates = Coordinates("mapped", names, CARTESIAN[: len(positions)])
    for name, values in zip(coordinates.directions, positions, strict=True):
        axis = mesh[names.index(name)] if name in names else values
        if np.abs(values - axis).max() > 1e-12 * np.ptp(values):
            raise ValueError(
                f"The axis {name} of coordinates is not the Cartesian {name} that it returns, so "
                "the name would be ambiguous. Rename that parameter."
            )
    return replace(box, coordinates=coordinates, positions=positions.astype(float), mapping=mapping)


def _require_no_kink(domain: Domain) -> None:
    nodes = chebyshev.points(_FINE)
    across = chebyshev.points(5)[1:-1]
    for axis in range(domain.ndim):
        lines = [domain.spread(a, nodes if a == axis else across) for a in range(domain.ndim)]
        point = np.ix_(*(line.ravel() for line in lines))
        by_leaf = [n for line in lines for n in line.shape]
        values = np.reshape(np.broadcast_arrays(*domain.cartesian(point)), (-1, *by_leaf))
        within = (0, *range(2, values.ndim, 2))
        last = chebyshev.along(chebyshev.last_coefficients(nodes), values, 2 + 2 * axis)
        extent = np.ptp(values, axis=2 + 2 * axis, keepdims=True).max(axis=within)
        slack = _KINK * extent + 1e-14 * np.abs(values).max()
        kinked = (np.abs(last).max(axis=within) > slack) & domain.present
        if kinked.any():
            raise ValueError(
                f"The function in coordinates has a kink, or varies too fast, along "
                f"{domain.names[axis]} inside the leaf at "
                f"{domain.describe_leaf(np.argwhere(kinked)[0])}. Put a leaf edge on "
                "each kink with Grid.from_breaks, or use more leaves."
            )


def _require_closed_seams(domain: Domain) -> None:
    assert domain.positions is not None
    size = max(np.ptp(values) for values in domain.positions)
    for axis, name in enumerate(domain.names):
        ends = domain.positions.take([0, -1], 1 + axis)
        gap = np.diff(ends, axis=1 + axis).reshape(len(ends), -1)
        closes = np.abs(gap).max() < 1e-10 * size
        # A channel repeats after a shift. A small one is a ring that misses its start.
        repeats = np.ptp(gap, axis=1).max() < 1e-10 * size and np.abs(gap).max() > 1e-2 * size
        if domain.periodic[axis] and not (closes or repeats):
            raise ValueError(
                f"The seam of {name} does not close: its two ends lie up to "
                f"{np.abs(gap).max():.3g} apart, and one is no shifted copy of the other. Mend "
                "the bounds or the function in coordinates, or make the axis not periodic."
            )
        if closes and not domain.periodic[axis] and 2 * axis not in domain.collapsed:
            raise _undeclared_turn(domain, axis)


def _require_no_fold(domain: Domain) -> None:
    positions = np.argwhere(domain.present).T
    matrices = jacobian(domain, positions)
    index = np.indices((domain.p,) * domain.ndim).reshape(domain.ndim, -1)
    counted = np.tile((index % (domain.p - 1) == 0).sum(axis=0) < 2, (len(matrices), 1))
    for side in domain.collapsed:
        axis, end = divmod(side, 2)
        at_side = positions[axis] == end * (domain.leaves[axis] - 1)
        counted &= ~(at_side[:, None] & (index[axis] == end * (domain.p - 1)))
    if matrices.shape[-2] == domain.ndim:
        signed = np.linalg.det(matrices)
        signed *= np.sign(signed.sum())
        folded = (signed <= 1e-10 * np.abs(signed).max(axis=1, keepdims=True)) & counted
    else:  # a surface has no sign, but its normal turns over between neighbouring points
        normals = np.cross(*np.moveaxis(matrices, -1, 0)) if domain.ndim == 2 else matrices[..., 0]
        boxes = normals.reshape(len(normals), *(domain.p,) * domain.ndim, -1)
        folded = np.zeros(boxes.shape[:-1], bool)
        inner = (slice(None), *(slice(1, -1),) * domain.ndim)
        for axis in range(1, 1 + domain.ndim):
            lines = np.moveaxis(boxes[inner], axis, 1)
            turns = (lines[:, 1:] * lines[:, :-1]).sum(-1) <= 0
            np.moveaxis(folded[inner], axis, 1)[:, 1:] |= turns
        folded = folded.reshape(len(folded), -1)
    if folded.any():
        raise ValueError(
            "The function in coordinates folds over, or its Jacobian vanishes, in the leaf at "
            f"{domain.describe_leaf(positions[:, folded.any(axis=1).argmax()])}. Make it one to "
            "one, or narrow the bounds."
        )


def _without(domain: Domain, holes: Any) -> Domain:
    if not isinstance(holes, Mapping):
        raise TypeError(
            "holes must be a dict from names to functions, as in "
            f"{{'notch': lambda x, y: (x > 0) & (y < 0)}}; got {holes!r}."
        )
    if not holes:
        return domain
    labels = np.zeros(math.prod(domain.leaves), np.int16)
    for number, (name, test) in enumerate(holes.items(), start=1):
        if not isinstance(name, str) or name in ("", "*", *domain.names, *domain.sides):
            raise ValueError(f"A hole needs a name that no side has; got {name!r}.")
        covered = _covered(domain, test, f"The hole {name!r}")
        if not (covered & (labels == 0)).any():
            raise ValueError(
                f"The hole {name!r} removes no leaf. Put leaf edges round it with "
                "Grid.from_breaks, or leave it out."
            )
        labels[covered & (labels == 0)] = number
    if labels.all():
        raise ValueError("The holes remove every leaf. Their functions are true inside a hole.")
    return replace(domain, hole_names=tuple(holes), holes=labels.reshape(domain.leaves))
