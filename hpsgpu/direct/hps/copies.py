"""The planner for a stacked system: the tree of one member, with its groups holding all."""

from typing import Any

import numpy as np

from ...geometry.layout import Layout
from .sharing import Batches
from .tree import Child, Group, ScatteredChild, WallFaces


def copied(numbers: np.ndarray, apart: Any, copies: int, axis: int = 0) -> np.ndarray:
    """`numbers` for each copy in turn, `apart` higher than in the last. -1 stays."""
    return np.concatenate([numbers + copy * apart * (numbers >= 0) for copy in range(copies)], axis)


class CopiesPlanner:
    """A `Planner` for a `layout` that repeats the leaves of `groups`. `walls` are its own."""

    def __init__(self, groups: list[Group], layout: Layout, walls: WallFaces) -> None:
        leaves = groups[0].exterior
        copies, faces = layout.count // len(leaves), 1 + leaves.max()
        found: dict[Group, Group] = {}
        for group in groups:
            batches = Batches(copied(group.batches.of, group.batches.count, copies))
            if group.children:  # its boxes are in the order of their batches
                batches = Batches(np.sort(batches.of))
            exterior, interface = (
                copied(a, faces, copies) for a in (group.exterior, group.interface)
            )
            own = Group(batches, exterior, interface)
            if group.children:
                own.walls = walls.if_special(walls.numbers(own.interface[batches.first]))
            if group.pool:
                own.pool = [] if group is group.holder else found[group.holder].pool
                own.pool.append(own)
            for child in group.children:
                if isinstance(child, Child):
                    batch = copied(child.batch, child.group.batches.count, copies)
                    own.children.append(Child(found[child.group], batch, child.runs))
                    continue
                counts = np.array([each.batches.count for each in child.groups])[child.which]
                apart = len(child.batch) * child.stride
                sources = copied(child.sources, apart, copies, 1)
                boxes = np.tile(child.which, copies), copied(child.batch, counts, copies)
                own.children.append(ScatteredChild(found[child.group], *boxes, sources))
            found[group] = own
        self.groups = list(found.values())
