"""Face values from interior ones: the solve with the identity, without a second factorization.

The flux through a face depends on the face itself some `p^2` times more strongly than on the
opposite faces of its two leaves, and on no other. So Jacobi's iteration over faces reaches
rounding error in about eight sweeps. Their number is found once, and then fixed.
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
        self._equations = equations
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

        def by_face(factors: Array) -> Array:
            every = xp.broadcast_to(factors, (layout.count, layout.faces_size)).reshape(-1, f)
            return backend.take(every, self._slots) * -self._minus_counted

        normal = by_face(equations.normal)
        self._coupling = -equations.leaf.across * normal
        diagonal = equations.leaf.own * self._across_ranks(xp.sum(normal, axis=0))
        diagonal[backend.asarray(fixed)] = 1
        self._inverses = None
        if layout.ranks.maximum(bool(equations.tangential) or closure.is_oblique):
            blocks = backend.asarray(np.eye(f), dtype) * diagonal[:, None]
            for j, matrix in enumerate(equations.leaf.tangents):
                factors = equations.tangential[j] if equations.tangential else 0 * equations.normal
                blocks += matrix * self._across_ranks(xp.sum(by_face(factors), axis=0))[:, None]
            if closure.blocks is not None:
                blocks[self._on_wall] += backend.asarray(closure.blocks, dtype)
            self._inverses = backend.empty(blocks.shape, dtype)
            backend.invert(blocks, self._inverses)
            self._gain = backend.asarray(np.ones((1, 1)), dtype)
        else:
            if closure.blocks is not None:
                diagonal[self._on_wall] += backend.asarray(closure.blocks.diagonal(0, 1, 2), dtype)
            self._gain = 1 / diagonal
            self._coupling *= self._gain
        self._sweeps = self._count_sweeps(np.cos(distinct[:, None] % 1009 * 0.7 + np.arange(f)))

    def _find_borders(self, slots: np.ndarray, on_wall: np.ndarray) -> list[tuple[int, Array]]:
        """For each neighbouring rank, the faces that we share with it, in their global order."""
        layout, grid = self._equations.layout, self._equations.layout.grid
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
        backend, ranks = self._equations.backend, self._equations.layout.ranks
        for rank, faces in self._borders:
            ranks.send(to_host(backend.take(partial, faces, -2)), rank)
        for rank, faces in self._borders:
            partial[..., faces, :] += backend.asarray(ranks.receive(rank))
        return partial

    def _count_sweeps(self, error: np.ndarray) -> int:
        equations = self._equations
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
        pulls = self._equations.backend.take(values, self._opposite, 1)
        pulls *= self._coupling
        total = pulls[:, 0] + pulls[:, -1] if pulls.shape[1] == 2 else pulls[:, 0]
        total += known
        return self._settle(total)

    def _settle(self, total: Array) -> Array:
        total = self._across_ranks(total)
        if self._inverses is None:
            return total
        backend = self._equations.backend
        # Real blocks stay real: the two parts of complex values are more rows.
        split = total.dtype != self._inverses.dtype
        rows = backend.xp.concat([total.real, total.imag]) if split else total
        out = backend.empty(rows.shape, rows.dtype)
        backend.apply(rows.swapaxes(0, 1), self._inverses, out.swapaxes(0, 1))
        return out[: len(total)] + 1j * out[len(total) :] if split else out

    def solve(self, interior: Array, data: Array, offset: Array = None) -> Array:
        """The faces `(..., leaves, faces_size)`; the arguments are those of `Solver.solve`."""
        equations, backend, layout = self._equations, self._equations.backend, self._equations.layout
        lead, f = interior.shape[:-2], layout.face_size
        flux = backend.times(interior, layout.leaf(interior.dtype).normal)
        flux *= equations.normal
        if offset is not None:
            flux += offset
        shares = backend.take(flux.reshape(-1, layout.count * layout.sides, f), self._slots, 1)
        shares *= self._minus_counted
        known = backend.xp.sum(shares, axis=1)
        if data is not None and self._on_wall.size:
            known.reshape(*lead, -1, f)[..., self._on_wall, :] += self._weight * data
        known *= self._gain
        values = self._settle(known.copy())
        for _ in range(self._sweeps):
            values = self._sweep(values, known)
        return backend.take(values, self._face, 1).reshape(*lead, layout.count, -1)
