"""Values that users put on leaf edges, where they are dropped."""

from collections.abc import Sequence

import numpy as np

from ..backend import on_device
from ..errors import ResolutionWarning, warn
from ..geometry import chebyshev
from ..geometry.domain import Domain
from ..geometry.layout import Layout
from ..model.field import Field

_MISFIT = 1e-2  # of the largest value


def warn_of_dropped_values(field: Field, layout: Layout, held: Sequence[bool]) -> None:
    """Warn if an array has values on leaf edges that do not continue the points beside them.

    `held` tells for each side whether a condition overrules the values there.
    """
    domain = layout.domain
    if not isinstance(domain, Domain):  # on a mesh, each leaf has edges of its own
        return
    for part in field.parts:
        warn_of_dropped_values(part, layout, held)
    array = field.array
    if array is None or array.shape[-domain.ndim :] != domain.shape or field.is_point_mass:
        return
    if on_device(array) or not array.size or layout.ranks.rank:
        return
    size, ends = np.abs(array).max(), chebyshev.extrapolation(domain.p)
    last = chebyshev.to_coefficients(chebyshev.points(domain.p)[1:-1])[-2:]
    for axis in range(domain.ndim):
        lines = np.moveaxis(array, axis - domain.ndim, -1)
        inner = lines[..., :-1].reshape(*lines.shape[:-1], -1, domain.p - 1)[..., 1:]
        found = inner @ np.vstack([ends, last]).T
        doubt = 10 * domain.p * np.abs(found[..., 2:]).max(axis=-1)
        below, doubt_below = (_beside(v, domain.periodic[axis], 0) for v in (found[..., 1], doubt))
        above, doubt_above = (_beside(v, domain.periodic[axis], 1) for v in (found[..., 0], doubt))
        if not domain.periodic[axis]:
            below[..., 0], above[..., -1] = above[..., 0], below[..., -1]
        edge = lines[..., :: domain.p - 1]
        # At a jump, anything between the two sides is a fair value.
        detour = (np.abs(edge - below) + np.abs(edge - above) - np.abs(above - below)) / 2
        lost = detour > _MISFIT * size + doubt_below + doubt_above
        lost = np.moveaxis(lost, -1, axis - domain.ndim)
        for side in np.flatnonzero(held):
            np.moveaxis(lost, side // 2 - domain.ndim, 0)[-(side % 2)] = False
        if domain.holes is not None:
            edges = np.arange(0, domain.shape[axis], domain.p - 1)
            lost &= _off_holes(domain.inside).take(edges, axis)
        if lost.any():
            index = np.argwhere(lost)[0][-domain.ndim :]
            index[axis] *= domain.p - 1
            point = [float(x[i]) for x, i in zip(domain.axes, index, strict=True)]
            warn(
                f"{field.role} has a value on a leaf edge, at {domain.describe_point(point)}, that "
                "does not continue those beside it. Values on edges are dropped, as they follow "
                "from the rest. For a point mass use grid.delta; for a wall, a boundary condition.",
                ResolutionWarning,
            )
            return


def _beside(by_leaf: np.ndarray, periodic: bool, end: int) -> np.ndarray:
    """Per edge, the value of the leaf below it (`end` 0) or above it."""
    width = [(0, 0)] * (by_leaf.ndim - 1) + [(1 - end, end)]
    return np.pad(by_leaf, width, "wrap" if periodic else "constant")


def _off_holes(inside: np.ndarray) -> np.ndarray:
    """The points that are not on a hole's wall either."""
    from scipy.ndimage import binary_erosion

    return np.asarray(binary_erosion(inside, np.ones((3,) * inside.ndim), border_value=1))
