"""The solve on a short line, where each NumPy call takes longer than its arithmetic."""

import numpy as np

from ...backend import Array
from ...discrete.collocation import Collocation
from .assembly import flux_of_rows
from .leaves import DenseLeaves
from .sharing import Batches
from .skeleton import FlatSkeleton


class LineSolver:
    """A flat tree on the host, with its steps fused into few products. See `LinearSolver`."""

    def __init__(
        self, equations: Collocation, batches: Batches, leaves: DenseLeaves, skeleton: FlatSkeleton
    ) -> None:
        count, c = equations.layout.count, equations.system.components
        inverse, from_faces = leaves.stored
        to_flux = flux_of_rows(equations, inverse, batches.first)
        own = [inverse, to_flux, from_faces]
        if batches.count > 1:
            own = [matrices[batches.of] for matrices in own]
        self.stored = [*own, *skeleton.stored]
        self._inverse, self._to_flux, self._from_faces = own
        (self._from_flux, self._from_data), self._of_sides = skeleton.stored, skeleton.of_sides
        self._is_plain, self._count, self._components = c == batches.count == 1, count, c
        if self._is_plain:
            self._inverse, self._to_flux, self._from_faces = (matrices[0] for matrices in own)

    def solve(
        self, rhs: Array, data: Array, out: Array, offset: Array = None, faces: bool = True
    ) -> Array:
        if rhs.dtype != self._inverse.dtype or not self._is_plain or offset is not None:
            return self._solve_any(rhs, data, out, offset)
        rows = rhs.reshape(-1, len(self._inverse))
        found = rows.dot(self._to_flux).reshape(-1, 2 * self._count).dot(self._from_flux)
        if data is not None and data.size:
            found.reshape(*rhs.shape[:-2], -1)[...] += data[..., 0].dot(self._from_data)
        found = found.take(self._of_sides, 1)
        change = found.reshape(-1, 2).dot(self._from_faces)
        np.add(rows.dot(self._inverse), change, out.reshape(rows.shape))
        return found.reshape(*rhs.shape[:-1], 2) if faces else found

    def _solve_any(self, rhs: Array, data: Array, out: Array, offset: Array) -> Array:
        """Leaves come first here, and components last on the faces."""
        count, c, m = self._count, self._components, rhs.shape[-1]
        rows = rhs.reshape(c, -1, count, m).transpose(2, 1, 0, 3).reshape(count, -1, c * m)
        flux = (rows @ self._to_flux).swapaxes(0, 1).reshape(-1, count, 2, c)
        if offset is not None:
            flux += offset.reshape(c, -1, count, 2).transpose(1, 2, 3, 0)
        found = flux.reshape(len(flux), -1).dot(self._from_flux)
        if data is not None and data.size:
            if data.shape[:-2] != rhs.shape[:-2]:
                data = np.broadcast_to(data, (*rhs.shape[:-2], 2, 1))
            by_wall = data.reshape(c, -1, 2).transpose(1, 2, 0)
            found += by_wall.reshape(len(flux), -1).dot(self._from_data)
        found = found.take(self._of_sides, 1)
        interior = rows @ self._inverse
        interior += found.reshape(-1, count, 2 * c).swapaxes(0, 1) @ self._from_faces
        out.reshape(c, -1, count, m)[...] = interior.reshape(count, -1, c, m).transpose(2, 1, 0, 3)
        by_component = found.reshape(-1, count, 2, c).transpose(3, 0, 1, 2)
        return np.ascontiguousarray(by_component).reshape(*rhs.shape[:-1], 2)
