"""The leaves' part of a solve, by dense inverses or by diagonalizing each axis."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import pairwise
from typing import Protocol

import numpy as np

from ...backend import Array
from ...discrete.collocation import Collocation
from ...geometry import chebyshev
from .assembly import add_flux_of_faces, flux_of_rows, leaf_matrices
from .precision import in_precision, keep
from .sharing import Batches

_DENSE_IS_FASTER = 150  # interior points, up to which one GEMM beats four thin ones


class Leaves(Protocol):
    """Solves the equations inside each leaf. Arrays are `(columns, leaves, unknowns)`."""

    stored: list[Array]

    def upward(self, rhs: Array, out: Array, spare: Array, flux: Array) -> None:
        """Solve with zero on the faces, and write the flux out of that solution."""

    def downward(self, faces: Array, out: Array, spare: Array) -> None:
        """Finish the solution in `out`, from `faces` and what `upward` left in both arrays."""


@dataclass(frozen=True)
class LeafProblem:
    """`scale * L + shift * mass` on batches of equal leaves.

    Attributes:
        exact: The equations in double precision, to build with.
        working: The same in the dtype that is stored, to solve with.
    """

    exact: Collocation
    working: Collocation
    batches: Batches
    scale: float
    shift: float


def build_leaves(problem: LeafProblem) -> tuple[Leaves, Array]:
    """The leaves' solver, and the DtN operator of each batch: from face values to flux."""
    exact = problem.exact
    size = exact.system.components * exact.layout.faces_size
    dtn = exact.backend.empty((problem.batches.count, size, size), exact.dtype)
    kind = DiagonalizedLeaves if is_diagonalized(exact, problem.batches.count) else DenseLeaves
    return kind(problem, dtn), dtn


def is_diagonalized(equations: Collocation, batches: int) -> bool:
    """Whether leaves are separable with eigenvectors that are well conditioned, and gain by it."""
    layout, system = equations.layout, equations.system
    if layout.ndim == 1 or system.flows or not equations.has_only_normal:
        return False
    pure = [(axis, axis) for axis in range(layout.ndim)]
    present = {axes for _, _, axes in system.terms}
    constant = all(factor.shape[1] == 1 for factor in (*system.terms.values(), *system.mass))
    gains = batches > 1 or layout.interior_size > _DENSE_IS_FASTER
    return constant and gains and present - {()} == set(pure)


class DenseLeaves:
    """An explicit inverse for each batch of equal leaves."""

    def __init__(self, problem: LeafProblem, dtn: Array) -> None:
        exact, batches, backend = problem.exact, problem.batches, problem.exact.backend
        self._backend, self._equations = backend, problem.working
        m, e = exact.system.components * exact.layout.interior_size, dtn.shape[1]
        self._inverse = backend.empty((batches.count, m, m), problem.working.dtype)
        self._from_faces = backend.empty((batches.count, e, m), problem.working.dtype)
        self.stored = [self._inverse, self._from_faces]
        self._order = backend.asarray(batches.order), backend.asarray(np.argsort(batches.order))
        self._in_order = bool((np.diff(batches.order) == 1).all())

        def work(part: slice) -> None:
            leaves = batches.first[part]
            inverse, from_faces = (in_precision(backend, a[part], exact.dtype) for a in self.stored)
            matrix = leaf_matrices(exact, leaves, problem.scale, problem.shift)
            backend.invert(matrix[:, :m], inverse)
            backend.apply(-matrix[:, m:], inverse, from_faces)
            dtn[part] = flux_of_rows(exact, from_faces, leaves)
            add_flux_of_faces(exact, dtn[part], leaves)
            keep(inverse, self._inverse[part])
            keep(from_faces, self._from_faces[part])

        backend.in_chunks(work, batches.count, (m + e) * m * exact.dtype.itemsize)

    def upward(self, rhs: Array, out: Array, spare: Array, flux: Array) -> None:
        self._apply(rhs, self._inverse, out, add=False)
        equations, components = self._equations, self._equations.system.components
        if components == 1:
            equations.flux_of_interior(out, flux)
            return
        apart = out.reshape(*out.shape[:2], components, -1).transpose(2, 0, 1, 3)
        found = equations.flux_of_interior(self._backend.asarray(apart))
        by_side = found.reshape(*found.shape[:3], equations.layout.sides, -1).transpose(
            1, 2, 3, 0, 4
        )
        flux.reshape(by_side.shape)[...] = by_side

    def downward(self, faces: Array, out: Array, spare: Array) -> None:
        self._apply(faces, self._from_faces, out, add=True)

    def _apply(self, x: Array, matrices: Array, out: Array, add: bool) -> None:
        backend = self._backend
        batches, inner, m = matrices.shape
        columns, leaves, _ = x.shape
        if batches == 1 or (columns == 1 and self._in_order):
            backend.apply(x.reshape(batches, -1, inner), matrices, out.reshape(batches, -1, m), add)
        elif batches == leaves:
            backend.apply(x.swapaxes(0, 1), matrices, out.swapaxes(0, 1), add)
        else:  # bring equal leaves together
            grouped = backend.take(x.swapaxes(0, 1), self._order[0]).reshape(batches, -1, inner)
            product = backend.empty((*grouped.shape[:2], m), x.dtype)
            backend.apply(grouped, matrices, product)
            result = backend.take(product.reshape(leaves, columns, m), self._order[1])
            result = result.swapaxes(0, 1)
            if add:
                out += result
            else:
                out[...] = result


@dataclass(frozen=True)
class _Modes:
    """The eigenvectors of the second derivative on the reference leaf, with zero on its faces."""

    values: list[np.ndarray]  # per axis, each mode's eigenvalue
    vectors: np.ndarray  # along one axis
    inverse: np.ndarray
    normal: np.ndarray  # from modes to du/dn
    lifting: np.ndarray  # from face values to what they add to the right-hand side, in modes


@lru_cache(maxsize=4)
def _modes(p: int, ndim: int) -> _Modes:
    first, second = chebyshev.derivatives(p)
    values, vectors = (part.real for part in np.linalg.eig(second[1:-1, 1:-1]))
    inverse = np.linalg.inv(vectors)

    def tensor(others: np.ndarray, own: np.ndarray, axis: int) -> np.ndarray:
        return np.asarray(reduce(np.kron, [own if a == axis else others for a in range(ndim)]))

    sides = [(axis, end) for axis in range(ndim) for end in (0, -1)]
    outward = {0: -first[:1, 1:-1], -1: first[-1:, 1:-1]}
    normal = np.vstack([tensor(vectors, outward[end] @ vectors, a) for a, end in sides])
    lifting = np.hstack([tensor(inverse, -inverse @ second[1:-1, [end]], a) for a, end in sides])
    spectra = [tensor(np.ones(p - 2), values, axis) for axis in range(ndim)]
    return _Modes(spectra, vectors, inverse, normal.T.copy(), lifting.T.copy())


class DiagonalizedLeaves:
    """Leaves with constant coefficients and no first or mixed derivatives.

    All have the eigenvectors of the second derivative along each axis, whatever their size and
    coefficients, so each stores only its eigenvalues, and a solve costs `O(p^(d+1))`.
    """

    def __init__(self, problem: LeafProblem, dtn: Array) -> None:
        exact, batches = problem.exact, problem.batches
        layout, backend, xp = exact.layout, exact.backend, exact.backend.xp
        modes, dtype, stored = _modes(layout.p, layout.ndim), exact.dtype, problem.working.dtype
        factors = [problem.scale * exact.terms[0, 0, (a, a)] for a in range(layout.ndim)]
        eigenvalues = problem.shift * exact.mass[0] + problem.scale * exact.terms.get((0, 0, ()), 0)
        for factor, spectrum in zip(factors, modes.values, strict=True):
            eigenvalues = eigenvalues + factor * backend.asarray(spectrum, dtype)
        gains = 1 / eigenvalues  # (leaves or 1, interior)
        width = max(map(len, factors)), 2 * layout.face_size
        face_factors = xp.concat([xp.broadcast_to(factor, width) for factor in factors], axis=1)
        normal, lifting = (backend.asarray(a, dtype) for a in (modes.normal, modes.lifting))

        def work(part: slice) -> None:
            leaves = batches.first[part]
            in_modes = backend.empty((len(leaves), *lifting.shape), dtype)
            xp.multiply(lifting, exact.of(gains, leaves)[:, None], out=in_modes)
            block = backend.times(in_modes, normal, dtn[part])
            block *= exact.of(face_factors, leaves)[:, :, None]
            block *= exact.of(exact.traces[0, 0, "normal"], leaves)[:, None]
            add_flux_of_faces(exact, block, leaves)

        backend.in_chunks(work, batches.count, lifting.nbytes)
        self._backend, self._box = backend, (layout.p - 2,) * layout.ndim
        self.stored = [backend.asarray(a, stored) for a in (normal, lifting, gains, face_factors)]
        self._normal, self._lifting, self._gains, self._face_factors = self.stored
        self._flux_factor = problem.working.traces[0, 0, "normal"]
        self._to_modes, self._from_modes = (
            (backend.asarray(a, stored), backend.asarray(a.T, stored))
            for a in (modes.inverse, modes.vectors)
        )

    def upward(self, rhs: Array, out: Array, spare: Array, flux: Array) -> None:
        def work(*block: slice) -> None:
            relay = [array[block] for array in (rhs, spare, out, spare)[: len(self._box) + 1]]
            self._transform(self._to_modes, relay)
            relay[-1] *= _rows(self._gains, block[1])
            slope = self._backend.times(relay[-1], self._normal, flux[block])
            slope *= _rows(self._flux_factor, block[1])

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
