"""Splitting the leaves of a mesh, within the limits of size and depth."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from .. import chebyshev
from ..regions import Region
from .boxes import ONE, Boxes, common
from .forest import Forest
from .touching import nesting_cuts, touching
from .transfer import Transfer

MOST_POINTS = 50_000_000
DEEPEST = 40  # halvings of a patch
_INSIDE = 1 - 1e-6  # so that a region which ends on the edge of a leaf does not count for it
_DISTINCT = 64  # roundings between two points


class TooFineError(ValueError):
    """A mesh would have too many points, or too narrow leaves."""


def require_size(leaves: float, p: int, ndim: int) -> None:
    """Refuse so many leaves, before they are made."""
    if leaves * p**ndim > MOST_POINTS:
        raise TooFineError(
            f"The mesh would have {leaves:,.0f} leaves of {p**ndim} points, but the limit is "
            f"{MOST_POINTS:,} points. Use fewer cells or levels, or a lower p."
        )


def room_to_shrink(forest: Forest, boxes: Boxes) -> np.ndarray:
    """`(boxes, axes)`: the factor by which each may yet get narrower."""
    tangents = forest.on_cubes(np.zeros(1), boxes, slopes=True)[..., 0] / forest.rounding[:, None]
    shares, spacing = boxes.widths / ONE, (1 + chebyshev.points(forest.p)[1]) / 2
    roundings = np.linalg.norm(tangents, axis=1).T * shares * spacing
    return np.asarray(np.minimum(roundings / _DISTINCT, shares * 2.0**DEEPEST))


def require_depth(forest: Forest, boxes: Boxes, shrink: float = 1) -> None:
    """Refuse these boxes, if they are to get narrower by this factor."""
    too_narrow = (room_to_shrink(forest, boxes) < shrink).any(axis=1)
    if too_narrow.any():
        centre = forest.on_cubes(np.zeros(1), boxes[[too_narrow.argmax()]])
        raise TooFineError(
            f"The leaves at {forest.describe_point(centre.ravel().tolist())} would be too narrow. "
            f"The limit of depth is {DEEPEST} halvings of a cell, and float64 must tell a leaf's "
            "points apart. Use fewer levels, or move the mesh nearer to 0."
        )


def overlay(forests: Sequence[Forest]) -> Forest:
    """A mesh that is everywhere as fine as each of these, which have the same patches."""
    if len(forests) == 1:
        return forests[0]
    return with_boxes(forests[0], reduce(common, (forest.boxes for forest in forests)))


def with_boxes(forest: Forest, boxes: Boxes, ratio: float = np.inf) -> Forest:
    """With these leaves, split until their sides nest and differ by at most `ratio` in length."""
    while True:
        require_size(len(boxes), forest.p, forest.ndim)
        found = touching(forest.patches, boxes)
        if not (cuts := nesting_cuts(found, boxes, ratio)).any():
            break
        boxes = boxes.split(cuts)[0]
    new = replace(forest, boxes=boxes)
    if forest.positions is not None and forest.mapping:
        new = replace(new, positions=np.array(new.cartesian(list(new.nodes))))
    elif forest.positions is not None:
        new = replace(new, positions=Transfer(forest, new)(forest.positions))
    vars(new)["touching"] = found
    return new


def halved(forest: Forest, where: Region | None, levels: int) -> Forest:
    """See `Mesh.refined`."""
    boxes, parts = forest.boxes, 2**forest.ndim
    if where is None:
        require_size(len(boxes) * float(parts) ** min(levels, 99), forest.p, forest.ndim)
    marks, line = np.ones(len(boxes), bool), np.union1d(chebyshev.points(forest.p), 0) * _INSIDE
    for _ in range(levels):
        if where:  # only the parts of a marked leaf are asked again
            marks[marks] = where.holds(list(forest.on_cubes(line, boxes[marks]))).any(axis=1)
        if not marks.any():
            break
        require_size(len(boxes) + (parts - 1) * marks.sum(), forest.p, forest.ndim)
        require_depth(forest, boxes[marks], 2)
        boxes, parent = boxes.split(boxes.middles(marks[:, None]))
        marks = marks[parent]
    return with_boxes(forest, boxes)


def graded(forest: Forest, point: Sequence[float], levels: int) -> Forest:
    """See `Mesh.graded`."""
    ends, boxes = forest.cube(np.array([-1.0, 1.0])), forest.boxes
    corners, units = forest.on_cubes(np.array([-1.0, 1.0])), np.ones(len(point))
    if forest.is_upright:  # its axes may have any units
        units = np.ptp(forest.extent, axis=0)
    gaps = np.linalg.norm((corners.T - point) / units, axis=-1).T
    sizes = np.linalg.norm(np.ptp(corners, axis=2).T / units, axis=-1)
    leaf, corner = np.unravel_index(gaps.argmin(), gaps.shape)
    if gaps.min() > 1e-4 * sizes[leaf]:
        raise ValueError(
            f"The point {forest.describe_point(point)} is no vertex of the mesh. The nearest is "
            f"{forest.describe_point(corners[:, leaf, corner].tolist())}. Give the mesh a vertex "
            "there, or use refined."
        )
    apart = abs(corners.T - corners[:, leaf, corner]).transpose(1, 0, 2) / forest.rounding
    is_there = (apart <= 16).all(axis=-1)
    marks, at_high = is_there.any(axis=1), ends.T[is_there.argmax(axis=1)] > 0
    require_depth(forest, boxes[marks], math.pow(4, min(levels, 99)))
    for _ in range(levels):
        vertex, quarter = np.where(at_high, boxes.high, boxes.low), boxes.widths // 4
        boxes, parent = boxes.split(
            (vertex + np.where(at_high, -quarter, quarter)) * marks[:, None]
        )
        at_high = at_high[parent]
        marks = marks[parent] & (np.where(at_high, boxes.high, boxes.low) == vertex[parent]).all(
            axis=1
        )
    return with_boxes(forest, boxes)
