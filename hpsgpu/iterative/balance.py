"""Gets the totals right, where a factorization alone would not.

Sum the rows of `(scale * L + shift * mass) z = rhs` with the quadrature weights `w`. The fluxes
inside `L` leave only the flux through the faces, which the walls' rows give. So the exact `z` meets

    sum(w (shift * mass + scale * reaction) z) = sum(w rhs) - scale * (flux through all faces).

A preconditioner misses that. So does an exact factorization if the step is very long, for the mass
and a slow reaction are then lost in the rounding of the diffusion. The sum has no diffusion in it.
For each equation, one multiple of the response to a uniform source makes `z` meet it.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np

from ..backend import Array, Step, to_host
from ..backend.kernels import Sum, Term, Total
from ..discrete.scales import over_ranks
from ..discrete.system import LinearSystem


class Balance:
    """The correction for some `equations` of a system.

    Args:
        factors: The scale and the shift.
        per_data: For each component, the data on a wall for a residual of 1 there.
        solve: Nearly inverts the system: from the residual's rows to `z`, for one column.
    """

    def __init__(
        self,
        system: LinearSystem,
        equations: list[int],
        factors: tuple[float, float],
        per_data: np.ndarray,
        solve: Callable[[Array], Array],
    ) -> None:
        layout, (scale, shift), count = system.layout, factors, system.components
        self._backend, self._layout, m = layout.backend, layout, layout.interior_size
        weights, rows, home = layout.weights / layout.volume, system.wall_rows, system.home
        # By total: the weight that each entry of the residual has, and each of `z`.
        shape = 2, len(equations), count, layout.count, m + layout.faces_size
        on_rows, on_z = np.zeros(shape, system.dtype(np.dtype(float)))
        responses, walls = [], (system.walls.leaf, system.walls.side)
        for n, i in enumerate(equations):
            on_faces = scale * _face_weights(system, i)
            on_walls = system.walls.of(on_faces) * _is_flux(system, i)
            on_rows[n, i] = np.hstack([weights, on_faces])
            own, of_z = (
                a[n, i, :, m:].reshape(layout.count, layout.sides, -1) for a in (on_rows, on_z)
            )
            own[walls] = own[walls] * rows.fixed.all() - on_walls * rows.weight[i] * per_data[i]
            of_z[walls] = on_walls * rows.robin[i]
        on_z, weights = home.asarray(on_z), home.asarray(weights)
        for n, i in enumerate(equations):
            on_z[n, i, :, :m] = -shift * system.mass[i] * weights
            for j in range(count):
                on_z[n, j, :, :m] -= scale * system.terms.get((i, j, ()), 0) * weights
            source = home.zeros(shape[2:], on_z.dtype)
            source[i, :, :m] = system.mass[i]
            responses.append(solve(source[:, None]))
        # The members of a stacked system have their own totals.
        dtype, apart = responses[0].dtype, (*shape[1:3], len(system.members) or 1, -1, shape[-1])
        found = home.asarray(np.stack(responses))
        on_rows, on_z, found = (each.reshape(apart) for each in (on_rows, on_z, found))
        totals = -layout.ranks.total(to_host(np.einsum("ncmkp,lcmkp->mnl", on_z, found)))
        inverses = home.asarray(np.array(list(map(_inverse, totals))))
        mixed = np.einsum("mln,lcmkp->nmkcp", inverses, found)
        self._responses = self._backend.asarray(mixed, dtype)
        self._weights = [
            self._backend.asarray(a.transpose(2, 3, 0, 1, 4), dtype) for a in (on_rows, on_z)
        ]

    def plan(self, rows: Array, z: Array) -> list[Step]:
        """Correct `z` in place. Both are `(components, members, leaves, points)`."""
        backend, (count, members, leaves, _), totals = self._backend, z.shape, len(self._responses)
        parts, missing = (
            backend.empty((members, totals, *s), z.dtype) for s in ((2, leaves, count), ())
        )
        given = [values.transpose(1, 2, 0, 3) for values in (rows, z)]
        steps: list[Step] = [
            Total(values[:, :, None], parts[:, :, k].swapaxes(1, 2), weights)
            for k, (values, weights) in enumerate(zip(given, self._weights, strict=True))
        ]
        steps.append(Total(parts.reshape(members, totals, -1), missing))
        steps += over_ranks(self._layout, "total", missing)
        shares = missing.T[..., None, None, None]
        pairs = zip(self._responses, shares, strict=True)
        return [
            *steps,
            Sum([Term(each, factors=(share,)) for each, share in pairs], given[1], add=True),
        ]


def _face_weights(system: LinearSystem, equation: int) -> np.ndarray:
    """Those of the rows that are a flux. At a contact, the holder's row has that of both sides."""
    layout = system.layout
    has_flux = any(i == equation and len(axes) == 2 for i, _, axes in system.frozen)
    return np.asarray(layout.face_weights * has_flux * ~layout.may_jump.repeat(layout.face_size, 1))


def _is_flux(system: LinearSystem, equation: int) -> np.ndarray:
    """Where a wall's row is not that of a side which collapses, and so has no flux."""
    names = "regular", "extrapolation"
    traces = [f for (i, _, name), f in system.traces.items() if i == equation and name in names]
    return np.asarray(reduce(np.logical_and, (system.walls.of(f) == 0 for f in traces), True))


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """The pseudo-inverse of a matrix whose rows and columns may have any sizes."""
    if matrix.size == 1:
        return np.nan_to_num(1 / matrix, posinf=0, neginf=0)
    rows = 1 / (np.abs(matrix).max(axis=1, keepdims=True) + 1e-300)
    columns = 1 / (np.abs(rows * matrix).max(axis=0) + 1e-300)
    scaled = np.nan_to_num(rows * matrix * columns)
    return np.asarray(columns[:, None] * np.linalg.pinv(scaled) * rows.T)
