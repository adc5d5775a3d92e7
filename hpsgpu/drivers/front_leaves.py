"""How narrow `refine` makes the leaves of a sharp front.

The error there falls only in proportion to their width, and at a jump not at all, while the front
must cross every cell. So no cell gets narrower than a share of the front's *depth*, the furthest
that it has been from the walls.
"""

from typing import NamedTuple

import numpy as np

from ..geometry.layout import Layout
from ..geometry.meshes import following
from ..geometry.meshes.forest import Forest
from ..stepping.accuracy import Accuracy

_CELLS = {1: 10_000, 2: 150, 3: 30}  # across the depth at most, by dimension
_OF_GOAL = 1  # or a cell is so many times the goal wide, as a share of the depth
_REACH = {1: 4, 2: 1.2, 3: 1}  # of a halo, in leaves
_AIM = 0.8  # of the goal
_SHARP = 0.1  # of the largest error: a leaf with less holds no front that needs a halo
_ECHO = 1e-3  # the most that a front which cannot be refined excuses in the other leaves


class Wishes(NamedTuple):
    """For the next mesh.

    Attributes:
        shares: `(leaves, axes)`: how many times too wide the leaves of a front are.
        goal: For the error in the spectral leaves, which feel that of the front.
    """

    shares: np.ndarray
    goal: float
    halos: following.Halos | None


class FrontLeaves:
    """For one run.

    Attributes:
        is_limited: Whether the latest front could not get the leaves that its error asks for.
    """

    def __init__(self) -> None:
        self._depth, self.is_limited = 0.0, False

    def wishes(self, forest: Forest, layout: Layout, front: Accuracy, goal: float) -> Wishes:
        """Those after a step with this accuracy. The `goal` is raised where errors will fade."""
        errors, widths = front.in_space, following.widths(forest)
        worst = errors.max(axis=1) * front.fronts.any(axis=0)
        is_sharp = worst > _SHARP * worst.max()
        self._depth = max(self._depth, _depth(forest, layout, is_sharp))
        least = self._depth * (forest.p - 2) * max(_OF_GOAL * goal, 1 / _CELLS[forest.ndim])
        shares = np.minimum(errors / goal, widths / (2 * least + 1e-300))
        self.is_limited = bool(((errors > goal) & (shares <= 1)).any())
        is_sharp |= (shares > 1).any(axis=1)
        # A leaf is halved until it is below what is wanted, and that is at most three times.
        wanted = np.maximum(_AIM * goal / (errors + 1e-300), 2 * least / widths).clip(1 / 7.9, 1e3)
        halos = following.Halos(forest.boxes[is_sharp], wanted[is_sharp], _REACH[forest.ndim])
        others = max(goal, min(errors.max(where=shares <= 1, initial=0), _ECHO))
        return Wishes(shares, others, halos if is_sharp.any() else None)


def _depth(forest: Forest, layout: Layout, leaves: np.ndarray) -> float:
    """The most that the middle of one of these is from the nearest face of a wall."""
    if not leaves.any():
        return 0
    leaf, side = (layout.walls >= 0).nonzero()
    if not leaf.size:
        return float(np.ptp(forest.extent, axis=0).max()) / 4
    middles = np.zeros((forest.ndim, len(leaf), 3))
    middles[...] = [-1, 0, 1]
    middles[side // 2, np.arange(len(leaf))] = (2 * (side % 2) - 1)[:, None]
    faces = np.array(layout.coordinates(middles, leaf))
    low, high = faces.min(axis=2)[:, None], faces.max(axis=2)[:, None]
    places = layout.bounds[:, :, leaves].mean(axis=0)[..., None]
    return float(np.linalg.norm(places - places.clip(low, high), axis=0).min(axis=1).max())
