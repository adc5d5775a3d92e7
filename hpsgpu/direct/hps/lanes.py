"""Subtrees that threads work through side by side.

Where boxes share their operator, a level's product is too short to be worth handing over to
threads. So each thread takes a *lane*: all the lower levels of one part of the domain.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...geometry.partition import bisect
from .tree import Group, Tree

# On the faces of a lane, for its products to outlast the Python between them.
_LEAST_POINTS = 50_000


@dataclass(frozen=True, eq=False)
class Stop:
    """The boxes of a group that lie in one lane; for the trunk above the lanes, all of them."""

    group: Group
    exterior: np.ndarray
    interface: np.ndarray
    lane: int | None = None


def plan_stops(tree: Tree, threads: int, columns: int) -> list[Stop]:
    """The leaves, the lanes' stops, and then the trunk's; children come before parents."""
    layout = tree.layout
    worthwhile = min(threads, columns * layout.count * layout.sides * tree.width // _LEAST_POINTS)
    lane_of_leaf = _label(np.zeros(layout.shape, int), max(1, worthwhile).bit_length() - 1)
    leaves, *trunk = (Stop(group, group.exterior, group.interface) for group in tree.groups)
    stops = [leaves]
    while lane_of_leaf.any() and trunk and trunk[0].group.batches.count == 1:
        whole = trunk[0]
        first = tree.lattice.position(whole.group.origins) - np.array(layout.start)[:, None]
        last = first + np.array(whole.group.box.shape)[:, None] - 1
        lanes = lane_of_leaf[tuple(first)]
        if (lanes != lane_of_leaf[tuple(last)]).any():
            break
        for lane in map(int, np.unique(lanes)):
            exterior, interface = whole.exterior[lanes == lane], whole.interface[lanes == lane]
            stops.append(replace(whole, exterior=exterior, interface=interface, lane=lane))
        del trunk[0]
    return stops + trunk


def _label(box: np.ndarray, depth: int) -> np.ndarray:
    """Number the parts that `depth` levels of the tree cut `box` into."""
    if depth and box.size > 1:
        axis, cut, _, _ = bisect(box.shape, range(1))
        for end, half in enumerate(np.split(box, [cut], axis)):
            half += end << (depth - 1)
            _label(half, depth - 1)
    return box
