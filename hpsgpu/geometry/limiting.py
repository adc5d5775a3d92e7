"""A leaf's polynomial between its points, kept from swinging where the leaf holds a front.

In such a leaf it stays between the values at the points round each place. In any other, it only
keeps a sign that all of the leaf's values have. `nodes` are host arrays `(..., p, ...)`.
"""

from functools import reduce
from typing import Any

import numpy as np

from . import chebyshev

ROUGH = 1e-3  # the tail of a leaf with a front, as a share of its range


def at_places(nodes: np.ndarray, unit: np.ndarray, *, is_limited: bool = False) -> np.ndarray:
    """Each leaf of `nodes (..., leaves, p, ...)` at its own place among `unit (ndim, leaves)`."""
    line, found = chebyshev.points(nodes.shape[-1]), nodes
    for axis in reversed(range(len(unit))):
        weights = chebyshev.interpolation(line, unit[axis])
        found = (found * np.expand_dims(weights, tuple(range(1, axis + 1)))).sum(-1)
    if not is_limited:
        return found
    index: Any = (..., np.arange(unit.shape[1]), *cells(line, unit))
    low, high = (each[index] for each in limits(nodes, len(unit)))
    return np.asarray(found.clip(low, high))


def cells(line: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """For each place, the number of the point below it."""
    return np.asarray(line[1:-1].searchsorted(unit))


def limits(nodes: np.ndarray, ndim: int) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value between neighbouring points, `(..., p - 1, ...)`."""
    axes, low, high = tuple(range(-ndim, 0)), nodes, nodes
    for axis in axes:
        low, high = (
            choose(np.delete(each, 0, axis), np.delete(each, -1, axis))
            for choose, each in ((np.minimum, low), (np.maximum, high))
        )
    last = chebyshev.last_coefficients(chebyshev.points(nodes.shape[-1]))[2:]
    tails = (abs(chebyshev.along(last, nodes, axis)).max(axes, keepdims=True) for axis in axes)
    least, greatest = nodes.min(axes, keepdims=True), nodes.max(axes, keepdims=True)
    is_rough, room = reduce(np.maximum, tails) > ROUGH * (greatest - least), greatest - least
    least = np.where(least >= 0, np.maximum(least - room, 0), least - room)
    greatest = np.where(greatest <= 0, np.minimum(greatest + room, 0), greatest + room)
    return np.where(is_rough, low, least), np.where(is_rough, high, greatest)


def linear(nodes: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Like `chebyshev.interpolation`, but along straight lines between neighbours."""
    return np.transpose([np.interp(targets, nodes, unit) for unit in np.eye(len(nodes))])


def mended(values: np.ndarray, ndim: int) -> np.ndarray:
    """A value on an edge that does not continue its leaf is the neighbour's, and is replaced."""
    p, values = values.shape[-1], np.array(values, np.result_type(values, float))
    last = chebyshev.last_coefficients(chebyshev.points(p)[1:-1])[2:].T
    for axis in range(-ndim, 0):
        lines = np.moveaxis(values, axis, -1)
        change, level = lines[..., 1:-1] - lines[..., 1:2], lines[..., 1:2]
        ends, given = level + change @ chebyshev.extrapolation(p).T, lines[..., :: p - 1]
        slack = 10 * p * abs(change @ last).max(axis=-1, keepdims=True)
        given[...] = np.where(abs(given - ends) > slack, ends, given)
    return values
