"""The build of the tree, and the two passes of a solve."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from ...backend import Array, to_host
from .buffer import FaceBuffer, Level
from .merges import Merge, WallTerms, merge
from .tree import Group, Tree


def build(tree: Tree, dtn: Operators, walls: WallTerms, stored: np.dtype) -> dict[Group, Merge]:
    """From the leaves to the root, merge the children's DtN operators into their parent's."""
    merges = {}
    for group in tree.groups:
        if group.children:
            children = [dtn.take(child.group) for child in group.children]
            merges[group], parent = merge(tree.layout.backend, group, children, walls, stored)
            dtn.put(group, parent)
            del children, parent
    return merges


def upward(merges: Mapping[Group, Merge], faces: FaceBuffer, levels: Sequence[Level]) -> None:
    """Carry the source's flux to the root, leaving on each interface the jump to cancel."""
    for level in levels:
        jump = faces.fetch_sum(level.shares, out=level.jump)
        if level.flux.size:
            faces.backend.apply(jump, merges[level.group].jump_to_flux, out=level.flux)


def downward(merges: Mapping[Group, Merge], faces: FaceBuffer, levels: Sequence[Level]) -> None:
    """From the root down, find each interface from its jump and the values round its box."""
    for level in reversed(levels):
        known = faces.fetch(level.known)
        faces.backend.apply(known, merges[level.group].to_interface, out=level.interface)


class Operators:
    """DtN operators on their way up. Each is freed once merged, or sent to another rank."""

    def __init__(self, tree: Tree) -> None:
        self._backend, self._ranks = tree.layout.backend, tree.layout.ranks
        self._readers = Counter(child.group for group in tree.groups for child in group.children)
        self._held: dict[Group, Array] = {}

    def put(self, group: Group, operators: Array) -> None:
        """Hand over those of a group."""
        if group.receiver is not None:
            self._ranks.send(to_host(operators), group.receiver)
        elif self._readers[group]:
            self._held[group] = operators

    def take(self, group: Group) -> Array:
        """Those of a group, for one of its parents."""
        if group.sender is not None:
            return self._backend.asarray(self._ranks.receive(group.sender))
        self._readers[group] -= 1
        return self._held[group] if self._readers[group] else self._held.pop(group)
