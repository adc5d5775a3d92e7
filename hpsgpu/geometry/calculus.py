"""Calculus for whole arrays on the grid, on the host."""

import itertools
import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from . import chebyshev, traces
from .base import Geometry
from .domain import Domain
from .limiting import mended
from .metric import metric_of, slopes

_ON_EDGE = 1e-11  # in a leaf's own coordinate


def integrate(domain: Domain, values: np.ndarray, unit: np.ndarray) -> Any:
    """The integral over the last axes, by the rule with the weights `unit` on `p` points."""
    if not domain.is_box:
        positions = np.argwhere(domain.present).T
        weights = _weights(domain, positions, unit) * _volume(domain, positions)
        return np.tensordot(_by_leaf(domain, values, positions), weights, weights.ndim)[()]
    for axis in reversed(range(domain.ndim)):
        weights = np.diff(domain.breaks[axis])[:, None] / 2 * unit
        values = values @ np.bincount(domain.leaf_points(axis).ravel(), weights.ravel())
    return values


def total(domain: Domain, values: np.ndarray) -> Any:
    """The integral from the interior points alone. This is the sum that the scheme conserves."""
    return integrate(domain, values, np.pad(chebyshev.inner_weights(domain.p), 1))


def _by_leaf(domain: Domain, values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """`values` at the nodes of the leaves at `positions`: `(..., leaves, p, ...)`.

    Two leaves that touch only at a corner have different values there, but the grid holds one. So
    each leaf gets its own, by extrapolation.
    """
    nodes, (p, ndim) = domain.nodes(values, positions), (domain.p, domain.ndim)
    if domain.holes is None or ndim == 1:
        return nodes
    corners = traces.sort_points(p, ndim)[2]
    place = 2 * positions[:, :, None] + (1 + (corners == p - 1) - (corners == 0))[:, None]
    is_pinched = _pinched(domain)[tuple(place)]
    if not is_pinched.any():
        return nodes
    flat = nodes.reshape(*nodes.shape[:-ndim], p**ndim)
    matrix = np.vstack([traces.output_corners(p, ndim, sort) for sort in (0, 1)])
    own = flat[..., traces.node_numbers(p, ndim)] @ matrix
    numbers = np.ravel_multi_index(tuple(corners), (p,) * ndim)
    flat[..., numbers] = np.where(is_pinched, own, flat[..., numbers])
    return flat.reshape(nodes.shape)


def _pinched(domain: Domain) -> np.ndarray:
    """Where the leaves that touch a place are not all joined by faces.

    Along each axis, the places are the leaves' edges and middles in turn.
    """
    around, ndim = domain.present, domain.ndim
    for axis, (count, periodic) in enumerate(zip(domain.leaves, domain.periodic, strict=True)):
        touching = (np.arange(2 * count + 1)[:, None] - np.array([1, 0])) // 2
        touching = touching % count if periodic else touching.clip(0, count - 1)
        around = np.moveaxis(around.take(touching, axis), axis + 1, -1)
    around = around.reshape(*around.shape[:ndim], -1)
    # Spread from the first leaf that is present to its neighbours across faces.
    joined = around & (around.cumsum(axis=-1) == 1)
    for axis in [*range(ndim)] * 4:
        joined |= around & joined[..., np.arange(2**ndim) ^ (1 << axis)]
    return np.asarray((joined != around).any(axis=-1))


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
    nodes = _by_leaf(domain, values, positions)
    along = [slopes(domain, positions, nodes, axis) for axis in range(domain.ndim)]
    parts = np.zeros((len(domain.coordinates.directions), *nodes.shape), along[0].dtype)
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


def _summed(domain: Domain, positions: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """On the grid, the sum over the leaves that share a point. A periodic axis's ends are one."""
    sums = np.zeros((*nodes.shape[: -1 - domain.ndim], *domain.shape), nodes.dtype)
    index: Any = (..., *domain.node_index(positions))
    np.add.at(sums, index, nodes)
    for axis in np.flatnonzero(domain.periodic):
        lines = np.moveaxis(sums, axis - domain.ndim, 0)
        lines[0] = lines[-1] = lines[0] + lines[-1]
    return sums


def find(domain: Domain, targets: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """`Domain.find`, with a leaf that is present on a hole's wall; and which are inside one."""
    found, outside = domain.find(targets), np.zeros(targets[0].size, bool)
    if domain.holes is not None:
        choices = _touching(domain, found)
        present = np.array([domain.present[tuple(each[0].astype(int))] for each in choices])
        found = np.take_along_axis(choices, present.argmax(axis=0)[None, None, None], 0)[0]
        outside |= ~present.any(axis=0)
    return found, outside


def interpolate(
    domain: Domain,
    values: np.ndarray,
    targets: Sequence[np.ndarray],
    *,
    is_limited: bool = False,
    may_jump: bool = False,
) -> np.ndarray:
    """`values` at the targets; NaN inside a hole, but not on its wall.

    If they `may_jump` between leaves, each leaf is `mended`.
    """

    def nodes(*which: np.ndarray) -> np.ndarray:
        own = _by_leaf(domain, *which)
        return mended(own, domain.ndim) if may_jump else own

    found, outside = find(domain, targets)
    result = domain.interpolate(values, found, nodes, is_limited=is_limited)
    result[..., outside] = np.nan
    return result.reshape((*result.shape[:-1], *targets[0].shape))


def _touching(domain: Domain, found: np.ndarray) -> np.ndarray:
    """The leaves that touch each `found` target, and its place in them: `(2^d, 2, ndim, targets)`.

    A target that is not on an edge has the same leaf several times.
    """
    choices = []
    for count, periodic, leaf, unit in zip(domain.leaves, domain.periodic, *found, strict=True):
        other = leaf + np.where(np.abs(unit) > 1 - _ON_EDGE, np.sign(unit), 0)
        exists = (other != leaf) & (periodic | ((other >= 0) & (other < count)))
        beyond = np.where(exists, other % count, leaf), np.where(exists, -unit, unit)
        choices.append([(leaf, unit), beyond])
    return np.array(list(itertools.product(*choices))).swapaxes(1, 2)


def delta(domain: Domain, point: Sequence[float]) -> np.ndarray:
    """A unit point mass: the reproducing kernel of the leaves that touch `point`."""
    touching = _touching(domain, domain.find([np.array(c) for c in point]))
    every = dict.fromkeys((tuple(map(int, leaf)), tuple(place)) for leaf, place in touching[..., 0])
    shares = [(leaf, place) for leaf, place in every if domain.present[leaf]]
    if not shares:
        raise ValueError(f"The point {domain.describe_point(point)} lies inside a hole.")

    positions = np.array([leaf for leaf, _ in shares]).T
    unit = chebyshev.quadrature(chebyshev.points(domain.p))
    own = reduce(np.multiply.outer, [unit] * domain.ndim) * _volume(domain, positions)
    kernels = [
        w * reproducing_kernel(domain, w, place) for w, (_, place) in zip(own, shares, strict=True)
    ]
    # Mass over weight is the kernel inside a leaf, and keeps the integral on its edges too.
    present = np.argwhere(domain.present).T
    weights = _summed(domain, present, _weights(domain, present, unit) * _volume(domain, present))
    mass = _summed(domain, positions, np.array(kernels) / len(shares))
    values = np.divide(mass, weights, out=np.zeros_like(mass), where=weights > 0)
    if domain.is_curved:
        # The two quadratures differ slightly here. The interior gives the mass that the scheme
        # takes. The edges, which it drops, then make `integrate` agree.
        values /= total(domain, values)
        edges = np.pad(np.zeros((domain.p - 2,) * domain.ndim), 1, constant_values=1)
        edges = _summed(domain, positions, np.array([edges] * len(shares)))
        values += edges * (1 - integrate(domain, values, unit)) / integrate(domain, edges, unit)
    return values


def reproducing_kernel(domain: Geometry, weights: np.ndarray, place: Sequence[float]) -> np.ndarray:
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
    inner_points = np.array([x[i] for x, i in zip(domain.axes, index, strict=True)])
    tries = min(4, len(index[0]))
    tree = KDTree(np.transpose([c[*index] for c in domain.positions]))
    _, nearest = tree.query(targets.T, [*range(1, tries + 1)])
    size = max(np.ptp(values) for values in domain.positions)
    found = np.zeros((domain.ndim, targets.shape[1]))
    missing = np.ones(targets.shape[1], bool)
    for start in nearest.T:
        if missing.any():
            guess = inner_points[:, start[missing]]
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
        is_outside = (point < low) | (point > high)
        point = np.where(wraps & is_outside, low + (point - low) % (high - low), point)
        point = point.clip(low, high)
    return point, gap
