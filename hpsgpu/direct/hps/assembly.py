"""The dense matrices of leaves. Unknowns go component by component; on faces, within each side."""

from functools import lru_cache

import numpy as np

from ...backend import Array
from ...discrete.collocation import Collocation
from ...discrete.fluxform import Dealiased, Derivatives, Factors, evaluate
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
        rows = _applied_to_unit_vectors(equations, factors, own)
        matrix[:, backend.asarray(_unknowns(equations, j)), i * m : (i + 1) * m] += scale * rows
    if equations.row_scale is not None:
        matrix *= equations.of(equations.row_scale, leaves)[:, None]
    for i, mass in equations.mass.items() if shift else ():
        add(i, i, every, every, at(mass, every) * upload(np.full(m, shift)))
    return matrix


def _applied_to_unit_vectors(
    equations: Collocation, factors: Factors, dealiased: Dealiased
) -> Array:
    """The matrices `(leaves or 1, interior + faces, interior)` of one block."""
    layout, backend = equations.layout, equations.backend
    leaf, m = layout.leaf(equations.dtype), layout.interior_size
    unit = backend.asarray(np.eye(m + layout.faces_size)[None, :, None], equations.dtype)
    u = Derivatives(leaf, leaf.nodes_with_corners(unit, unit[..., m:].copy()))
    return leaf.interior(evaluate(factors, 0, u, dealiased)[0]).swapaxes(0, 1)


def flux_of_rows(equations: Collocation, rows: Array, leaves: np.ndarray) -> Array:
    """The flux `(leaves, count, faces)` of interior values `(leaves, count, interior)`."""
    layout, backend, c = equations.layout, equations.backend, equations.system.components
    leaf = layout.leaf(equations.dtype)
    if equations.has_only_normal:
        flux = leaf.trace_of_interior(rows, "normal")
        flux *= equations.of(equations.traces[0, 0, "normal"], leaves)[:, None]
        return flux
    flux = backend.zeros((*rows.shape[:2], layout.sides, c, layout.face_size), rows.dtype)
    by_component = rows.reshape(*rows.shape[:2], c, -1)
    for (i, j, trace), factor in equations.traces.items():
        if traces.uses_interior(trace):
            values = leaf.trace_of_interior(backend.asarray(by_component[:, :, j]), trace)
            values *= equations.of(factor, leaves)[:, None]
            target = flux[:, :, :, i]
            target += values.reshape(target.shape)
    return flux.reshape(*rows.shape[:2], -1)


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
