"""Direct solvers that must pass a test solve, with iterative refinement if they need it."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ..discrete.collocation import Collocation
from ..discrete.solvers import Footprint, Inverter, LinearSolver, Tally
from ..discrete.soundness import require_sound, trial_error
from ..discrete.system import LinearSystem
from ..errors import ConvergenceError
from .refinement import Refined, RefinedSolver, Refinement

_MILD = 1e8  # the ratio of L to the shift, up to which a factorization needs no test of its own
_REFINE_ABOVE = {8: 1e-10, 4: 1e-3}  # the error of the test solve, by bytes in a real number


class Verified:
    """An exact `Inverter` whose factorizations are tested."""

    is_exact = conserves = True

    def __init__(
        self, inverter: Inverter, system: LinearSystem, real: np.dtype, tally: Tally
    ) -> None:
        self._inverter, self._system, self._real, self._tally = inverter, system, real, tally
        self.name, self.is_cheap = inverter.name, inverter.is_cheap
        self.is_diagonal, self.prepare = inverter.is_diagonal, inverter.prepare
        # The separable solver has tested its eigenvectors, which serve every scale and shift.
        self._has_passed = inverter.name == "separable"

    @property
    def footprint(self) -> Footprint:
        """See `Inverter`."""
        return self._inverter.footprint

    def factor(self, scale: float, shift: float) -> LinearSolver:
        """See `Inverter`. Where a test costs more than a factorization, one serves for all."""
        solver, system, real = self._inverter.factor(scale, shift), self._system, self._real
        # The shift is lost in the rounding of a far larger L, as across a very thin sheet.
        is_mild = _MILD * abs(shift) > abs(scale) * system.stiffness
        if self.is_cheap and self._has_passed and is_mild and not system.can_resonate(scale, shift):
            return solver
        equations = Collocation(system, system.dtype(real))
        error = trial_error(equations, solver, scale, shift)
        self._has_passed = True
        # The tree gives each leaf values on all of its faces. In a fast flow that is one face too
        # many, and digits are lost even though the whole system is well conditioned.
        if error > _REFINE_ABOVE[real.itemsize] and self.name == "hps" and _has_flow(system):
            owner = Refined(system, real, self._inverter, Refinement(real), self._tally)
            refined, self._has_passed = RefinedSolver(owner, solver, scale, shift), False
            with suppress(ConvergenceError):
                if (smaller := trial_error(equations, refined, scale, shift)) < error / 100:
                    solver, error = refined, smaller
        require_sound(system, error, scale, shift, real)
        return solver


def _has_flow(system: LinearSystem) -> bool:
    here = any(part.kind != "trace" and len(part.what) == 1 for part in system.factors)
    return bool(system.layout.ranks.maximum(here))
