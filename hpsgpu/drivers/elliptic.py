"""One elliptic solve as a program: the solver, and then all that is read off its result."""

from functools import reduce

import numpy as np

from ..backend import Array, Step
from ..backend.kernels import Kernel, Largest, Sum, Term, view
from ..discrete.solvers import LinearSolver, Solve
from ..geometry import chebyshev
from ..geometry.part import Part
from .resolution import UNRESOLVED


class Solved:
    """The arrays that it writes, for a `source (..., leaves, interior_size)` and boundary `data`.

    Attributes:
        steps: Those of the program.
        room: For `Part.from_leaves`. `interior`, `faces` and `corners` are its views.
    """

    def __init__(self, solver: LinearSolver, part: Part, source: Array, data: Array) -> None:
        self._layout = layout = solver.system.layout
        self.room, views = part.empty_by_leaf(source.shape[:-2], source.dtype)
        self.interior, self.faces, self.corners = views
        columns = source.size // (layout.count * layout.interior_size)
        rhs, interior, faces, corners = (view(a, columns, *a.shape[-2:]) for a in (source, *views))
        data = None if data is None else data[None, None]
        self.steps: list[Step] = solver.plan(
            Solve(rhs[None], data, None, interior[None], faces[None])
        )
        self.steps += layout.leaf(source.dtype).plan_output_corners(interior, faces, corners)
        if not layout.backend.is_device:
            self.steps += self._plan_screen(interior, faces)

    def _plan_screen(self, interior: Array, faces: Array) -> list[Kernel]:
        matrix, real = self._layout.leaf(interior.dtype).table(_mixed_tails), interior.real.dtype
        last = np.empty((*interior.shape[:2], matrix.shape[1]), interior.dtype)
        by_leaf, self._sizes = (np.empty((2, *last.shape[:n]), real) for n in (2, 1))
        tails = Sum([Term(interior, matrix=matrix)], last), Largest(last, by_leaf[0])
        return [*tails, Largest(faces, by_leaf[1]), Largest(by_leaf, self._sizes)]

    def is_clear(self) -> bool:
        """Whether a cheap test on the host shows it to be finite, and far from under-resolved."""
        if self._layout.backend.is_device:
            return False
        columns = zip(*self._sizes.tolist(), strict=True)  # quicker than NumPy, for so few
        is_clear = all(tail - UNRESOLVED / 30 * size <= 0 for tail, size in columns)
        return not self._layout.ranks.maximum(not is_clear)


def _mixed_tails(p: int, ndim: int) -> np.ndarray:
    """From the interior to the last coefficients of one weighted sum of grid lines per axis."""
    last = chebyshev.last_coefficients(chebyshev.points(p)[1:-1])[2:].T
    mixture = 1 + np.cos(np.arange(p - 2) ** 2)[:, None]
    mixture, axes = mixture / mixture.sum(), range(ndim)
    return np.hstack(
        [reduce(np.kron, [last if a == axis else mixture for a in axes]) for axis in axes]
    )
