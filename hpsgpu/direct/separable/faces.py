"""Face values from interior ones, by one product along each grid line."""

from functools import partial

import numpy as np

from ...backend import Array, Routines
from ...backend.kernels import Gather, Kernel, Scatter, Sum, Term, Together
from ...discrete.collocation import Collocation
from .lines import DoesNotFitError, along, lattice_shape, lines_of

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
            self._matrices.append(line.solver()[face, face[:, None]])
        self._routines = Routines(backend)

        # Number the sides' points so that each line's come together, axis after axis.
        number = np.arange(layout.count * layout.faces_size).reshape(-1, layout.face_size)
        by_axis = [along(layout, number, axis).transpose(2, 0, 1) for axis in range(layout.ndim)]
        self._order = np.array([each.ravel() for each in by_axis])

    def solve(self, interior: Array, data: Array, offset: Array = None) -> Array:
        return self._routines(self._plan, interior, data, offset).copy()

    def _plan(self, interior: Array, data: Array, offset: Array) -> tuple[list[Kernel], Array]:
        equations, backend, layout = (
            self._equations,
            self._equations.backend,
            self._equations.layout,
        )
        system, lead = equations.system, interior.shape[:-2]
        upload = partial(backend.asarray, dtype=interior.dtype)
        faces = backend.empty((*lead, layout.count, layout.faces_size), interior.dtype)
        (known,) = system.by_component(faces)
        kernels = equations.plan_flux(system.by_component(interior), None, known[None])
        terms = [known] if offset is None else [known, offset.reshape(known.shape)]
        kernels.append(Sum([Term(each, factors=(upload(self._gain),)) for each in terms], known))
        if data is not None and system.walls.count:
            on_walls = backend.empty((1, 1, *lead, *data.shape[-2:]), faces.dtype)
            kernels.append(Sum([Term(data, factors=(upload(self._wall_gain),))], on_walls))
            sides = known.reshape(1, len(known), -1, layout.face_size)
            given, rows = on_walls.reshape(*sides.shape[:2], *data.shape[-2:]), system.walls.index
            kernels.append(Scatter(given, backend.asarray(rows), sides, add=True))
        flat, order = known.reshape(len(known), 1, -1, 1), backend.asarray(self._order)
        lines, solved = backend.empty((2, len(known), *self._order.shape, 1), faces.dtype)
        products = []
        for axis, matrix in enumerate(self._matrices):
            rows, found = (a[:, axis].reshape(len(known), -1, len(matrix)) for a in (lines, solved))
            products.append(Sum([Term(rows, matrix=upload(matrix))], found))
        return [
            *kernels,
            Gather(flat, order, lines),
            Together(products),
            Scatter(solved, order, flat),
        ], faces
