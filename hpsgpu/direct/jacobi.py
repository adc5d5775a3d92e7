"""Face values from interior ones, for any system: Jacobi's iteration over the faces.

The flux through a face depends on the face itself about `p^2` times more strongly than on the
opposite faces of its two leaves, so about eight sweeps reach rounding error. A flux along the faces
couples adjacent faces too, and takes more. The number of sweeps is fixed at the start.
"""

from functools import partial

import numpy as np

from ..backend import Array, Routines, Step, run
from ..backend.kernels import Gather, Sum, Term, copy
from ..discrete.collocation import Collocation
from ..errors import SingularOperatorError
from ..geometry.faces import SharedFaces, SideMap
from ..geometry.traces import ALONG_LINES, line_weights
from .contacts import ContactElimination

_MOST_SWEEPS = 100


class JacobiFaces:
    """See `FaceSolver`. Raises `SingularOperatorError` if the iteration does not converge.

    Its own arrays are `(columns, faces, face_size)`, with each face once.
    """

    def __init__(self, equations: Collocation) -> None:
        layout, backend, dtype = equations.layout, equations.backend, equations.dtype
        self._equations, self._backend, self._shared = equations, backend, SharedFaces(layout)
        rows, shared, size = equations.system.wall_rows, self._shared, layout.face_size
        on_wall = shared.of_side[equations.system.walls.index]
        counted = shared.sides >= 0  # a fixed face ignores the flux
        counted[:, on_wall[rows.fixed]] = False
        self._minus_counted = backend.asarray(-1.0 * counted[..., None], np.finfo(dtype).dtype)
        self._counted = backend.asarray(np.where(counted, shared.sides, -1)[:, None, :, None])
        self._of_side = backend.asarray(shared.of_side.reshape(layout.faces.shape))
        self._map, self._routines = SideMap(layout), Routines(backend)
        self._on_wall = backend.asarray(on_wall)
        self._weight = backend.asarray(rows.weight[0], dtype)
        self._robin = backend.zeros((len(shared.numbers), size), dtype)
        self._robin[self._on_wall] = backend.asarray(rows.robin[0] + rows.fixed[:, None], dtype)
        is_along_lines = all(trace in ALONG_LINES for _, _, trace in equations.traces)
        self._inverses = None
        if layout.ranks.maximum(
            bool(layout.side_matrices or layout.contacts or not is_along_lines)
        ):
            self._invert_blocks()
        else:
            self._invert_diagonal()
        start = np.cos(shared.numbers[:, None] % 1009 * 0.7 + np.arange(size))
        self._sweeps = self._count_sweeps(backend.asarray(start[None], dtype))

    def _invert_diagonal(self) -> None:
        """Each face point depends only on itself and on the opposite points of its two leaves."""
        layout, backend, shared = self._equations.layout, self._backend, self._shared
        sides = np.maximum(shared.sides, 0)
        self._opposite = backend.asarray(shared.of_side[sides ^ 1])
        diagonal, across = self._robin.copy(), 0
        for (_, _, trace), factor in self._equations.traces.items():
            every = backend.xp.broadcast_to(factor, (layout.count, layout.faces_size))
            by_side = backend.take(every.reshape(-1, layout.face_size), backend.asarray(sides))
            by_side *= -self._minus_counted
            weights = line_weights(layout.p, trace)[1]
            diagonal += float(weights[-1]) * backend.xp.sum(by_side, axis=0)
            across = across + float(weights[0]) * by_side
        self._gain = 1 / shared.across_ranks(diagonal)
        self._coupling = -across * self._gain

    def _invert_blocks(self) -> None:
        """Invert the dependence of each face on itself."""
        equations, backend, layout = self._equations, self._backend, self._equations.layout
        size, dtype = layout.face_size, equations.dtype
        # Row k of every block comes from the k-th unit vector on every face.
        unit = np.tile(np.eye(size)[:, None], (1, layout.count, layout.sides))
        own_side = backend.asarray(np.kron(np.eye(layout.sides), np.ones((size, size))), dtype)
        traces = [
            (factor, own_side * layout.leaf(dtype).faces_matrix(trace))
            for (_, _, trace), factor in equations.traces.items()
        ]
        values = self._on_sides(self._map("to_side", backend.asarray(unit, dtype)), traces)
        flux = sum(factor * backend.times(values, matrix) for factor, matrix in traces)
        blocks = backend.asarray(np.eye(size)[:, None], dtype) * self._robin - self._inflow(flux)
        blocks = backend.asarray(self._shared.across_ranks(blocks).swapaxes(0, 1))
        self._inverses = backend.empty(blocks.shape, dtype)
        backend.invert(blocks, self._inverses)

    def _on_sides(self, values: Array, traces: list[tuple[Array, Array]]) -> Array:
        """From the `values` of the faces. Each side's flux is the sum of these `traces` of it."""
        return values

    def _nothing(self, values: Array) -> Array:
        return 0 * values

    def _count_sweeps(self, error: Array) -> int:
        zero = self._nothing(error)
        for sweeps in range(_MOST_SWEEPS):
            error = self._sweep(error, zero)
            size = self._equations.layout.ranks.maximum(float(self._backend.largest(error)))
            if size < 4 * np.finfo(error.dtype).eps:
                return sweeps
        raise SingularOperatorError("Jacobi's iteration over the faces does not converge.")

    def _sweep(self, values: Array, known: Array) -> Array:
        backend, shared = self._backend, self._shared
        if self._inverses is None:
            terms = backend.take(values, self._opposite, 1)
            terms *= self._coupling
            total = terms[:, 0] + terms[:, 1] if terms.shape[1] == 2 else terms[:, 0]
            total += known
            return shared.across_ranks(total)
        return self._routines(self._plan_sweep, values, known)

    def _plan_sweep(self, values: Array, known: Array) -> tuple[list[Step], Array]:
        """Add to `values` the inverse of each face's block times its residual."""
        layout, backend, dtype = self._equations.layout, self._backend, values.dtype
        faces, flux = backend.empty((2, len(values), layout.count, layout.faces_size), dtype)
        outflow, residual = backend.empty((2, *values.shape), dtype)
        robin, inverses = (backend.asarray(each, dtype) for each in (self._robin, self._inverses))
        steps: list[Step] = [
            Gather(
                values[:, None], self._of_side, faces.reshape(*faces.shape[:2], layout.sides, -1)
            ),
            *self._map.plan("to_side", faces),
            *self._equations.plan_flux(None, faces[None], flux[None]),
            *self._map.plan("to_face", flux),
            Gather(
                flux.reshape(len(values), 1, -1, layout.face_size),
                self._counted,
                outflow[:, :, None],
            ),
            Sum([Term(known), Term(outflow, -1.0), Term(values, -1.0, (robin,))], residual),
            *[partial(self._shared.across_ranks, residual)] * (layout.ranks.size > 1),
            Sum([Term(residual, matrix=inverses)], values, add=True),
        ]
        return steps, values

    def _inflow(self, flux: Array) -> Array:
        """Minus the sum on each face of its leaves' `flux`; zero on fixed faces."""
        return self._shared.total(flux, self._minus_counted)

    def solve(self, interior: Array, data: Array, offset: Array = None) -> Array:
        lead, flux = interior.shape[:-2], self._equations.flux(interior, None)
        if offset is not None:
            flux += offset
        known = self._inflow(flux)
        if data is not None and self._on_wall.size:
            known.reshape(*lead, *known.shape[1:])[..., self._on_wall, :] += self._weight * data
        if self._inverses is None:
            known *= self._gain
            values = self._shared.across_ranks(known.copy())
        else:
            values = self._sweep(self._backend.zeros(known.shape, known.dtype), known)
        for _ in range(self._sweeps):
            values = self._sweep(values, known)
        return self._shared.by_leaf(values).reshape(flux.shape)


class JacobiContacts(JacobiFaces):
    """The same where values may jump. A sweep eliminates those sides as the tree does.

    Its own arrays end with a copy of each side, since those do not follow from the faces alone.
    """

    def _on_sides(self, values: Array, traces: list[tuple[Array, Array]]) -> Array:
        equations, layout, rows = (
            self._equations,
            self._equations.layout,
            self._equations.system.contacts,
        )
        assert rows
        self._contacts = contacts = ContactElimination(layout, 1, equations.dtype)
        contacts.take(rows)
        if len(contacts.leaves):
            own = (equations.of(f, contacts.leaves)[:, None] * matrix for f, matrix in traces)
            shape = len(contacts.leaves), layout.faces_size, layout.faces_size
            contacts.operators(
                sum(own, self._backend.zeros(shape, np.result_type(values.dtype, np.float64)))
            )
        upward, downward = contacts.plan(0 * values, None, values)
        run(self._backend, *upward, *downward)
        return values

    def _count_sweeps(self, error: Array) -> int:
        sides = self._shared.by_leaf(error).reshape(1, -1, error.shape[2])
        return super()._count_sweeps(self._backend.xp.concat([error, sides], axis=1))

    def _nothing(self, state: Array) -> Array:
        """A `known` that is 0."""
        count, faces, size = state.shape
        return self._backend.zeros(
            (count, faces + self._equations.layout.faces.size, size), state.dtype
        )

    def _plan_sweep(self, state: Array, known: Array) -> tuple[list[Step], Array]:
        """`known` has the walls' data; and then by side, the interior's flux and the offset."""
        layout, backend, count = self._equations.layout, self._backend, len(self._shared.numbers)
        shape = len(state), layout.count, layout.faces_size
        faces, rows, flux, change = backend.empty((4, *shape), state.dtype)
        outflow, residual, moved = backend.empty(
            (3, len(state), count, layout.face_size), state.dtype
        )
        robin, inverses = (
            backend.asarray(each, state.dtype) for each in (self._robin, self._inverses)
        )
        values, sides = state[:, :count], state[:, count:]
        upward, downward = self._contacts.plan(flux, rows, change)
        steps: list[Step] = [
            copy(sides, faces.reshape(sides.shape)),
            *self._equations.plan_flux(None, faces[None], rows[None]),
            Sum([Term(known[:, count : state.shape[1]])], rows.reshape(sides.shape), add=True),
            *self._equations.plan_contacts(faces[None], rows[None]),
            Sum([Term(known[:, state.shape[1] :])], rows.reshape(sides.shape), add=True),
            copy(layout.leaf(state.dtype).zero(), flux),
            *upward,
            *self._map.plan("to_face", flux),
            Gather(
                flux.reshape(len(state), 1, -1, layout.face_size),
                self._counted,
                outflow[:, :, None],
            ),
            Sum(
                [Term(known[:, :count]), Term(outflow, -1.0), Term(values, -1.0, (robin,))],
                residual,
            ),
            *[partial(self._shared.across_ranks, residual)] * (layout.ranks.size > 1),
            Sum([Term(residual, matrix=inverses)], moved),
            Sum([Term(moved)], values, add=True),
            Gather(moved[:, None], self._of_side, change.reshape(*shape[:2], layout.sides, -1)),
            *self._map.plan("to_side", change),
            *downward,
            Sum([Term(change.reshape(sides.shape))], sides, add=True),
        ]
        return steps, state

    def solve(self, interior: Array, data: Array, offset: Array = None) -> Array:
        layout, count = self._equations.layout, len(self._shared.numbers)
        flux, end = self._equations.flux(interior, None), count + layout.faces.size
        state = self._backend.zeros(
            (flux.size // layout.faces.size // layout.face_size, end, layout.face_size), flux.dtype
        )
        known = self._nothing(state)
        given = known.reshape(*flux.shape[:-2], *known.shape[1:])
        given[..., count:end, :] = flux.reshape(given[..., end:, :].shape)
        if offset is not None:
            given[..., end:, :] = offset.reshape(given[..., end:, :].shape)
        if data is not None and self._on_wall.size:
            given[..., self._on_wall, :] = self._weight * data
        for _ in range(self._sweeps + 1):
            state = self._sweep(state, known)
        return state[:, count:].copy().reshape(flux.shape)
