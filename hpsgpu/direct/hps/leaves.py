"""The leaves' part of a solve, and the general way to do it: dense inverses."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from ...backend import Array, Step
from ...backend.kernels import Gather, Kernel, Scatter, Sum, Term, view
from ...discrete.collocation import Collocation
from .assembly import plan_flux, plan_flux_of_faces, plan_matrices
from .build import Build
from .precision import in_precision, plan_keep
from .sharing import Batches


class Leaves(Protocol):
    """Plans the solves inside each leaf. Arrays are `(columns, leaves, unknowns)`."""

    stored: list[Array]

    def upward(self, rhs: Array, out: Array, flux: Array) -> list[Kernel]:
        """Solve with zero on the faces, and write the flux out of that solution."""

    def downward(self, faces: Array, out: Array) -> list[Kernel]:
        """Finish the solution in `out`, from `faces` and what `upward` has left there."""


@dataclass(frozen=True)
class LeafProblem:
    """The operator of a `build` on batches of equal leaves.

    Attributes:
        exact: The equations in double precision, to build with.
        working: The same in the dtype of the vectors, to solve with.
        stored: The dtype of the matrices that are kept.
        leaves: The numbers of those that `batches` deals out.
    """

    exact: Collocation
    working: Collocation
    stored: np.dtype
    leaves: np.ndarray
    batches: Batches
    build: Build


class DenseLeaves:
    """An explicit inverse for each batch of equal leaves."""

    def __init__(self, problem: LeafProblem, dtn: Array) -> None:
        exact, batches, backend = problem.exact, problem.batches, problem.exact.backend
        self._backend, self._equations = backend, problem.working
        m, e = exact.system.components * exact.layout.interior_size, dtn.shape[1]
        self._inverse = backend.empty((batches.count, m, m), problem.stored)
        self._from_faces = backend.empty((batches.count, e, m), problem.stored)
        self.stored = [self._inverse, self._from_faces]
        self._leaves = problem.leaves if len(problem.leaves) < exact.layout.count else None
        self._order = None if batches.is_in_order else backend.asarray(batches.order)

        def plan(part: slice) -> Iterator[Step]:
            leaves, build = problem.leaves[batches.first[part]], problem.build
            inverse, from_faces = (in_precision(backend, a[part], exact.dtype) for a in self.stored)
            matrix = backend.empty((len(leaves), m + e, m), exact.dtype)
            yield from plan_matrices(exact, leaves, build.scale, build.shift, matrix)
            lifts = backend.empty(from_faces.shape, exact.dtype)
            yield Sum([Term(matrix[:, m:], -1.0)], lifts[None])
            yield partial(backend.invert, matrix[:, :m], inverse)
            yield partial(backend.apply, lifts, inverse, from_faces)
            yield from plan_flux(exact, from_faces.swapaxes(0, 1), dtn[part].swapaxes(0, 1), leaves)
            yield from plan_flux_of_faces(exact, dtn[part], leaves)
            for built, stored in zip((inverse, from_faces), self.stored, strict=True):
                yield from plan_keep(built, stored[part], problem.working.dtype)

        problem.build.in_chunks(plan, batches.count, (m + e) * m * exact.dtype.itemsize)

    def upward(self, rhs: Array, out: Array, flux: Array) -> list[Kernel]:
        return [
            *self._apply(rhs, self._inverse, out, add=False),
            *plan_flux(self._equations, out, flux, self._leaves),
        ]

    def downward(self, faces: Array, out: Array) -> list[Kernel]:
        return self._apply(faces, self._from_faces, out, add=True)

    def _apply(self, x: Array, matrices: Array, out: Array, *, add: bool) -> list[Kernel]:
        (columns, leaves, _), batches = x.shape, len(matrices)
        if batches in (1, leaves):
            return [Sum([Term(x, matrix=matrices)], out, add)]

        def product(*arrays: Array, add: bool = False) -> Sum:
            rows, found = (view(a, columns, batches, -1, a.shape[2]) for a in arrays)
            return Sum([Term(rows, matrix=matrices)], found, add)

        if self._order is None:
            return [product(x, out, add=add)]
        grouped, found = (self._backend.empty(a.shape, a.dtype) for a in (x, out))
        together = Gather(x[:, None], self._order, grouped[:, None])
        return [
            together,
            product(grouped, found),
            Scatter(found[:, None], self._order, out[:, None], add),
        ]


def plan_row_sums(problem: LeafProblem, leaves: Leaves, dtn: Array) -> Iterator[Step]:
    """Mend the diagonal of a scalar DtN operator, so that it gives the true flux of a constant.

    The diagonal is a difference of terms `p^2` times its size, and its rounding error acts like a
    source on the face. But the solution with 1 on the faces is `1 - v`, where `v` is zero on the
    faces and has the right-hand side `(scale * L + shift * mass) 1`. The flux of `v` is accurate.
    """
    exact, layout, backend = problem.exact, problem.exact.layout, problem.exact.backend
    system = exact.system
    has_drift = (0, 0, "value") in system.traces or any(len(key[2]) == 1 for key in system.fluxes)
    if system.components > 1 or has_drift or problem.stored != exact.dtype:
        return
    shape = 1, layout.count, layout.interior_size
    rhs, out = (backend.empty(shape, dtn.dtype) for _ in range(2))
    pairs = (
        (system.frozen.get((0, 0, ())), problem.build.scale),
        (system.mass[0], problem.build.shift),
    )
    yield Sum([Term(backend.asarray(f, dtn.dtype), w) for f, w in pairs if f is not None], rhs)
    flux = backend.empty((1, layout.count, layout.faces_size), dtn.dtype)
    yield from leaves.upward(rhs, out, flux)
    yield partial(_mend_diagonal, dtn, flux[0], backend.asarray(problem.batches.first))


def _mend_diagonal(dtn: Array, flux: Array, leaves: Array) -> None:
    diagonal = dtn.reshape(len(dtn), -1)[:, :: dtn.shape[1] + 1]
    diagonal -= dtn.sum(axis=1) + flux[leaves]
