"""What the points miss of a term in `u`, such as `maximum(u - c, 0)`.

A kink in a term hardly shows in the solution, which is smoother by two derivatives. And if it lies
between the last point and the edge of a leaf, it does not show at all.
"""

import contextlib
from functools import partial, reduce

import numpy as np

from ..backend import Array, to_host
from ..geometry import chebyshev
from ..model.field import Field
from ..model.sampling import Sampler
from .equation import Equation

_FINER = 3  # times as many points along one axis


def missed_supply(equation: Equation, t: float, interior: Array) -> np.ndarray:
    """The terms' mean in each leaf by a finer rule, less that on the points: `(..., leaves, 1)`."""
    layout, missed = equation.layout, np.zeros((*equation.shape[:-1], 1), equation.dtype)
    backend, xp, ranks = layout.backend, layout.backend.xp, layout.ranks
    least = None
    if equation.dtype.kind != "c":  # a dip below 0 between the points could meet a pole
        least = -equation.largest(xp.minimum(interior, 0))
        least = xp.where(least > -1e-2 * equation.largest(interior), least, -np.inf)
    # Terms that cancel are all rounding. A nudge to the components shows how much that is.
    nudges = 1 + np.finfo(equation.real).eps ** 0.8 * (-0.7) ** np.arange(len(interior))
    nudged = interior * backend.asarray(nudges.reshape(-1, 1, 1, 1), equation.real)
    own = np.full(layout.ndim, layout.p)
    rules = own * (1 + (_FINER - 1) * np.eye(layout.ndim, dtype=int))
    for term in equation.terms:
        if term.directions or "integral" in term.field.names:
            continue
        mean, gap, noise = partial(_mean, equation, term.field, t, least), 0 * missed, 0 * missed
        with contextlib.suppress(Exception):  # it may be made for the shape of the grid alone
            coarse = mean(interior, own)
            noise = mean(nudged, own) - coarse
            gap = np.sum([mean(interior, rule) - coarse for rule in rules], axis=0)
        gap, noise = (np.where(np.isfinite(each), each, 0) for each in (gap, noise))
        missed += gap * (abs(gap) > 10 * ranks.maximum(abs(noise).max(axis=2, keepdims=True)))
    return missed


def _mean(
    equation: Equation, field: Field, t: float, least: Array, interior: Array, rule: np.ndarray
) -> np.ndarray:
    """That of a term in each leaf, by the inner ones of so many Chebyshev points an axis."""
    layout, backend, count = equation.layout, equation.backend, equation.statement.count
    inner, *lines = (chebyshev.points(p)[1:-1] for p in (layout.p, *rule.tolist()))
    u = interior.reshape(-1, *(len(inner),) * layout.ndim).copy()
    for axis, line in enumerate(lines, start=1):
        if len(line) > len(inner):
            matrix = backend.asarray(chebyshev.interpolation(inner, line).T, u.dtype)
            out = backend.empty((*u.shape[:axis], len(line), *u.shape[axis + 1 :]), u.dtype)
            u = backend.along(matrix, u, axis - u.ndim, out)
    u = u.reshape(*equation.shape[:2], *layout.leaf_shape, -1)
    if least is not None:
        u = backend.xp.maximum(u, least.reshape(*u.shape[:2], *(1,) * (u.ndim - 2)))
    places = np.reshape(np.meshgrid(*lines, indexing="ij"), (layout.ndim, -1))
    sites = layout.sites_inside(places)
    sampler = Sampler(
        field, sites, backend, equation.real, count, dynamic=True, evaluate=lambda *_: [0.0]
    )
    entries = sampler(equation.inside(t), {"u": u if count else u[0]})
    weights = reduce(np.kron, map(chebyshev.inner_weights, rule.tolist())) / 2**layout.ndim
    means = [np.broadcast_to(to_host(entry), u.shape[1:]) @ weights for entry in entries]
    return np.reshape(means, (*equation.shape[:-1], 1))
