"""Joining leaves, never to be coarser than those of a base mesh."""

from functools import cache

import numpy as np

from .. import chebyshev
from .boxes import Boxes, overlaps
from .forest import Forest


def joined(
    base: Forest, boxes: Boxes, values: np.ndarray, is_free: np.ndarray, allowed: float
) -> tuple[Boxes, np.ndarray, np.ndarray]:
    """Join halves for as long as one polynomial gives their `values` to within `allowed`.

    Args:
        values: `(leaves, columns, p, ...)`.
        is_free: `(leaves, axes)`, along which axes each leaf may be joined.

    Returns:
        The new leaves; for each, the first of the old ones that it is made of; and their values.
    """
    floor, own = overlaps(base.boxes, boxes)
    floor, first, spent = floor[own.argsort()], np.arange(len(boxes)), np.zeros(len(boxes))
    boxes, values, is_free, failures = boxes[first], values.copy(), is_free.copy(), 0
    to_whole, to_misfit = _joining(base.p)
    for axis in [*range(base.ndim)] * 60:
        low, high = _halves(boxes, base.boxes.low[floor], floor, is_free[:, axis], axis)
        both = np.moveaxis(np.concatenate([values[low], values[high]], 2 + axis), 2 + axis, -1)
        misfit = abs(both @ to_misfit).max(axis=tuple(range(1, both.ndim)), initial=0)
        misfit += np.maximum(spent[low], spent[high])
        fits = misfit <= allowed
        is_free[low[~fits], axis] = False
        if (failures := 0 if fits.any() else failures + 1) == base.ndim:
            break
        low, high = low[fits], high[fits]
        values[low], spent[low] = np.moveaxis(both[fits] @ to_whole, -1, 2 + axis), misfit[fits]
        boxes.high[low, axis], is_free[low] = boxes.high[high, axis], is_free[low] & is_free[high]
        kept = np.delete(np.arange(len(boxes)), high)
        boxes, values, is_free = boxes[kept], values[kept], is_free[kept]
        floor, first, spent = floor[kept], first[kept], spent[kept]
    return boxes, first, values


def _halves(
    boxes: Boxes, origins: np.ndarray, floor: np.ndarray, is_free: np.ndarray, axis: int
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of free leaves that are the lower and the upper half of one box."""
    free, widths = np.flatnonzero(is_free), boxes.widths
    low, width = (boxes.low - origins)[free], widths[free, axis]
    low[:, axis], offset = np.divmod(low[:, axis], 2 * width)
    keys = np.column_stack([floor[free], low, widths[free]])
    order = np.lexsort((offset, *keys.T))
    a, b = order[:-1], order[1:]
    are_halves = (keys[a] == keys[b]).all(axis=1) & (offset[a] == 0) & (offset[b] == width[b])
    return free[a[are_halves]], free[b[are_halves]]


@cache
def _joining(p: int) -> tuple[np.ndarray, np.ndarray]:
    """From a line of both halves: to the points of the whole; and to its misfit and its tail."""
    line = chebyshev.points(p)
    lower, upper = (chebyshev.interpolation(line, (2 * line - s).clip(-1, 1)) for s in (-1, 1))
    share = (1 + np.sign(line))[:, None] / 2
    to_whole = np.hstack([lower * (1 - share), upper * share])
    back = chebyshev.interpolation(line, np.append(line - 1, line + 1) / 2) @ to_whole
    tail = 3 * chebyshev.last_coefficients(line)[2:] @ to_whole
    return to_whole.T, np.vstack([back - np.eye(2 * p), tail]).T
