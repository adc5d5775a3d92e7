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


class Rough:
    """An `Inverter` that gives way to the `exact` one, should a factorization fail its test."""

    name = "hps"
    is_exact = True
    conserves = is_cheap = is_diagonal = False

    def __init__(self, tree: Inverter, system: LinearSystem, exact: Callable[[], Inverter]) -> None:
        self._tree, self._system, self._exact = tree, system, exact

    @property
    def footprint(self) -> Footprint:
        return self._tree.footprint

    def prepare(self, columns: int, dtype: np.dtype) -> None:
        self._tree.prepare(columns, dtype)

    def factor(self, scale: float, shift: float) -> LinearSolver:
        solver = self._tree.factor(scale, shift)
        if self.conserves:  # it has given way
            return solver
        equations = Collocation(self._system, self._system.dtype(np.dtype(float)))
        if trial_error(equations, solver, scale, shift, _GOOD_ENOUGH) < _GOOD_ENOUGH:
            return solver
        del solver  # its memory is needed
        self._tree, self.conserves = self._exact(), True
        return self._tree.factor(scale, shift)
