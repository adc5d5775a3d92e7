"""Nested dissection of any leaves. All boxes of a level are cut at once."""

import itertools
import math

import numpy as np

from ...geometry.faces import tabulate
from ...geometry.layout import Layout

_LOPSIDED = 0.62  # the most that one half may take of a box
_SLACK = 1.5  # by this factor a last box may be too large, for the sake of shorter cuts


def dissect(layout: Layout, most: int) -> tuple[np.ndarray, int]:
    """Halve until a box has about `most` leaves.

    Returns each leaf's box, whose bits say which half it is at each level; and the levels.
    """
    count, boxes = layout.count, np.zeros(layout.count, np.int64)
    levels = max(0, math.ceil(math.log2(count / most)))
    if not levels:
        return boxes, 0
    ranks, links = _orders(layout), _links(layout)
    slack = 1 if layout.ndim == 1 else _SLACK
    tries, positions = np.arange(len(ranks))[:, None], np.arange(count)
    for left_to_do in reversed(range(levels)):
        # Each order lines up the leaves of each box. A cut after a position crosses some links.
        order, places = (boxes * count + ranks).argsort(axis=1), np.empty_like(ranks)
        places[tries, order] = positions
        first, second = places[:, links[0]] + tries * count, places[:, links[1]] + tries * count
        opened, closed = (
            np.bincount(end(first, second).ravel(), None, ranks.size)
            for end in (np.minimum, np.maximum)
        )
        crossed = (opened - closed).cumsum().reshape(ranks.shape)
        lined_up, sizes = boxes[order[0]], np.bincount(boxes)
        starts = sizes.cumsum() - sizes
        size, before = sizes[lined_up], positions + 1 - starts[lined_up]
        larger = np.maximum(before, size - before)
        limit = np.maximum(
            np.minimum(_LOPSIDED * size, slack * most * 2**left_to_do), (size + 1) // 2
        )
        cost = np.where(larger <= limit, (crossed + 0.5) / (before * (size - before) + 0.1), np.inf)
        best = np.lexsort((cost.min(axis=0), lined_up))[starts[boxes]]
        boxes = 2 * boxes + (places[cost.argmin(axis=0)[best], positions] > best)
        links = links[:, boxes[links[0]] == boxes[links[1]]]
    return boxes, levels


def _orders(layout: Layout) -> np.ndarray:
    """Each leaf's rank along the axes, along the diagonals, and by size.

    The last finds the rings of a graded mesh, all of which a straight cut would cross.
    """
    low, high = layout.bounds
    keys = list(centres := (low + high) / 2)
    if layout.ndim > 1:
        pairs = itertools.combinations(centres, 2) if layout.metric else ()
        keys += [a + sign * b for a, b in pairs for sign in (1, -1)]
        keys.append((high - low).max(axis=0))
    return np.argsort(keys, axis=1, kind="stable").argsort(axis=1)


def _links(layout: Layout) -> np.ndarray:
    """`(2, links)`: pairs of leaves that share a face."""
    table = tabulate(layout.faces.ravel(), np.arange(layout.faces.size) // layout.sides)[1]
    row, face = np.nonzero(table[1:] >= 0)
    return np.array([table[0, face], table[row + 1, face]])
