"""How the axes of a curved grid lie in space, at the points of its leaves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from . import chebyshev
from .domain import Domain


@dataclass(frozen=True)
class Metric:
    """Arrays `(leaves, points)`. Where a side collapses, all are 0.

    Attributes:
        volume: The volume per unit of the coordinates, `|J|`.
        gradient: By `(direction, axis)`, the factor of the derivative along that axis in that
            component of the gradient. Factors that vanish are left out.
    """

    volume: np.ndarray
    gradient: dict[tuple[int, int], np.ndarray]

    def at(self, points: np.ndarray) -> Metric:
        """The same at some of the points of each leaf."""
        gradient = {key: values[:, points] for key, values in self.gradient.items()}
        return Metric(self.volume[:, points], gradient)

    def area(self, axis: int) -> np.ndarray:
        """The area of a face across `axis`, per unit of the other coordinates."""
        squares = sum(v**2 for (_, a), v in self.gradient.items() if a == axis)
        return np.asarray(self.volume * np.sqrt(squares))


def slopes(domain: Domain, positions: np.ndarray, nodes: np.ndarray, axis: int) -> np.ndarray:
    """The derivative along `axis` of `nodes (..., leaves, p, ...)`."""
    scale = 2 / np.diff(domain.breaks[axis])[positions[axis]]
    # Differences keep the digits of a small leaf far from the origin.
    change = nodes - nodes.take([domain.p // 2], axis - domain.ndim)
    first = chebyshev.along(chebyshev.derivatives(domain.p)[0], change, axis - domain.ndim)
    return np.asarray(first * scale.reshape(-1, *(1,) * domain.ndim))


def jacobian(domain: Domain, positions: np.ndarray) -> np.ndarray:
    """That of a mapping, by spectral differentiation: `(leaves, p^d, directions, axes)`."""
    assert domain.positions is not None
    nodes = domain.nodes(domain.positions, positions)
    columns = [slopes(domain, positions, nodes, axis) for axis in range(domain.ndim)]
    matrices = np.moveaxis(np.stack(columns, axis=-1), 0, -2)
    return matrices.reshape(len(matrices), -1, *matrices.shape[-2:])


def metric_of(domain: Domain, positions: np.ndarray) -> Metric:
    """The metric on the leaves at `positions (ndim, leaves)`, their `p^d` points in C order."""
    index = [i.reshape(len(i), -1) for i in np.broadcast_arrays(*domain.node_index(positions))]
    regular = np.ones(index[0].shape, bool)
    for side in domain.collapsed:
        axis, end = divmod(side, 2)
        regular &= index[axis] != end * (domain.shape[axis] - 1)

    if domain.positions is not None:
        return mapped_metric(jacobian(domain, positions), regular)
    if not domain.is_curved:
        return Metric(1.0 * regular, {(a, a): 1.0 * regular for a in range(domain.ndim)})
    point = [axis[i] for axis, i in zip(domain.axes, index, strict=True)]
    lengths, volume = domain.coordinates.scales(point)
    gradient = {(a, a): regular / np.where(regular, h, 1) for a, h in enumerate(lengths)}
    return Metric(volume * regular, gradient)


def mapped_metric(matrices: np.ndarray, regular: np.ndarray) -> Metric:
    """From Jacobians `(leaves, points, directions, axes)`, and where no side collapses."""
    directions, ndim = matrices.shape[-2:]
    gram = matrices.mT @ matrices
    squared = np.linalg.det(gram)
    regular = regular & (squared > 1e-24 * squared.max(axis=1, keepdims=True))  # a flat corner
    gram[~regular] = np.eye(ndim)
    factors = matrices @ np.linalg.inv(gram) * regular[..., None, None]
    gradient = {
        (c, a): np.ascontiguousarray(factors[..., c, a])
        for c in range(directions)
        for a in range(ndim)
        if np.abs(factors[..., c, a]).max() > 1e-13 * np.abs(factors[..., a]).max()
    }
    return Metric(np.sqrt(np.abs(squared)) * regular, gradient)
