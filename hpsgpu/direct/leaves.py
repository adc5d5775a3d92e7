"""The leaves' part of a solve, by dense inverses or by diagonalizing each axis."""

from __future__ import annotations

from functools import reduce
from itertools import pairwise
from typing import Protocol

import numpy as np

from ..backend import Array, host
from ..spectral import chebyshev
from ..spectral.leaf import Leaf
from .collocation import Collocation
from .sharing import Batches

_DENSE_IS_FASTER = 150  # interior points, up to which one GEMM beats four thin ones


class Leaves(Protocol):
    """Solves `(scale * L + shift) u = rhs` on each leaf. Arrays are `(columns, leaves, points)`."""

    stored: list[Array]

    def upward(self, rhs: Array, out: Array, spare: Array, slope: Array) -> None:
        """Solve with zero on the faces, and write the reference leaf's `du/dn` to `slope`."""

    def downward(self, faces: Array, out: Array, spare: Array) -> None:
        """Finish the solution in `out`, from `faces` and what `upward` left in both arrays."""


def is_diagonalized(equations: Collocation, batches: Batches) -> bool:
    """Whether leaves are separable with eigenvectors that are well conditioned, and gain by it."""
    layout = equations.layout
    separable = all(
        factor.shape[1] == 1 and len(axes) == 2 * len(set(axes))
        for axes, factor in equations.terms.items()
    )
    gains = batches.count > 1 or layout.interior_size > _DENSE_IS_FASTER
    return separable and gains and layout.grid.ndim > 1


class DenseLeaves:
    """An explicit inverse for each batch of equal leaves."""

    def __init__(
        self, equations: Collocation, batches: Batches, scale: float, shift: float, dtn: Array
    ) -> None:
        layout, backend, dtype = equations.layout, equations.backend, equations.dtype
        self._backend, self._normal = backend, equations.leaf.normal
        m, e = layout.interior_size, layout.faces_size
        self._inverse = backend.empty((batches.count, m, m), dtype)
        self._from_faces = backend.empty((batches.count, e, m), dtype)
        self.stored = [self._inverse, self._from_faces]
        self._order = backend.asarray(batches.order), backend.asarray(np.argsort(batches.order))
        self._in_order = bool((np.diff(batches.order) == 1).all())

        # Derivatives are sparse, so a leaf's matrix is assembled from their nonzero entries.
        unit = np.eye(m + e)
        reference = Leaf(layout.grid.p, layout.grid.ndim, host(), float)
        matrices = {
            axes: reference.derivative(unit[:, :m], unit[:, m:], axes) for axes in equations.terms
        }
        filled = np.flatnonzero(reduce(np.logical_or, matrices.values(), unit[:, :m]))
        sign = np.where(filled < m * m, 1, -1)  # the faces' part goes to the right-hand side
        entries = {
            axes: backend.asarray(scale * sign * d.ravel()[filled], dtype)
            for axes, d in matrices.items()
        }
        shifted = backend.asarray(shift * unit[:, :m].ravel()[filled], dtype)
        where, equation = backend.asarray(filled), backend.asarray(filled % m)

        def work(part: slice) -> None:
            leaves = batches.first[part]
            values = shifted
            for axes, factor in equations.terms.items():
                own = equations.of(factor, leaves)
                values = values + entries[axes] * (
                    backend.take(own, equation, 1) if own.shape[1] > 1 else own
                )
            matrix = backend.zeros((len(leaves), m + e, m), dtype)
            matrix.reshape(len(leaves), -1)[:, where] = values
            backend.invert(matrix[:, :m], self._inverse[part])
            backend.apply(matrix[:, m:], self._inverse[part], self._from_faces[part])
            backend.times(self._from_faces[part], self._normal, dtn[part])
            equations.finish_dtn(dtn[part], leaves)

        backend.in_chunks(work, batches.count, (m + e) * m * dtype.itemsize)

    def upward(self, rhs: Array, out: Array, spare: Array, slope: Array) -> None:
        self._apply(rhs, self._inverse, out, add=False)
        self._backend.times(out, self._normal, slope)

    def downward(self, faces: Array, out: Array, spare: Array) -> None:
        self._apply(faces, self._from_faces, out, add=True)

    def _apply(self, x: Array, matrices: Array, out: Array, add: bool) -> None:
        backend, (batches, inner, m) = self._backend, matrices.shape
        columns, leaves, _ = x.shape
        if batches == 1 or (columns == 1 and self._in_order):
            backend.apply(x.reshape(batches, -1, inner), matrices, out.reshape(batches, -1, m), add)
        elif batches == leaves:
            backend.apply(x.swapaxes(0, 1), matrices, out.swapaxes(0, 1), add)
        else:  # bring equal leaves together
            grouped = backend.take(x.swapaxes(0, 1), self._order[0]).reshape(batches, -1, inner)
            product = backend.empty((*grouped.shape[:2], m), x.dtype)
            backend.apply(grouped, matrices, product)
            result = backend.take(product.reshape(leaves, columns, m), self._order[1]).swapaxes(
                0, 1
            )
            if add:
                out += result
            else:
                out[...] = result


class DiagonalizedLeaves:
    """Leaves with constant coefficients and no first or mixed derivatives.

    All have the eigenvectors of the second derivative along each axis, whatever their size and
    coefficients, so each stores only its eigenvalues, and a solve costs `O(p^(d+1))`.
    """

    def __init__(
        self, equations: Collocation, batches: Batches, scale: float, shift: float, dtn: Array
    ) -> None:
        layout, backend, dtype = equations.layout, equations.backend, equations.dtype
        self._backend, self._box = backend, (layout.grid.p - 2,) * layout.grid.ndim
        d, n, m, e = layout.grid.ndim, layout.grid.p - 2, layout.interior_size, layout.faces_size
        first = chebyshev.differentiation(chebyshev.points(layout.grid.p))
        second = chebyshev.without_constants(first @ first)[1:-1]
        values, vectors = (part.real for part in np.linalg.eig(second[:, 1:-1]))
        inverse = np.linalg.inv(vectors)

        def by_axis(matrix: np.ndarray, across: np.ndarray, axis: int) -> np.ndarray:
            return np.asarray(reduce(np.kron, [across if a == axis else matrix for a in range(d)]))

        sides = [(axis, end) for axis in range(d) for end in (0, -1)]
        outward = {0: -first[:1, 1:-1], -1: first[-1:, 1:-1]}
        normal = np.vstack([by_axis(vectors, outward[end] @ vectors, a) for a, end in sides])
        lifting = np.hstack([by_axis(inverse, -inverse @ second[:, [end]], a) for a, end in sides])
        self._normal, self._lifting = (backend.asarray(a.T, dtype) for a in (normal, lifting))
        self._to_modes, self._from_modes = (
            (backend.asarray(a, dtype), backend.asarray(a.T, dtype)) for a in (inverse, vectors)
        )

        xp, factors = backend.xp, [scale * equations.terms[a, a] for a in range(d)]
        eigenvalues = shift + scale * equations.terms.get((), 0)
        for axis, factor in enumerate(factors):
            spectrum = by_axis(np.ones(n), values, axis)
            eigenvalues = eigenvalues + factor * backend.asarray(spectrum, dtype)
        self._gains = 1 / eigenvalues  # (leaves or 1, interior)
        width = max(map(len, factors)), 2 * layout.face_size
        self._face_factors = xp.concat(
            [xp.broadcast_to(factor, width) for factor in factors], axis=1
        )
        self.stored = [self._normal, self._lifting, self._gains, self._face_factors]

        def work(part: slice) -> None:
            leaves = batches.first[part]
            modes = backend.empty((len(leaves), e, m), dtype)
            xp.multiply(self._lifting, equations.of(self._gains, leaves)[:, None], out=modes)
            block = backend.times(modes, self._normal, dtn[part])
            block *= equations.of(self._face_factors, leaves)[:, :, None]
            equations.finish_dtn(block, leaves)

        backend.in_chunks(work, batches.count, (m + e) * e * dtype.itemsize)

    def upward(self, rhs: Array, out: Array, spare: Array, slope: Array) -> None:
        def work(*block: slice) -> None:
            relay = [array[block] for array in (rhs, spare, out, spare)[: len(self._box) + 1]]
            self._transform(self._to_modes, relay)
            relay[-1] *= _rows(self._gains, block[1])
            self._backend.times(relay[-1], self._normal, slope[block])

        self._backend.in_blocks(work, out)

    def downward(self, faces: Array, out: Array, spare: Array) -> None:
        def work(*block: slice) -> None:
            relay = [array[block] for array in (spare, out, spare, out)[-len(self._box) - 1 :]]
            modes, change = relay[:2]
            scaled = faces[block] * _rows(self._face_factors, block[1])
            self._backend.times(scaled, self._lifting, change)
            change *= _rows(self._gains, block[1])
            modes += change
            self._transform(self._from_modes, relay)

        self._backend.in_blocks(work, out)

    def _transform(self, matrices: tuple[Array, Array], relay: list[Array]) -> None:
        """Apply a matrix along every axis, from each array of the `relay` to the next."""
        for axis, (source, target) in enumerate(pairwise(relay), start=1):
            self._backend.along(matrices, source.reshape(-1, *self._box), axis, target)


def _rows(values: Array, leaves: slice) -> Array:
    return values if len(values) == 1 else values[leaves]
