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

from ..backend import Array, to_host
from ..discrete.system import LinearSystem

Solve = Callable[[Array, Array, Array], Array]  # from `rhs`, `data` and `offset` to `z`


class Balance:
    """The correction for some `equations` of a system, which `solve` nearly inverts."""

    def __init__(
        self,
        system: LinearSystem,
        equations: list[int],
        factors: tuple[float, float],
        solve: Solve,
        dtype: np.dtype,
    ) -> None:
        layout, (scale, shift), count = system.layout, factors, system.components
        self._backend, self._ranks, m = layout.backend, layout.ranks, layout.interior_size
        weights = layout.weights / layout.volume
        # By total, then as the arguments of `__call__`: the weight that each of their entries has.
        on_rhs = np.zeros((len(equations), count, *weights.shape))
        on_offset = np.zeros((*on_rhs.shape[:-1], layout.faces_size))
        on_data = np.zeros((*on_rhs.shape[:2], *system.wall_rows.weight.shape[1:]), dtype)
        on_z = np.zeros((*on_rhs.shape[:-1], m + layout.faces_size), dtype)
        responses = []
        for n, i in enumerate(equations):
            on_rhs[n, i], on_offset[n, i] = weights, scale * _face_weights(system, i, weights)
            on_walls = system.walls.of(on_offset[n, i]) * _is_flux(system, i)
            on_data[n, i] = -on_walls * system.wall_rows.weight[i]
            through_walls = np.zeros(on_offset.shape[2:], dtype)
            by_side = through_walls.reshape(-1, layout.face_size)
            by_side[system.walls.index] = on_walls * system.wall_rows.robin[i]
            on_z[n, i, :, :m], on_z[n, i, :, m:] = -shift * system.mass[i] * weights, through_walls
            for j in range(count):
                on_z[n, j, :, :m] -= scale * system.terms.get((i, j, ()), 0) * weights
            given = (on_rhs[n] > 0) * system.mass[i], 0 * on_data[n], 0 * on_offset[n]
            found = solve(*(self._backend.asarray(each[:, None], dtype) for each in given))
            responses.append(to_host(found)[:, 0])
        totals = -layout.ranks.total(np.tensordot(on_z, np.array(responses), ([1, 2, 3],) * 2))
        inverse = _inverse(totals)
        self._responses = self._backend.asarray(np.tensordot(inverse.T, responses, 1), dtype)
        self._matrices = [
            self._backend.asarray(each.reshape(len(equations), -1).T, dtype)
            for each in (on_rhs, on_data, on_offset, on_z)
        ]

    def __call__(self, rhs: Array, data: Array, offset: Array, z: Array) -> None:
        """Correct `z` in place. All are `(components, members, ..., points)`."""
        backend, missing = self._backend, None
        for values, matrix in zip((rhs, data, offset, z), self._matrices, strict=True):
            rows = backend.asarray(values.swapaxes(0, 1)).reshape(z.shape[1], -1)
            if rows.size:
                missing = backend.times(rows, matrix, missing, add=missing is not None)
        if self._ranks.size > 1:
            missing = backend.asarray(self._ranks.total(to_host(missing)))
        change = backend.times(missing, self._responses.reshape(len(self._responses), -1))
        z += change.reshape(z.shape[1], len(z), *z.shape[2:]).swapaxes(0, 1)


def _face_weights(system: LinearSystem, equation: int, weights: np.ndarray) -> np.ndarray:
    """Those of the grid lines, without their length. An equation that has no flux gets 0."""
    layout = system.layout
    cubes = weights.reshape(-1, *(layout.p - 2,) * layout.ndim)
    axes = enumerate(layout.scales, start=1)
    lines = [cubes.sum(axis).reshape(len(cubes), -1) * each / 2 for axis, each in axes]
    has_flux = any(i == equation and len(axes) == 2 for i, _, axes in system.frozen)
    return np.hstack([each for each in lines for _ in range(2)]) * has_flux


def _is_flux(system: LinearSystem, equation: int) -> np.ndarray:
    """Where a wall's row is not that of a side which collapses, and so has no flux."""
    names = "regular", "extrapolation"
    traces = [f for (i, _, name), f in system.traces.items() if i == equation and name in names]
    return np.asarray(reduce(np.logical_and, (system.walls.of(f) == 0 for f in traces), True))


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """The pseudo-inverse of a matrix whose rows and columns may have any sizes."""
    rows = 1 / (np.abs(matrix).max(axis=1, keepdims=True) + 1e-300)
    columns = 1 / (np.abs(rows * matrix).max(axis=0) + 1e-300)
    scaled = np.nan_to_num(rows * matrix * columns)
    return np.asarray(columns[:, None] * np.linalg.pinv(scaled) * rows.T)
