"""The leaves' part of a solve, and the general way to do it: dense inverses."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...backend import Array
from ...discrete.collocation import Collocation
from .assembly import add_flux_of_faces, flux_of_rows, leaf_matrices
from .precision import in_precision, keep
from .sharing import Batches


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
        by_side = found.reshape(*found.shape[:3], equations.layout.sides, -1)
        by_side = by_side.transpose(1, 2, 3, 0, 4)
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


def correct_row_sums(problem: LeafProblem, leaves: Leaves, dtn: Array) -> None:
    """Mend the diagonal of a scalar DtN operator, so that it gives the true flux of a constant.

    The diagonal is a difference of terms `p^2` times its size, and its rounding error acts like a
    source on the face. But the solution with 1 on the faces is `1 - v`, where `v` is zero on the
    faces and has the right-hand side `(scale * L + shift * mass) 1`. The flux of `v` is accurate.
    """
    exact, layout, backend = problem.exact, problem.exact.layout, problem.exact.backend
    system = exact.system
    has_drift = (0, 0, "value") in system.traces or any(len(key[2]) == 1 for key in system.fluxes)
    if system.components > 1 or has_drift or problem.working.dtype != exact.dtype:
        return
    shape = 1, layout.count, layout.interior_size
    rhs, out, spare = (backend.empty(shape, dtn.dtype) for _ in range(3))
    reaction = system.frozen.get((0, 0, ()), 0)
    rhs[...] = backend.asarray(problem.scale * reaction + problem.shift * system.mass[0], dtn.dtype)
    flux = backend.empty((1, layout.count, layout.faces_size), dtn.dtype)
    leaves.upward(rhs, out, spare, flux)
    diagonal = dtn.reshape(len(dtn), -1)[:, :: layout.faces_size + 1]
    first = backend.asarray(problem.batches.first)
    diagonal -= backend.xp.sum(dtn, axis=1) + backend.take(flux[0], first)
