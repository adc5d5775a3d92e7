"""Calculus for whole arrays on the grid, on the host."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from . import chebyshev
from .domain import Domain
from .metric import at_points, leaf_boxes, metric_of, slopes

_ON_EDGE = 1e-11  # in a leaf's own coordinate


def integrate(domain: Domain, values: np.ndarray) -> Any:
    """The integral over the last axes."""
    unit = chebyshev.quadrature(chebyshev.points(domain.p))
    if not domain.is_box:
        positions = np.argwhere(domain.present).T
        boxes = at_points(values, leaf_boxes(domain, positions))
        weights = _weights(domain, positions, unit) * _volume(domain, positions)
        return np.tensordot(boxes, weights, weights.ndim)[()]
    for axis in reversed(range(domain.ndim)):
        weights = np.diff(domain.breaks[axis])[:, None] / 2 * unit
        values = values @ np.bincount(domain.leaf_points(axis).ravel(), weights.ravel())
    return values


def _weights(domain: Domain, positions: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """The tensor product of the weights `unit` on each leaf, per unit of the coordinates."""
    halves = [np.diff(edges)[i] / 2 for edges, i in zip(domain.breaks, positions, strict=True)]
    return np.multiply.outer(math.prod(halves), reduce(np.multiply.outer, [unit] * domain.ndim))


def _volume(domain: Domain, positions: np.ndarray) -> np.ndarray:
    return metric_of(domain, positions).volume.reshape(-1, *(domain.p,) * domain.ndim)


def gradient(domain: Domain, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """Its physical components; where leaves meet, their mean."""
    if domain.is_box:
        return tuple(_derivative(domain, values, axis) for axis in range(domain.ndim))
    positions = np.argwhere(domain.present).T
    boxes = at_points(values, leaf_boxes(domain, positions))
    along = [slopes(domain, positions, boxes, axis) for axis in range(domain.ndim)]
    parts = np.zeros((len(domain.coordinates.directions), *boxes.shape), along[0].dtype)
    for (direction, axis), factor in metric_of(domain, positions).gradient.items():
        parts[direction] += factor.reshape(-1, *(domain.p,) * domain.ndim) * along[axis]
    for side in sorted(domain.collapsed):  # the limit along each line that ends there
        axis, end = divmod(side, 2)
        lines = np.moveaxis(parts, (-1 - domain.ndim, axis - domain.ndim), (0, -1))
        there = positions[axis] == end * (domain.leaves[axis] - 1)
        lines[there, ..., -end] = lines[there, ..., 1:-1] @ chebyshev.extrapolation(domain.p)[end]
    with np.errstate(invalid="ignore"):  # 0 / 0 marks the holes
        return tuple(_summed(domain, positions, parts) / _summed(domain, positions, np.ones(1)))


def _derivative(domain: Domain, values: np.ndarray, axis: int) -> np.ndarray:
    lines = np.moveaxis(values, axis - domain.ndim, -1)
    found = lines[..., domain.leaf_points(axis)] @ chebyshev.derivatives(domain.p)[0].T
    found *= 2 / np.diff(domain.breaks[axis])[:, None]
    first, last = found[..., 0], found[..., -1]
    first[..., 1:] = (first[..., 1:] + last[..., :-1]) / 2
    if domain.periodic[axis]:
        first[..., 0] = last[..., -1] = (first[..., 0] + last[..., -1]) / 2
    inner = found[..., :-1].reshape(*lines.shape[:-1], domain.shape[axis] - 1)
    return np.moveaxis(np.concatenate([inner, last[..., -1:]], axis=-1), -1, axis - domain.ndim)


def _summed(domain: Domain, positions: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """On the grid, the sum over the leaves that share a point. A periodic axis's ends are one."""
    total = np.zeros((*boxes.shape[: -1 - domain.ndim], *domain.shape), boxes.dtype)
    index: tuple[Any, ...] = (..., *leaf_boxes(domain, positions))
    np.add.at(total, index, boxes)
    for axis in np.flatnonzero(domain.periodic):
        lines = np.moveaxis(total, axis - domain.ndim, 0)
        lines[0] = lines[-1] = lines[0] + lines[-1]
    return total


def interpolate(domain: Domain, values: np.ndarray, targets: Sequence[np.ndarray]) -> np.ndarray:
    """`values` at the targets; NaN inside a hole, but not on its wall."""
    if domain.holes is None:
        return domain.interpolate(values, targets)
    found = domain.interpolate(np.where(domain.inside, values, 0), targets)
    choices = [_touching(domain, axis, c) for axis, c in enumerate(targets)]
    touched = [domain.present[leaf] for leaf in itertools.product(*choices)]
    return np.where(np.any(touched, axis=0), found, np.nan)


def _touching(domain: Domain, axis: int, targets: np.ndarray) -> list[np.ndarray]:
    """Along `axis`, the leaf that holds each target, and the other one if it is on an edge."""
    leaf, unit = domain.leaf_at(axis, targets)
    other = leaf + np.where(np.abs(unit) > 1 - _ON_EDGE, np.sign(unit), 0).astype(int)
    count = domain.leaves[axis]
    return [leaf, other % count if domain.periodic[axis] else other.clip(0, count - 1)]


def delta(domain: Domain, point: Sequence[float]) -> np.ndarray:
    """A unit point mass: the reproducing kernel of the leaves that touch `point`."""
    choices = []
    for axis, c in enumerate(point):
        target = np.array([c])
        (leaf,), (unit,) = domain.leaf_at(axis, target)
        other = int(_touching(domain, axis, target)[1][0])
        wraps = domain.periodic[axis] and abs(unit) > 1 - _ON_EDGE
        choices.append([(int(leaf), unit)] + [(other, -unit)] * bool(other != leaf or wraps))
    shares = [c for c in itertools.product(*choices) if domain.present[tuple(i for i, _ in c)]]
    if not shares:
        raise ValueError(f"The point {domain.describe_point(point)} lies inside a hole.")

    positions = np.array([[leaf for leaf, _ in share] for share in shares]).T
    unit_weights = chebyshev.quadrature(chebyshev.points(domain.p))
    own = reduce(np.multiply.outer, [unit_weights] * domain.ndim) * _volume(domain, positions)
    masses = np.array(
        [
            weights * _kernel(domain, weights, [unit for _, unit in share]) / len(shares)
            for weights, share in zip(own, shares, strict=True)
        ]
    )
    # Mass over weight is the kernel inside a leaf, and keeps the integral 1 on its edges too.
    every = np.argwhere(domain.present).T
    weights = _summed(domain, every, _weights(domain, every, unit_weights) * _volume(domain, every))
    mass = _summed(domain, positions, masses)
    return np.divide(mass, weights, out=np.zeros_like(mass), where=weights > 0)


def _kernel(domain: Domain, weights: np.ndarray, place: Sequence[float]) -> np.ndarray:
    """The polynomial on a leaf whose integral against any other is that one's value at `place`.

    Its degree `p - 5` leaves room for the two integrations that diffusion makes of it.
    """
    degree = max(0, domain.p - 5)
    basis = np.polynomial.legendre.legvander(chebyshev.points(domain.p), degree)
    values = [np.polynomial.legendre.legvander(unit, degree)[0] for unit in place]
    if not domain.is_curved:
        lines = [basis @ (at * (np.arange(degree + 1) + 0.5)) for at in values]
        return np.asarray(reduce(np.multiply.outer, lines))
    basis = reduce(np.kron, [basis] * domain.ndim)
    gram = basis.T @ (weights.reshape(-1, 1) * basis)
    return np.asarray(basis @ np.linalg.solve(gram, reduce(np.kron, values))).reshape(weights.shape)


def locate(domain: Domain, position: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The coordinates along the axes of Cartesian points."""
    if domain.positions is not None:
        return _invert_mapping(domain, np.array(position))
    point = domain.coordinates.from_cartesian(position)
    turning = domain.coordinates.turning
    if turning is not None:
        start = domain.breaks[turning][0] - 1e-13
        point[turning] = start + (point[turning] - start) % (2 * np.pi)
    for axis, targets in enumerate(point):
        domain.leaf_at(axis, np.asarray(targets))  # refuses what lies outside
    return point


def _invert_mapping(domain: Domain, position: np.ndarray) -> list[np.ndarray]:
    """Newton's method from the nearest interior points, where the Jacobian is regular."""
    from scipy.spatial import KDTree

    assert domain.positions is not None
    targets = position.reshape(len(position), -1)
    inner = [np.flatnonzero(np.arange(n) % (domain.p - 1)) for n in domain.shape]
    index = [i.ravel() for i in np.meshgrid(*inner, indexing="ij")]
    tries = min(4, len(index[0]))
    nearest = KDTree(at_points(domain.positions, index).T).query(targets.T, [*range(1, tries + 1)])[
        1
    ]
    size = max(np.ptp(values) for values in domain.positions)
    found = np.zeros((domain.ndim, targets.shape[1]))
    missing = np.ones(targets.shape[1], bool)
    for start in nearest.T:
        if missing.any():
            guess = np.array(
                [x[i[start[missing]]] for x, i in zip(domain.axes, index, strict=True)]
            )
            found[:, missing], gap = _newton(domain, guess, targets[:, missing], size)
            missing[missing] = ~(gap < 1e-6 * size)
    if missing.any():
        where = ", ".join(f"{c:g}" for c in targets[:, missing.argmax()])
        raise ValueError(f"The point ({where}) is outside the grid.")
    return list(found.reshape(domain.ndim, *position.shape[1:]))


def _newton(
    domain: Domain, point: np.ndarray, targets: np.ndarray, size: float
) -> tuple[np.ndarray, np.ndarray]:
    low, high = (np.array([[edges[end]] for edges in domain.breaks]) for end in (0, -1))
    wraps, steps = np.array(domain.periodic)[:, None], np.eye(domain.ndim)[:, :, None]

    def at(where: np.ndarray) -> np.ndarray:
        return np.array(domain.cartesian(list(where)))

    for _ in range(40):
        here = at(point)
        gap = np.linalg.norm(targets - here, axis=0)
        if gap.max() < 1e-14 * size:
            break
        inward = 1e-7 * (high - low) * np.where(point > (low + high) / 2, -1, 1)
        columns = [(at(point + step * inward) - here) / inward[a] for a, step in enumerate(steps)]
        inverse = np.linalg.pinv(np.transpose(columns))
        point = point + np.einsum("kac,ck->ak", inverse, targets - here)
        point = np.where(
            wraps & ((point < low) | (point > high)), low + (point - low) % (high - low), point
        )
        point = point.clip(low, high)
    return point, gap
