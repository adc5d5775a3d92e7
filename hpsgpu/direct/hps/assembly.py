"""The dense matrices of leaves. Unknowns go component by component; on faces, within each side."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ...backend import Array
from ...discrete.collocation import Collocation, reaches_interior
from ...geometry import chebyshev
from ...geometry.leaf import host_leaf


def leaf_matrices(equations: Collocation, leaves: np.ndarray, scale: float, shift: float) -> Array:
    """`scale * L + shift * mass` on `leaves`: `(leaves, interior + faces, interior)`."""
    layout, backend, c = equations.layout, equations.backend, equations.system.components
    p, m = layout.p, layout.interior_size
    matrix = backend.zeros((len(leaves), c * (m + layout.faces_size), c * m), equations.dtype)
    flat = matrix.reshape(len(leaves), -1)
    first, second = chebyshev.derivatives(p)

    def add(i: int, j: int, sources: np.ndarray, targets: np.ndarray, entries: Array) -> None:
        """Derivatives are sparse, so only their entries `(source, target)` are touched."""
        places = _unknowns(equations, j)[sources] * (c * m) + i * m + targets
        flat[:, backend.asarray(places.ravel())] += entries.reshape(len(entries), -1)

    def at(factor: Array, points: np.ndarray) -> Array:
        own = equations.of(factor, leaves)
        if own.shape[1] == 1:
            return own.reshape(-1, *(1,) * points.ndim)
        return backend.take(own, backend.asarray(points), 1)

    def upload(values: np.ndarray) -> Array:
        return backend.asarray(values, equations.dtype)

    every = np.arange(m)
    for i, mass in equations.mass.items() if shift else ():
        add(i, i, every, every, at(mass, every) * upload(np.full(m, shift)))
    for (i, j, axes), factor in equations.terms.items():
        if len(set(axes)) == 1:
            lines = _lines(p, layout.ndim, axes[0])
            sources, targets = lines[:, :, None], lines[:, None, 1:-1]
            along = (first if len(axes) == 1 else second)[1:-1].T
            entries = np.broadcast_to(along, (len(lines), *along.shape))
        else:
            sources, targets, entries = _entries(p, layout.ndim, axes)
        add(i, j, sources, targets, at(factor, targets) * upload(scale * entries))
    for (i, j, axis, order), factor in equations.flows.items():
        lines = _lines(p, layout.ndim, axis)
        # From the factor on a line to the entries (source, target) of that line.
        spread = np.einsum("qs,tq->qst", first if order else np.eye(p), first[1:-1])
        entries = backend.times(at(factor, lines), upload(scale * spread.reshape(p, -1)))
        add(i, j, lines[:, :, None], lines[:, None, 1:-1], entries)
    return matrix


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
        if reaches_interior(trace):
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
    m = (p - 2) ** ndim
    numbers = np.arange(m + 2 * ndim * (p - 2) ** (ndim - 1))[None]
    lines = host_leaf(p, ndim, np.dtype(float)).lines(numbers[:, :m], numbers[:, m:], axis)
    return np.moveaxis(lines[0], axis, -1).reshape(-1, p)


@lru_cache(maxsize=8)
def _entries(p: int, ndim: int, axes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sources, targets and values of the entries of a mixed derivative, or of none."""
    m = (p - 2) ** ndim
    if not axes:
        return np.arange(m), np.arange(m), np.ones(m)
    unit = np.eye(m + 2 * ndim * (p - 2) ** (ndim - 1))
    matrix = host_leaf(p, ndim, unit.dtype).derivative(unit[:, :m], unit[:, m:], axes)
    sources, targets = np.nonzero(matrix)
    return sources, targets, matrix[sources, targets]
