"""Small leaves along the way that a front is about to take, so that a mesh lasts."""

from typing import NamedTuple

import numpy as np

from .. import chebyshev
from .boxes import ONE, Boxes, bounding, overlaps
from .forest import Forest
from .refining import room_to_shrink

_STEEP = 0.3  # of the largest slope, per width of a leaf: from here on, a point is in a front
_EXPLAINED = 0.9  # the share of a leaf's change, in squares, that a shift must account for
_RIDGE = 1e-2  # a straight front has no motion along itself
_FURTHEST = 1  # in widths of a leaf; more costs the steps what it saves on meshes
_WIDER = 1.3  # the factor by which a leaf ahead may be
_ROOM = 1e3  # a guess must stay this far from the limit of depth
_SAMPLES = 8  # along each axis of a leaf


class Motion(NamedTuple):
    """What the leaves hold, as it moves.

    Attributes:
        shifts: `(leaves, axes)`, in widths of each leaf.
        gram: `(leaves, axes, axes)`, the products of the slopes along those widths.
        is_front: `(leaves, samples)`, where it is steep and does nothing but move.
    """

    shifts: np.ndarray
    gram: np.ndarray
    is_front: np.ndarray

    @classmethod
    def between(cls, before: np.ndarray, after: np.ndarray, times: float) -> "Motion":
        """So many `times` that from one state `(leaves, columns, p, ...)` to another.

        It is the least-squares fit of `after - before = -shift . gradient`, which Lucas and Kanade
        made for optical flow.
        """
        count, ndim, p = len(after), after.ndim - 2, after.shape[-1]
        to_samples = chebyshev.interpolation(chebyshev.points(p), _line())
        to_slopes = 2 * to_samples @ chebyshev.derivatives(p)[0]

        def sampled(values: np.ndarray, slope: int = -1) -> np.ndarray:
            for axis in range(ndim):
                values = chebyshev.along(
                    to_slopes if axis == slope else to_samples, values, axis - ndim
                )
            return values.reshape(count, -1)

        slopes = np.stack([sampled((before + after) / 2, axis) for axis in range(ndim)], 1)
        change = sampled(before - after)[..., None]
        gram, products = (slopes.conj() @ slopes.mT).real, (slopes.conj() @ change).real
        ridge = _RIDGE * np.trace(gram, axis1=1, axis2=2) + 1e-300
        shifts = np.linalg.solve(gram + ridge[:, None, None] * np.eye(ndim), products)
        fits = (shifts * products).sum(axis=1) > _EXPLAINED * (abs(change) ** 2).sum(axis=1)
        steepness = abs(slopes).reshape(count, -1, _SAMPLES**ndim).max(axis=1)
        return cls(times * shifts[..., 0], gram, fits & (steepness > _STEEP * steepness.max()))


def ahead(forest: Forest, boxes: Boxes, motion: Motion, marks: np.ndarray, most: int) -> Boxes:
    """Halve `boxes` at the `marks`; and then, up to about the `most` leaves, until no front meets
    one that is wider, across the front, than its own.
    """
    units = np.ptp(forest.extent, axis=0)[:, None] if forest.is_upright else 1
    edges, (leaf, sample) = _edges(forest, boxes), motion.is_front.nonzero()
    shifts = motion.shifts / np.maximum(1, abs(motion.shifts).max(axis=1) / _FURTHEST)[:, None]
    starts = forest.on_cubes(_line(), boxes)[:, leaf, sample]
    ends = starts + (edges @ shifts[..., None])[leaf, :, 0].T
    ways = bounding(np.minimum(starts, ends), np.maximum(starts, ends))
    # The squared change of the solution along an edge `e` is `e^T metric e`.
    to_own = np.linalg.pinv(edges / units) / np.transpose(units)
    metric = to_own.mT @ motion.gram @ to_own
    allowed = _WIDER**2 * (motion.gram.diagonal(0, 1, 2) / (1 + marks) ** 2).max(axis=1)
    while True:
        boxes = boxes.split(boxes.middles(marks))[0]
        corners = forest.on_cubes(np.array([-1.0, 0, 1]), boxes)
        way, met = overlaps(ways, bounding(corners.min(axis=2), corners.max(axis=2)))
        source, met = np.divmod(np.unique(leaf[way] * len(boxes) + met), len(boxes))
        theirs, marks = _edges(forest, boxes)[met], np.zeros(boxes.low.shape, bool)
        changes = (theirs * (metric[source] @ theirs)).sum(axis=1)
        np.logical_or.at(marks, met, changes > allowed[source, None])
        marks &= room_to_shrink(forest, boxes) >= _ROOM
        if not marks.any() or (2 ** marks.sum(axis=1)).sum() > most:
            return boxes


def _line() -> np.ndarray:
    return (2 * np.arange(_SAMPLES) + 1) / _SAMPLES - 1


def _edges(forest: Forest, boxes: Boxes) -> np.ndarray:
    """`(leaves, coordinates, axes)`: those of the parallelogram that is nearest to each."""
    tangents = forest.on_cubes(np.zeros(1), boxes, slopes=True)[..., 0].T
    return np.asarray(tangents * (boxes.widths / ONE)[:, None])
