"""The dense matrices of leaves. Unknowns go component by component; on faces, within each side."""

from functools import lru_cache

import numpy as np

from ...backend import Array, run
from ...backend.kernels import Chain, Kernel, Sum, copy
from ...discrete.collocation import Collocation
from ...discrete.derivatives import Derivatives, as_products
from ...discrete.fluxform import Dealiased, Factors
from ...geometry import chebyshev, traces


def leaf_matrices(equations: Collocation, leaves: np.ndarray, scale: float, shift: float) -> Array:
    """`scale * L + shift * mass` on `leaves`: `(leaves, interior + faces, interior)`.

    What acts along single grid lines is sparse, so only its entries are touched. The rest is dense,
    and comes from applying it to every unit vector.
    """
    layout, backend, c = equations.layout, equations.backend, equations.system.components
    p, m = layout.p, layout.interior_size
    matrix = backend.zeros((len(leaves), c * (m + layout.faces_size), c * m), equations.dtype)
    flat, every = matrix.reshape(len(leaves), -1), np.arange(m)
    first, second = chebyshev.derivatives(p)
    conservative = chebyshev.conservative_derivative(p)[1:-1]

    def add(i: int, j: int, sources: np.ndarray, targets: np.ndarray, entries: Array) -> None:
        places = _unknowns(equations, j)[sources] * (c * m) + i * m + targets
        flat[:, backend.asarray(places.ravel())] += entries.reshape(len(entries), -1)

    def at(factor: Array, points: np.ndarray) -> Array:
        own = equations.of(factor, leaves)
        if own.shape[1] == 1:
            return own.reshape(-1, *(1,) * points.ndim)
        return backend.take(own, backend.asarray(points), 1)

    def upload(values: np.ndarray) -> Array:
        return backend.asarray(values, equations.dtype)

    dense: dict[tuple[int, int], Factors] = {}
    dealiased = {(i, i) for i, _ in equations.dealiased}
    for part in equations.system.factors:
        kind, i, j, axes = part
        if kind == "trace":
            continue
        if len(set(axes)) > 1 or (i, j) in dealiased:
            factor = equations.of(equations.at_nodes[part], leaves)
            dense.setdefault((i, j), {})[part._replace(equation=0, component=0)] = factor
        elif not axes:
            diagonal = at(equations.terms[i, j, axes], every) * upload(np.full(m, scale))
            add(i, j, every, every, diagonal)
        else:
            lines = _lines(p, layout.ndim, axes[0])
            sources, targets = lines[:, :, None], lines[:, None, 1:-1]
            if kind == "term":
                along = (conservative if len(axes) == 1 else second[1:-1]).T
                entries = upload(scale * np.broadcast_to(along, (len(lines), *along.shape)))
                entries = at(equations.terms[i, j, axes], targets) * entries
            else:  # from the factor on a line to the entries (source, target) of that line
                inner = first if len(axes) == 2 else np.eye(p)
                spread = np.einsum("qs,tq->qst", inner, conservative)
                factor = at(equations.fluxes[i, j, axes], lines)
                entries = backend.times(factor, upload(scale * spread.reshape(p, -1)))
            add(i, j, sources, targets, entries)
    for (i, j), factors in dense.items():
        sides = equations.dealiased.items()
        own = {(0, s): equations.of(f, leaves) for (k, s), f in sides if k == i == j}
        rows = _applied_to_unit_vectors(equations, len(leaves), factors, own)
        matrix[:, backend.asarray(_unknowns(equations, j)), i * m : (i + 1) * m] += scale * rows
    if equations.row_scale is not None:
        matrix *= equations.of(equations.row_scale, leaves)[:, None]
    for i, mass in equations.mass.items() if shift else ():
        add(i, i, every, every, at(mass, every) * upload(np.full(m, shift)))
    return matrix


def _applied_to_unit_vectors(
    equations: Collocation, count: int, factors: Factors, dealiased: Dealiased
) -> Array:
    """The matrices `(count, interior + faces, interior)` of one block."""
    layout, backend = equations.layout, equations.backend
    leaf, m = layout.leaf(equations.dtype), layout.interior_size
    unit = backend.asarray(np.eye(m + layout.faces_size)[:, None], equations.dtype)
    nodes = backend.empty((len(unit), 1, layout.p**layout.ndim), unit.dtype)
    out = backend.empty((count, len(unit), m), unit.dtype)
    u = Derivatives(leaf, nodes[None], items=(len(unit), count))
    rate = Sum(u.rate(as_products(factors), 0, dealiased), leaf.cubes(out.swapaxes(0, 1)))
    run(backend, leaf.plan_nodes(unit, nodes, true_corners=True), u.chain(rate))
    return out


def plan_flux(
    equations: Collocation, interior: Array, out: Array, leaves: np.ndarray | None = None
) -> list[Kernel]:
    """The flux `(columns, leaves, unknowns)` of interior values, if the faces are zero."""
    layout, c = equations.layout, equations.system.components
    apart = interior.reshape(*interior.shape[:2], c, -1).transpose(2, 0, 1, 3)
    if c == 1:
        return equations.plan_flux(apart, None, out[None], leaves)
    flux = equations.backend.empty((*out.shape[:2], c, layout.faces_size), out.dtype)
    by_side = flux.reshape(*flux.shape[:3], layout.sides, -1).swapaxes(2, 3)
    traces = equations.plan_flux(apart, None, flux.transpose(2, 0, 1, 3), leaves)
    return [Chain([*traces, copy(by_side, out.reshape(by_side.shape))], [flux])]


def add_flux_of_faces(equations: Collocation, dtn: Array, leaves: np.ndarray) -> None:
    """Complete the DtN operators of `leaves`, which hold the interior's part."""
    layout, c = equations.layout, equations.system.components
    sides, f = layout.sides, layout.face_size
    blocks = dtn.reshape(len(dtn), sides, c, f, sides, c, f)
    for (i, j, trace), factor in equations.traces.items():
        matrix = layout.leaf(equations.dtype).faces_matrix(trace).reshape(sides, f, sides, f)
        target = blocks[:, :, j, :, :, i]
        target += matrix * equations.of(factor, leaves).reshape(-1, 1, 1, sides, f)


def _unknowns(equations: Collocation, component: int) -> np.ndarray:
    """The rows of one component's interior and face points."""
    layout, c = equations.layout, equations.system.components
    m, f = layout.interior_size, layout.face_size
    side, point = np.divmod(np.arange(layout.faces_size), f)
    return np.append(component * m + np.arange(m), c * m + (side * c + component) * f + point)


@lru_cache(maxsize=16)
def _lines(p: int, ndim: int, axis: int) -> np.ndarray:
    """The numbers `(lines, p)`, among interior and faces, of the points on each grid line."""
    lines = np.moveaxis(traces.node_order(p, ndim).reshape((p,) * ndim), axis, -1)
    return lines[(slice(1, -1),) * (ndim - 1)].reshape(-1, p)
