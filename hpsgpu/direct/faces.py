"""Face values from interior ones: the solve with the identity, without a second factorization.

The flux through a face depends on the face itself some `p^2` times more strongly than on the
opposite faces of its two leaves. So Jacobi's iteration over faces reaches rounding error in about
eight sweeps; tangential fluxes couple adjacent faces too, and take more. The number of sweeps is
found once, and then fixed.
"""

from __future__ import annotations

import numpy as np

from ..backend import Array, to_host
from ..errors import SingularOperatorError
from ..spectral.partition import block_of
from .boxes import Lattice
from .collocation import Collocation
from .walls import Closure, Walls, tabulate

_MOST_SWEEPS = 300


class FaceSolver:
    """Finds the faces on which flux is continuous and the boundary conditions hold."""

    def __init__(self, equations: Collocation, walls: Walls, closure: Closure) -> None:
        self.equations = equations
        layout, backend, dtype = equations.layout, equations.backend, equations.dtype
        xp, f = backend.xp, layout.face_size
        # A slot is one side of one leaf. A face has two, or one at a wall or the block's border.
        numbers = Lattice(layout.grid).of_leaves(layout.positions).ravel()
        distinct, slots = tabulate(numbers, np.arange(numbers.size))
        face = np.searchsorted(distinct, numbers)
        fixed, on_wall = face[walls.slot[closure.fixed]], face[walls.slot]
        counted = slots >= 0
        self._borders = self._find_borders(slots, on_wall)
        counted[:, fixed] = False
        slots = np.maximum(slots, 0)
        self._slots, self._opposite = backend.asarray(slots), backend.asarray(face[slots ^ 1])
        self._face, self._on_wall = backend.asarray(face), backend.asarray(on_wall)
        self._minus_counted = backend.asarray(-1.0 * counted[..., None], np.finfo(dtype).dtype)
        self._weight = backend.asarray(closure.weight, dtype)

        self._loss = backend.zeros((len(distinct), f), dtype)
        self._loss[self._on_wall] = backend.asarray(closure.loss + closure.fixed[:, None], dtype)

        def by_slot(factors: Array) -> Array:
            every = xp.broadcast_to(factors, (layout.count, layout.faces_size)).reshape(-1, f)
            return backend.take(every, self._slots) * -self._minus_counted

        normal = by_slot(equations.normal)
        diagonal = equations.leaf.own * xp.sum(normal, axis=0) + self._loss
        self._inverses = None
        if layout.ranks.maximum(bool(equations.tangential)):
            blocks = backend.asarray(np.eye(f), dtype) * diagonal[:, None]
            sides = backend.asarray(np.arange(layout.sides))
            for factor, matrix in equations.tangents(dtype):
                own = matrix.reshape(layout.sides, f, layout.sides, f)[sides, :, sides, :]
                own = backend.take(own, backend.asarray(slots % layout.sides))
                blocks += xp.sum(own * by_slot(factor)[:, :, None], axis=0)
            self._across_ranks(blocks.swapaxes(0, 1))
            self._inverses = backend.empty(blocks.shape, dtype)
            backend.invert(blocks, self._inverses)
        else:
            self._gain = 1 / self._across_ranks(diagonal)
            self._coupling = -equations.leaf.across * normal * self._gain
        self._sweeps = self._count_sweeps(np.cos(distinct[:, None] % 1009 * 0.7 + np.arange(f)))

    def _find_borders(self, slots: np.ndarray, on_wall: np.ndarray) -> list[tuple[int, Array]]:
        """For each neighbouring rank, the faces that we share with it, in their global order."""
        layout, grid = self.equations.layout, self.equations.layout.grid
        border = np.setdiff1d(np.flatnonzero((slots >= 0).sum(axis=0) == 1), on_wall)
        leaf, side = np.divmod(slots[0, border], layout.sides)
        beyond = layout.positions[:, leaf].T
        beyond[np.arange(len(leaf)), side // 2] += 2 * (side % 2) - 1
        beyond %= grid.leaves
        borders = []
        for rank in range(layout.ranks.size):
            start, shape = block_of(grid.leaves, rank, layout.ranks.size)
            theirs = ((beyond >= start) & (beyond < np.add(start, shape))).all(axis=1)
            if theirs.any():
                borders.append((rank, layout.backend.asarray(border[theirs])))
        return borders

    def _across_ranks(self, partial: Array) -> Array:
        """Add in place what other ranks have for the same faces, `(..., faces, face_size)`."""
        backend, ranks = self.equations.backend, self.equations.layout.ranks
        for rank, faces in self._borders:
            ranks.send(to_host(backend.take(partial, faces, -2)), rank)
        for rank, faces in self._borders:
            partial[..., faces, :] += backend.asarray(ranks.receive(rank))
        return partial

    def _count_sweeps(self, error: np.ndarray) -> int:
        equations = self.equations
        values = equations.backend.asarray(error[None], equations.dtype)
        for sweeps in range(_MOST_SWEEPS):
            values = self._sweep(values, 0)
            size = float(equations.backend.xp.max(equations.backend.xp.abs(values)))
            if equations.layout.ranks.maximum(size) < 4 * np.finfo(equations.dtype).eps:
                return sweeps
        raise SingularOperatorError(
            "The boundary conditions do not determine the values on the walls. Check that Robin's "
            "alpha and beta have the same sign, or use smaller leaves at the walls."
        )

    def _sweep(self, values: Array, known: Array) -> Array:
        """One iteration on `values (columns, faces, face_size)`."""
        backend, layout = self.equations.backend, self.equations.layout
        if self._inverses is None:
            pulls = backend.take(values, self._opposite, 1)
            pulls *= self._coupling
            total = pulls[:, 0] + pulls[:, 1] if pulls.shape[1] == 2 else pulls[:, 0]
            total += known
            return self._across_ranks(total)
        faces = backend.take(values, self._face, 1).reshape(-1, layout.count, layout.faces_size)
        inflow = self._inflow(self.equations.flux_of_faces(faces))
        residual = self._across_ranks(known + inflow - self._loss * values)
        # Real blocks stay real: the two parts of complex values are more rows.
        split = values.dtype != self._inverses.dtype
        rows = backend.xp.concat([residual.real, residual.imag]) if split else residual
        change = backend.empty(rows.shape, rows.dtype)
        backend.apply(rows.swapaxes(0, 1), self._inverses, change.swapaxes(0, 1))
        return values + (change[: len(values)] + 1j * change[len(values) :] if split else change)

    def _inflow(self, flux: Array) -> Array:
        """Minus the sum on each face of its leaves' `flux`; zero on Dirichlet faces."""
        backend, layout = self.equations.backend, self.equations.layout
        by_slot = flux.reshape(-1, layout.count * layout.sides, layout.face_size)
        shares = backend.take(by_slot, self._slots, 1)
        shares *= self._minus_counted
        return backend.xp.sum(shares, axis=1)

    def solve(self, interior: Array, data: Array, offset: Array = None) -> Array:
        """The faces `(..., leaves, faces_size)`; the arguments are those of `Solver.solve`."""
        backend, layout = self.equations.backend, self.equations.layout
        lead, flux = interior.shape[:-2], self.equations.flux_of_interior(interior)
        if offset is not None:
            flux += offset
        known = self._inflow(flux)
        if data is not None and self._on_wall.size:
            known.reshape(*lead, -1, layout.face_size)[..., self._on_wall, :] += self._weight * data
        if self._inverses is None:
            known *= self._gain
            values = self._across_ranks(known.copy())
        else:
            values = self._sweep(backend.zeros(known.shape, known.dtype), known)
        for _ in range(self._sweeps):
            values = self._sweep(values, known)
        return backend.take(values, self._face, 1).reshape(*lead, layout.count, -1)
