"""The dense matrices of leaves. Unknowns go component by component; on faces, within each side."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ...backend import Array, Step, run
from ...backend.kernels import Chain, Kernel, Scatter, Sum, Term, copy
from ...discrete.collocation import Collocation
from ...discrete.derivatives import Derivatives, as_products
from ...discrete.fluxform import Dealiased, Factors
from ...geometry import chebyshev, traces
from ...geometry.leaf import Leaf


def plan_matrices(
    equations: Collocation, leaves: np.ndarray, scale: np.ndarray, shift: np.ndarray, matrix: Array
) -> Iterator[Step]:
    """Write `scale * L + shift * mass` on `leaves` to `(leaves, interior + faces, interior)`.

    What acts along single grid lines is sparse, so only its entries are touched. The rest is dense,
    and comes from applying it to every unit vector.
    """
    layout, backend, c = equations.layout, equations.backend, equations.system.components
    leaf, m, count = layout.leaf(equations.dtype), layout.interior_size, len(leaves)
    yield partial(matrix.fill, 0)
    flat, kernels, scratch = matrix.reshape(1, count, -1, 1), list[Kernel](), []

    def add(i: int, j: int, axis: int | None, term: Term) -> None:
        places = leaf.table(_places, c, i, j, axis)
        scratch.append(entries := backend.empty((1, count, *places.shape), matrix.dtype))
        values = entries.reshape(1, count, -1, 1)
        kernels.extend([Sum([term], entries), Scatter(values, places.reshape(-1), flat, add=True)])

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
            add(i, j, None, Term(equations.of(equations.terms[i, j, axes], leaves), scale))
        else:
            factor = equations.of(
                (equations.terms if kind == "term" else equations.fluxes)[i, j, axes], leaves
            )
            add(i, j, axes[0], _along_lines(leaf, kind, axes, factor, scale))
    for (i, j), factors in dense.items():
        sides = equations.dealiased.items()
        own = {(0, s): equations.of(f, leaves) for (k, s), f in sides if k == i == j}
        rows = _applied_to_unit_vectors(equations, count, factors, own)
        scratch.append(scaled := backend.empty((1, *rows.shape), rows.dtype))
        block = matrix[None, ..., i * m : (i + 1) * m]
        kernels += [
            Sum([Term(rows, scale)], scaled),
            Scatter(scaled, leaf.table(_unknowns, c, j), block, add=True),
        ]
    if equations.row_scale is not None:
        row_scale = equations.of(equations.row_scale, leaves)[:, None]
        kernels.append(Sum([Term(matrix, factors=(row_scale,))], matrix[None]))
    for i, mass in equations.mass.items():
        add(i, i, None, Term(equations.of(mass, leaves), shift))
    yield Chain(kernels, scratch)


def _along_lines(
    leaf: Leaf, kind: str, axes: tuple[int, ...], factor: Array, scale: np.ndarray
) -> Term:
    """The entries `(leaves, lines, sources * targets)` of a part that acts along one axis."""
    on_lines = leaf.table(_lines, axes[0], kind == "term")
    if factor.shape[1] == 1:
        on_lines = 0 * on_lines
    values = leaf.backend.take(factor, on_lines, 1)
    return Term(values, scale, matrix=leaf.table(_spread, kind, len(axes)))


def _spread(p: int, _: int, kind: str, order: int) -> np.ndarray:
    """From a factor on a grid line to the entries `(source, target)` of that line."""
    (first, second), conservative = (
        chebyshev.derivatives(p),
        chebyshev.conservative_derivative(p)[1:-1],
    )
    if kind == "flux":
        return np.einsum("qs,tq->qst", first if order == 2 else np.eye(p), conservative).reshape(
            p, -1
        )
    rows = second[1:-1] if order == 2 else conservative
    return np.einsum("qt,ts->qst", np.eye(p - 2), rows).reshape(p - 2, -1)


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


def plan_flux_of_faces(equations: Collocation, dtn: Array, leaves: np.ndarray) -> Iterator[Kernel]:
    """Complete the DtN operators of `leaves`, which hold the interior's part."""
    layout, c = equations.layout, equations.system.components
    sides, f = layout.sides, layout.face_size
    blocks = dtn.reshape(1, len(dtn), sides, c, f, sides, c, f)
    for (i, j, trace), factor in equations.traces.items():
        matrix = layout.leaf(equations.dtype).faces_matrix(trace).reshape(sides, f, sides, f)
        factors = (equations.of(factor, leaves).reshape(-1, 1, 1, sides, f),)
        yield Sum([Term(matrix, factors=factors)], blocks[:, :, :, j, :, :, i], add=True)


def _unknowns(p: int, ndim: int, components: int, component: int) -> np.ndarray:
    """The rows of one component's interior and face points."""
    m, f = (p - 2) ** ndim, (p - 2) ** (ndim - 1)
    side, point = np.divmod(np.arange(2 * ndim * f), f)
    return np.append(
        component * m + np.arange(m), components * m + (side * components + component) * f + point
    )


def _lines(p: int, ndim: int, axis: int, is_inner: bool = False) -> np.ndarray:
    """The numbers `(lines, points)`, among interior and faces, of the points on each grid line."""
    lines = np.moveaxis(traces.node_order(p, ndim).reshape((p,) * ndim), axis, -1)
    return lines[(slice(1, -1),) * (ndim - 1)].reshape(-1, p)[:, is_inner : p - is_inner]


def _places(p: int, ndim: int, components: int, i: int, j: int, axis: int | None) -> np.ndarray:
    """Where block `(i, j)` has its entries in a flat matrix: along an axis, or on the diagonal."""
    m, unknowns = (p - 2) ** ndim, _unknowns(p, ndim, components, j)
    if axis is None:
        return unknowns[:m] * (components * m) + i * m + np.arange(m)
    lines = _lines(p, ndim, axis)
    places = unknowns[lines[:, :, None]] * (components * m) + i * m + lines[:, None, 1:-1]
    return np.asarray(places.reshape(len(lines), -1))
