"""Which sides of leaves touch, and the cuts that make one of any two hold the other."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from .boxes import ONE, Boxes, overlaps
from .patches import Patches


@dataclass(frozen=True, eq=False)
class Touching:
    """The pairs of sides that touch. A side has the number `leaf * sides + side`.

    Attributes:
        pairs: `(2, pairs)`, the larger side first.
        spans: For each side, where it lies on its plane, along the other axes.
        origin: For each side, the place on its plane of the coordinate 0 of its patch.
        rate: By how much that place grows with the coordinate. It is negative if they are opposed.
    """

    pairs: np.ndarray
    spans: Boxes
    origin: np.ndarray
    rate: np.ndarray

    @property
    def sticks_out(self) -> np.ndarray:
        """`(pairs, axes of a side)`: where the smaller side does not lie within the larger."""
        large, small = (self.spans[each] for each in self.pairs)
        return np.asarray((small.low < large.low) | (small.high > large.high))


@cache
def _along_sides(ndim: int) -> np.ndarray:
    """`(sides, ndim - 1)`, the axes along each side."""
    return np.array([np.delete(np.arange(ndim), side // 2) for side in range(2 * ndim)])


def touching(patches: Patches, boxes: Boxes) -> Touching:
    """Those of these leaves, also across walls inside."""
    ndim, count = patches.ndim, len(boxes) * 2 * patches.ndim
    height = np.stack([boxes.low, boxes.high], axis=2).reshape(len(boxes), -1)
    axis, end = np.divmod(np.arange(2 * ndim), 2)
    is_outer = height == end * ONE
    levels, level = np.unique(height, return_inverse=True)
    within = (boxes.patch[:, None] * ndim + axis) * len(levels) + level.reshape(height.shape)
    plane = np.where(is_outer, -1 - patches.faces[boxes.patch], within).ravel()
    is_second = np.where(is_outer, patches.is_second[boxes.patch], end).ravel() > 0
    start, stop = np.where(is_outer[..., None], patches.spans[boxes.patch], [0, 2]).reshape(-1, 2).T
    origin, rate = ONE * start, stop - start
    low, high = (e[:, _along_sides(ndim)].reshape(count, -1) for e in (boxes.low, boxes.high))
    low, high = (origin[:, None] + rate[:, None] * each for each in (low, high))
    spans = Boxes(plane, np.minimum(low, high), np.maximum(low, high))
    first, second = np.flatnonzero(~is_second), np.flatnonzero(is_second)
    i, j = overlaps(spans[first], spans[second])
    pairs, area = np.array([first[i], second[j]]), (spans.widths / ONE).prod(axis=1)
    pairs = np.where(area[pairs[0]] < area[pairs[1]], pairs[::-1], pairs)
    return Touching(pairs, spans, origin, rate)


def nesting_cuts(found: Touching, boxes: Boxes, ratio: float = np.inf) -> np.ndarray:
    """Cuts for `Boxes.split` towards sides that nest, and differ by at most `ratio` in length."""
    ndim, cuts = boxes.low.shape[1], np.zeros_like(boxes.low)
    large, small = (found.spans[each] for each in found.pairs)
    is_wider = (large.low < small.low) | (large.high > small.high)
    is_due = is_wider & found.sticks_out.any(axis=1, keepdims=True)
    # Halving leads to the smaller side only if that came of halvings. Otherwise it would not end.
    times, rest = np.divmod(large.widths, small.widths)
    is_dyadic = (
        (rest == 0) & (times & (times - 1) == 0) & ((small.low - large.low) % small.widths == 0)
    )
    pair, along = np.nonzero(is_due | (is_dyadic & (times > ratio)))
    other_end = np.where(small.low > large.low, small.low, small.high)
    place = np.where(is_dyadic, large.low + large.widths // 2, other_end)[pair, along]
    number = found.pairs[0, pair]
    leaf, side = np.divmod(number, 2 * ndim)
    cuts[leaf, _along_sides(ndim)[side, along]] = (place - found.origin[number]) // found.rate[
        number
    ]
    return cuts
