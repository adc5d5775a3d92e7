"""Face values from interior ones, by one product along each grid line."""

import numpy as np

from ...backend import Array
from ...discrete.collocation import Collocation
from .lines import DoesNotFitError, lattice_shape, lines_of

_LONGEST_LINE = 96  # leaves, up to which a dense product along a line beats Jacobi's sweeps


class LineFaces:
    """See `FaceSolver`. Raises `DoesNotFitError` unless all parallel lines have the same matrix."""

    def __init__(self, equations: Collocation) -> None:
        self._equations, layout, backend = equations, equations.layout, equations.backend
        shape = lattice_shape(layout)
        if max(shape) > _LONGEST_LINE or not (lines := lines_of(equations.system)).exact:
            raise DoesNotFitError("its grid lines are long, or differ")
        self._gain = backend.asarray(-lines.gain, equations.dtype)
        self._wall_gain = backend.asarray(lines.wall_gain[0], equations.dtype)
        self._matrices = []
        for line in lines.axes:
            face = (np.arange(len(line.weights))[:, None] + np.arange(2)).ravel()
            self._matrices.append(line.solver()[np.ix_(face, face)].T)
        self._uploaded: dict[np.dtype, list[Array]] = {}

        # Number the sides' points so that each line's come together, axis after axis.
        number = np.arange(layout.count * layout.faces_size).reshape(*shape, layout.ndim, 2, -1)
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
