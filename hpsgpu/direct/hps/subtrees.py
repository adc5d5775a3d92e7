"""Subtrees that threads work through side by side.

Where boxes share their operator, the product of one level is too short to be worth handing over to
threads. So each thread takes all the lower levels of one part of the domain.
"""

from dataclasses import dataclass

import numpy as np

from .tree import Group, Tree

# On the faces of a subtree, for its products to take longer than the Python between them.
_LEAST_POINTS = 50_000


@dataclass(frozen=True, eq=False)
class Portion:
    """The boxes of a group that lie in one subtree; above the subtrees, all of them."""

    group: Group
    exterior: np.ndarray
    interface: np.ndarray
    subtree: int | None = None


def portions(tree: Tree, threads: int, columns: int) -> list[Portion]:
    """The leaves, then the subtrees, and then the top; children come before their parents."""
    worthwhile = min(threads, columns * tree.layout.faces.size * tree.width // _LEAST_POINTS)
    depth = max(1, worthwhile).bit_length() - 1
    leaves, *top = (Portion(group, group.exterior, group.interface) for group in tree.groups)
    found = [leaves]
    while depth and top and top[0].group.batches.count == 1:
        group, subtrees = top[0].group, tree.subtrees(top[0].group, depth)
        if subtrees is None:
            break
        for number in map(int, np.unique(subtrees)):
            own = subtrees == number
            found.append(Portion(group, group.exterior[own], group.interface[own], number))
        del top[0]
    return found + top
