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
_CORNERS = np.array([-1.0, 0, 1])  # and the middles, which a curved leaf may bulge to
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
    edges, (leaf, sample) = _edges(forest, boxes), motion.is_front.nonzero()
    shifts = motion.shifts / np.maximum(1, abs(motion.shifts).max(axis=1) / _FURTHEST)[:, None]
    starts = forest.on_cubes(_line(), boxes)[:, leaf, sample]
    ends = starts + (edges @ shifts[..., None])[leaf, :, 0].T
    ways = bounding(np.minimum(starts, ends), np.maximum(starts, ends))
    allowed = _WIDER**2 * (motion.gram.diagonal(0, 1, 2) / (1 + marks) ** 2).max(axis=1)
    metric = _metric(forest, edges, motion.gram) / allowed[:, None, None]
    return _split_along(forest, boxes.split(boxes.middles(marks))[0], ways, leaf, metric, most)


class Halos(NamedTuple):
    """Small leaves all round the leaves of a sharp front, which gives no hint of where it goes.

    Attributes:
        boxes: The leaves that hold it.
        shares: `(leaves, axes)`: the width that is wanted there, as a share of theirs.
        reach: How far each halo goes, in units of the least width that is wanted.
    """

    boxes: Boxes
    shares: np.ndarray
    reach: float

    def refine(self, forest: Forest, boxes: Boxes, most: int) -> Boxes:
        """Halve `boxes`, up to about the `most` leaves, until those in the halos are so narrow."""
        edges, corners = _edges(forest, self.boxes), forest.on_cubes(_CORNERS, self.boxes)
        margins = self.reach * (np.linalg.norm(edges, axis=1) * self.shares).min(axis=1)
        halos = bounding(corners.min(axis=2) - margins, corners.max(axis=2) + margins)
        metric = _metric(forest, edges, np.eye(forest.ndim) / self.shares[:, None] ** 2)
        return _split_along(forest, boxes, halos, np.arange(len(edges)), metric, most)


def widths(forest: Forest) -> np.ndarray:
    """`(leaves, axes)`, in its coordinates."""
    return np.asarray(np.linalg.norm(_edges(forest, forest.boxes), axis=1))


def _metric(forest: Forest, edges: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """From a quadratic form in the widths of leaves with these `edges`, to one in coordinates."""
    units = np.ptp(forest.extent, axis=0)[:, None] if forest.is_upright else 1
    to_own = np.linalg.pinv(edges / units) / np.transpose(units)
    return np.asarray(to_own.mT @ gram @ to_own)


def _split_along(
    forest: Forest, boxes: Boxes, ways: Boxes, sources: np.ndarray, metric: np.ndarray, most: int
) -> Boxes:
    """Halve until each edge `e` on a way has `e^T metric e <= 1`, for the source of that way."""
    while True:
        corners = forest.on_cubes(_CORNERS, boxes)
        way, met = overlaps(ways, bounding(corners.min(axis=2), corners.max(axis=2)))
        source, met = np.divmod(np.unique(sources[way] * len(boxes) + met), len(boxes))
        theirs, marks = _edges(forest, boxes)[met], np.zeros(boxes.low.shape, bool)
        np.logical_or.at(marks, met, (theirs * (metric[source] @ theirs)).sum(axis=1) > 1)
        marks &= room_to_shrink(forest, boxes) >= _ROOM
        if not marks.any() or (2 ** marks.sum(axis=1)).sum() > most:
            return boxes
        boxes = boxes.split(boxes.middles(marks))[0]


def _line() -> np.ndarray:
    return (2 * np.arange(_SAMPLES) + 1) / _SAMPLES - 1


def _edges(forest: Forest, boxes: Boxes) -> np.ndarray:
    """`(leaves, coordinates, axes)`: those of the parallelogram that is nearest to each."""
    tangents = forest.on_cubes(np.zeros(1), boxes, slopes=True)[..., 0].T
    return np.asarray(tangents * (boxes.widths / ONE)[:, None])
