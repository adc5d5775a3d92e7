"""Calculus for whole arrays on a mesh, on the host."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import chebyshev
from ..calculus import reproducing_kernel
from .forest import Forest


def weights(forest: Forest, unit: np.ndarray, leaves: Any = slice(None)) -> np.ndarray:
    """The quadrature on these leaves, by the rule with the weights `unit` on `p` points."""
    volume = forest.metric(leaves).volume / forest.scales[leaves].prod(axis=1, keepdims=True)
    return np.reshape(volume * forest.cube(unit).prod(axis=0), (-1, *forest.shape[1:]))


def integrate(forest: Forest, values: np.ndarray, unit: np.ndarray) -> Any:
    """The integral over the last axes, by that rule."""
    return np.tensordot(values, weights(forest, unit), forest.rank)[()]


def gradient(forest: Forest, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """Its physical components, as each leaf has them."""
    along = [forest.slopes(values, axis) for axis in range(forest.ndim)]
    parts = np.zeros((len(forest.coordinates.directions), *values.shape), along[0].dtype)
    for (direction, axis), factor in forest.metric().gradient.items():
        by_node = np.broadcast_to(factor, (len(factor), forest.p**forest.ndim))
        parts[direction] += by_node.reshape(forest.shape) * along[axis]
    is_collapsed = np.isin(forest.side_walls, list(forest.walls.collapsed))
    for side in np.flatnonzero(is_collapsed.any(axis=0)):  # the limit along each line
        (axis, end), there = divmod(int(side), 2), is_collapsed[:, side]
        lines = np.moveaxis(parts, (-forest.rank, axis - forest.ndim), (0, -1))
        lines[there, ..., -end] = lines[there, ..., 1:-1] @ chebyshev.extrapolation(forest.p)[end]
    return tuple(parts)


def delta(forest: Forest, point: Sequence[float]) -> np.ndarray:
    """A unit point mass: the reproducing kernels of the leaves that touch `point` share it."""
    _, leaves, places = forest.find([np.array(c) for c in point])
    if not leaves.size:
        raise ValueError(f"The point {forest.describe_point(point)} lies in no leaf of the mesh.")
    outer = weights(forest, chebyshev.quadrature(chebyshev.points(forest.p)), leaves)
    inner = weights(forest, np.pad(chebyshev.inner_weights(forest.p), 1), leaves)
    values, edges = np.zeros(forest.shape), np.pad(np.ones((forest.p - 2,) * forest.ndim), 1) == 0
    for leaf, place, every, own in zip(leaves, places.T, outer, inner, strict=True):
        # The two quadratures differ slightly. The interior gives the mass that the scheme takes.
        # The edges, which it drops, then make `integrate` agree.
        kernel = reproducing_kernel(forest, every, place)
        kernel /= np.vdot(own, kernel)
        values[leaf] = kernel + edges * (1 - np.vdot(every, kernel)) / np.vdot(every, edges)
    return values / len(leaves)
