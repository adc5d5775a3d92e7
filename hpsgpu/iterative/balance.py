"""Keeps the totals between closed walls, where a preconditioner alone would not.

Sum the rows of `(scale * L + shift * mass) z = rhs` with the quadrature weights `w`. The fluxes
inside `L` leave only the flux through the faces, which is known. So the exact `z` meets

    sum(w (shift * mass + scale * reaction) z) = sum(w rhs) - scale * (flux through all faces).

One constant for each component makes an approximate `z` meet that too.
"""

import numpy as np

from ..backend import Array
from ..discrete.system import LinearSystem


class Balance:
    """The correction for one system whose walls all prescribe the flux. It has a single rank."""

    def __init__(self, system: LinearSystem, scale: float, shift: float, dtype: np.dtype) -> None:
        layout, every = system.layout, range(system.components)
        self._backend, self._m = layout.backend, layout.interior_size
        weights = layout.weights / layout.volume
        rows = [[scale * system.terms.get((i, j, ()), 0) * weights for j in every] for i in every]
        masses = np.array([shift * mass * weights for mass in system.mass])
        own = np.array(rows) + np.eye(len(rows))[:, :, None, None] * masses
        # The weights of a face are those of its grid lines, without the length of the lines.
        cubes = weights.reshape(-1, *(layout.p - 2,) * layout.ndim)
        axes = enumerate(layout.scales, start=1)
        lines = [cubes.sum(axis).reshape(len(cubes), -1) * each / 2 for axis, each in axes]
        on_faces = scale * np.hstack([each for each in lines for _ in range(2)])
        on_walls = system.wall_rows.weight * system.walls.of(on_faces)
        inverse = np.linalg.pinv(own.sum(axis=(2, 3)))
        # Each takes `(components, points)` to the constants.
        self._matrices = [
            self._backend.asarray(each.reshape(len(rows), -1).T, dtype)
            for each in (
                np.multiply.outer(inverse, weights),
                -inverse[:, :, None, None] * on_walls,
                np.multiply.outer(inverse, on_faces),
                -np.tensordot(inverse, own, 1),
            )
        ]

    def __call__(self, rhs: Array, data: Array, offset: Array, z: Array) -> None:
        """Correct `z` in place. All are `(components, members, ..., points)`."""
        total: Array = None
        arguments = rhs, data, offset, z[..., : self._m]
        for values, matrix in zip(arguments, self._matrices, strict=True):
            rows = self._backend.asarray(values.swapaxes(0, 1)).reshape(z.shape[1], -1)
            if rows.size:
                total = self._backend.times(rows, matrix, total, add=total is not None)
        z += total.T[:, :, None, None]
