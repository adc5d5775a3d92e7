"""The build of the tree, and the two passes of a solve."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from itertools import accumulate
from typing import Any

from ...backend import Array, to_host
from ...backend.kernels import Indirect, Sum, Term
from .buffer import Level
from .build import Build
from .merges import Merge, WallTerms, merge
from .precision import Dtypes
from .tree import Group, Tree


def merge_all(
    build: Build, tree: Tree, dtn: Operators, walls: WallTerms, dtypes: Dtypes
) -> dict[Group, Merge]:
    """From the leaves to the root, merge the children's DtN operators into their parent's."""
    merges = {}
    for group in tree.groups:
        if group.children:
            children = [dtn.take(child.group) for child in group.children]
            parent = dtn.room(group, children[0].dtype)
            merges[group] = merge(build, group, children, parent, walls, dtypes)
            dtn.put(group, parent)
            del children, parent
    return merges


def upward(merges: Mapping[Group, Merge], level: Level) -> Indirect:
    """Sum the jump in the flux on each interface, and pass on what it puts on the exterior."""
    flux = Sum([Term(level.jump, matrix=merges[level.group].jump_to_flux[:, None])], level.flux)
    return Indirect((level.sum_shares, flux))


def downward(merges: Mapping[Group, Merge], level: Level) -> Indirect | Sum:
    """Find each interface from its jump and the values round its box. The root has none."""
    is_root = not level.group.exterior.size
    known = level.jump if is_root else level.get_known.out.reshape(*level.jump.shape[:2], -1)
    values = Sum([Term(known, matrix=merges[level.group].to_interface[:, None])], level.interface)
    return values if is_root else Indirect((level.get_known, values), [known])


class Operators:
    """DtN operators on their way up. Each is freed once merged, or sent to another rank."""

    def __init__(self, tree: Tree) -> None:
        self._backend, self._ranks = tree.layout.backend, tree.layout.ranks
        self._readers = Counter(child.group for group in tree.groups for child in group.children)
        self._width = tree.width
        self._held: dict[Group, Array] = {}

    def room(self, group: Group, dtype: Any) -> Array:
        """Where those of a group are to be written."""
        size, pool = group.exterior.shape[1] * self._width, group.pool or [group]
        if len(pool) == 1:
            return self._backend.empty((group.batches.count, size, size), dtype)
        ends = [self._width**2 * n for n in accumulate((each.pairs for each in pool), initial=0)]
        if group is pool[0]:
            self._held[group] = self._backend.empty((ends[-1],), dtype)
        start, stop = ends[pool.index(group) :][:2]
        return self._held[pool[0]][start:stop].reshape(group.batches.count, size, size)

    def put(self, group: Group, operators: Array) -> None:
        """Hand over those of a group."""
        if group.receiver is not None:
            self._ranks.send(to_host(operators), group.receiver)
        elif self._readers[group] and len(group.pool) < 2:
            self._held[group] = operators

    def take(self, group: Group) -> Array:
        """Those of a group, for one of its parents."""
        if group.sender is not None:
            return self._backend.asarray(self._ranks.receive(group.sender))
        self._readers[group] -= 1
        return self._held[group] if self._readers[group] else self._held.pop(group)
