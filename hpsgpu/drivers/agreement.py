"""The error of a result on a mesh, from how far it agrees with a coarser one."""

import numpy as np

from ..geometry.meshes import refining
from ..geometry.meshes.mesh import Mesh, forest_of
from ..geometry.meshes.transfer import Transfer
from ..results.solution import Solution

_GAINED = 10  # the least by which an error falls, with halved leaves or a far lower goal


def error_by(coarse: Solution, fine: Solution) -> float:
    """That of the `fine` one, in its worst snapshot, relative to each component's size."""
    forests = [forest_of(each.grid) for each in (coarse, fine) if isinstance(each.grid, Mesh)]
    whole = refining.overlay(forests)
    first, second = (Transfer(forest, whole) for forest in forests)
    axes, worst = tuple(range(-whole.rank, 0)), 0.0
    least = 1e-6 * abs(fine.u).max(axis=(0, *axes), initial=0) + np.finfo(fine.u.dtype).tiny
    for a, b, s, t in zip(coarse.u, fine.u, coarse.t, fine.t, strict=False):
        if s == t:  # after `stop_when`, the last two can differ
            gaps = abs(first(a) - second(b)).max(axes)
            worst = max(worst, float((gaps / (abs(b).max(axes) + least)).max()))
    return worst / _GAINED
