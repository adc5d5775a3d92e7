"""Face values from interior ones: the solve with the identity, without a second factorization."""

from __future__ import annotations

import contextlib
from typing import Protocol

import numpy as np

from ..backend import Array
from ..errors import SingularOperatorError
from ..geometry.sharing import SharedFaces
from ..geometry.traces import ALONG_LINES, line_weights
from .collocation import Collocation
from .lines import DoesNotFitError, Lines, lines_of

_MOST_SWEEPS = 300
_LONGEST_LINE = 96  # leaves, up to which a dense product along a line beats the sweeps


class FaceSolver(Protocol):
    """Finds the faces on which a scalar system's flux is continuous and its conditions hold."""

    def solve(self, interior: Array, data: Array, offset: Array = None) -> Array:
        """The faces `(..., leaves, faces_size)`. See `LinearSolver.solve` for the arguments."""


def face_solver(equations: Collocation) -> FaceSolver:
    """The quickest that fits."""
    if max(equations.layout.shape) <= _LONGEST_LINE:
        with contextlib.suppress(DoesNotFitError):
            lines = lines_of(equations.system)
            if lines.exact:
                return LineFaces(equations, lines)
    return JacobiFaces(equations)


class LineFaces:
    """Solves along each grid line by one product, where all parallel lines have the same matrix."""

    def __init__(self, equations: Collocation, lines: Lines) -> None:
        self._equations = equations
        layout, backend = equations.layout, equations.backend
        self._gain = backend.asarray(-lines.gain, equations.dtype)
        self._wall_gain = backend.asarray(lines.wall_gain, equations.dtype)
        self._matrices = []
        for line in lines.axes:
            face = (np.arange(len(line.weights))[:, None] + np.arange(2)).ravel()
            self._matrices.append(line.solver()[np.ix_(face, face)].T)
        self._uploaded: dict[np.dtype, list[Array]] = {}

        # Number the slots' points so that each line's come together, axis after axis.
        number = np.arange(layout.count * layout.faces_size).reshape(
            *layout.shape, layout.ndim, 2, -1
        )
        by_axis = [np.moveaxis(number[..., a, :, :], (a, -2), (-2, -1)) for a in range(layout.ndim)]
        self._order = np.array([each.ravel() for each in by_axis])
        self._orders: dict[int, tuple[Array, ...]] = {}

    def solve(self, interior: Array, data: Array, offset: Array = None) -> Array:
        equations, backend = self._equations, self._equations.backend
        walls, dtype = equations.system.walls, np.dtype(interior.dtype)
        known = equations.flux_of_interior(interior)
        if offset is not None:
            known += offset
        known *= self._gain
        if data is not None and walls.count:
            walls.add(self._wall_gain * data, known)
        if dtype not in self._uploaded:
            self._uploaded[dtype] = [backend.asarray(matrix, dtype) for matrix in self._matrices]
        flat = known.reshape(*known.shape[:-2], -1)
        # By line, with the right-hand sides between the axes and the lines.
        columns = flat.size // flat.shape[-1]
        if columns not in self._orders:
            order = self._order[:, None] + flat.shape[-1] * np.arange(columns)[:, None]
            self._orders[columns] = tuple(map(backend.asarray, (order, np.argsort(order, None))))
        there, back = self._orders[columns]
        lines = backend.take(flat.reshape(-1), there)
        solved = backend.empty(lines.shape, dtype)
        for given, matrix, out in zip(lines, self._uploaded[dtype], solved, strict=True):
            backend.times(given.reshape(-1, len(matrix)), matrix, out)
        return backend.take(solved.reshape(-1), back).reshape(known.shape)


class JacobiFaces:
    """Jacobi's iteration over faces, with a number of sweeps that is found once and then fixed.

    The flux through a face depends on the face itself some `p^2` times more strongly than on the
    opposite faces of its two leaves, so about eight sweeps reach rounding error. Tangential fluxes
    couple adjacent faces too, and take more.
    """

    def __init__(self, equations: Collocation) -> None:
        self.equations = equations
        layout, backend, dtype = equations.layout, equations.backend, equations.dtype
        walls, closure, f = equations.system.walls, equations.system.closure, layout.face_size
        shared = SharedFaces(walls)
        distinct, slots, face = shared.numbers, shared.slots, shared.of_slot
        on_wall, self._across_ranks = face[walls.slot], shared.across_ranks
        counted = slots >= 0
        counted[:, on_wall[closure.fixed]] = False
        slots = np.maximum(slots, 0)
        self._slots, self._opposite = backend.asarray(slots), backend.asarray(face[slots ^ 1])
        self._face, self._on_wall = backend.asarray(face), backend.asarray(on_wall)
        self._minus_counted = backend.asarray(-1.0 * counted[..., None], np.finfo(dtype).dtype)
        self._weight = backend.asarray(closure.weight[0], dtype)
        self._loss = backend.zeros((len(distinct), f), dtype)
        self._loss[self._on_wall] = backend.asarray(closure.loss[0] + closure.fixed[:, None], dtype)

        diagonal, across, tangential = (
            self._loss.copy(),
            backend.zeros((*slots.shape, f), dtype),
            {},
        )
        for (_, _, trace), factor in equations.traces.items():
            every = backend.xp.broadcast_to(factor, (layout.count, layout.faces_size)).reshape(
                -1, f
            )
            by_slot = backend.take(every, self._slots) * -self._minus_counted
            if trace in ALONG_LINES:
                weights = line_weights(layout.p, trace)[1]
                diagonal += float(weights[-1]) * backend.xp.sum(by_slot, axis=0)
                across += float(weights[0]) * by_slot
            else:
                tangential[trace] = by_slot
        self._inverses = None
        if layout.ranks.maximum(bool(tangential)):
            self._inverses = self._block_inverses(diagonal, tangential, slots % layout.sides)
        else:
            self._gain = 1 / self._across_ranks(diagonal)
            self._coupling = -across * self._gain
        self._sweeps = self._count_sweeps(np.cos(distinct[:, None] % 1009 * 0.7 + np.arange(f)))

    def _block_inverses(
        self, diagonal: Array, tangential: dict[str, Array], side: np.ndarray
    ) -> Array:
        """The inverse of each face's dependence on itself."""
        layout, backend, dtype = self.equations.layout, self.equations.backend, self.equations.dtype
        f, sides = layout.face_size, backend.asarray(np.arange(layout.sides))
        blocks = backend.asarray(np.eye(f), dtype) * diagonal[:, None]
        for trace, factor in tangential.items():
            matrix = (
                layout.leaf(dtype).faces_matrix(trace).reshape(layout.sides, f, layout.sides, f)
            )
            own = backend.take(matrix[sides, :, sides, :], backend.asarray(side))
            blocks += backend.xp.sum(own * factor[:, :, None], axis=0)
        self._across_ranks(blocks.swapaxes(0, 1))
        inverses = backend.empty(blocks.shape, dtype)
        backend.invert(blocks, inverses)
        return inverses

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
            "alpha and beta have the same sign, or use more leaves between the walls."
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
