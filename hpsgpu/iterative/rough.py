"""A tree that is good to a few digits, which is all that Newton's iteration needs of it.

Its matrices are stored in single precision, and its leaves take few sweeps or none. So a solve
reads half the bytes, or far fewer.
"""

from collections.abc import Callable

import numpy as np

from ..discrete.collocation import Collocation
from ..discrete.solvers import Footprint, Inverter, LinearSolver
from ..discrete.soundness import trial_error
from ..discrete.system import LinearSystem

LEAF_TOLERANCE = 4e-3
_GOOD_ENOUGH = 5e-3  # the error of a test solve after at most two iterations
_SINGLE = np.finfo(np.float32)
_HARMLESS = 1e-4  # the rounding of single precision, times the condition number


class Rough:
    """An `Inverter` that gives way to the `exact` one, should a factorization fail its test.

    Attributes:
        is_fine: Whether the latest factorization is known to be good to several digits, untested.
    """

    name = "hps"
    is_exact = True
    conserves = is_cheap = is_diagonal = False

    def __init__(
        self,
        tree: Inverter,
        system: LinearSystem,
        exact: Callable[[], Inverter],
        *,
        has_dense_leaves: bool,
    ) -> None:
        self._tree, self._system, self._exact = tree, system, exact
        self._has_dense_leaves, self.is_fine = has_dense_leaves, False

    @property
    def footprint(self) -> Footprint:
        return self._tree.footprint

    def prepare(self, columns: int, dtype: np.dtype) -> None:
        self._tree.prepare(columns, dtype)

    def factor(self, scale: float, shift: float) -> LinearSolver:
        solver = self._tree.factor(scale, shift)
        if self.conserves:  # it has given way
            return solver
        self.is_fine = not self._system.layout.ranks.maximum(
            self._is_in_doubt(solver, scale, shift)
        )
        if self.is_fine:
            return solver
        equations = Collocation(self._system, self._system.dtype(np.dtype(float)))
        if trial_error(equations, solver, scale, shift, _GOOD_ENOUGH) < _GOOD_ENOUGH:
            return solver
        del solver  # its memory is needed
        self._tree, self.conserves = self._exact(), True
        return self._tree.factor(scale, shift)

    def _is_in_doubt(self, solver: LinearSolver, scale: float, shift: float) -> bool:
        """Rounding alone cannot spoil a well-conditioned tree whose numbers are well in range."""
        system, least = self._system, float(_SINGLE.tiny) ** 0.5
        is_mild = float(_SINGLE.eps) * abs(scale) * system.stiffness < _HARMLESS * shift
        if not (is_mild and self._has_dense_leaves and system.components == 1):
            return True
        if not system.mass[0].all() or system.can_resonate(scale, shift):
            return True
        largest = system.layout.backend.largest
        sizes = np.hstack([largest(each, (-2, -1)) for each in solver.stored if each.size])
        return not least < sizes.min() <= sizes.max() < 1 / least
