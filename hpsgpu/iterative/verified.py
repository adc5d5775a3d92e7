"""Direct solvers that must pass a test solve, with iterative refinement if they need it.

The tree gives each leaf values on all of its faces. In a fast flow that is one face too many, and
digits are lost even though the whole system is well conditioned. So the tree then preconditions an
iteration. If it has lost nearly all digits, it first gets artificial diffusion along the flow.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..discrete.collocation import Collocation
from ..discrete.fluxform import Part, accumulate
from ..discrete.solvers import Footprint, Inverter, LinearSolver, Tally
from ..discrete.soundness import is_sound, require_sound, trial_error
from ..discrete.system import LinearSystem
from ..errors import ConvergenceError
from .refinement import Refined, RefinedSolver, Refinement

Tree = Callable[[LinearSystem], Inverter]
_MILD = 1e8  # the ratio of L to the shift, up to which a factorization needs no test of its own
_REFINE_ABOVE = {8: 1e-10, 4: 1e-3}  # the error of the test solve, by bytes in a real number
_DAMP_ABOVE = 0.1  # and that above which the tree is no good preconditioner
_PECLET = 1e5  # of a leaf, once it is damped
_USABLE = 1e-4  # the error up to which a stalled refinement is returned, with a warning


class Verified:
    """An exact `Inverter` whose factorizations are tested. `tree` makes the tree of any system."""

    is_exact = conserves = True

    def __init__(
        self, inverter: Inverter, system: LinearSystem, real: np.dtype, tree: Tree, tally: Tally
    ) -> None:
        self._inverter, self._system, self._real = inverter, system, real
        self._tree, self._tally = tree, tally
        self.name, self.is_cheap = inverter.name, inverter.is_cheap
        self.is_diagonal, self.prepare = inverter.is_diagonal, inverter.prepare
        # The separable solver has tested its eigenvectors, which serve every scale and shift.
        self._has_passed = inverter.name == "separable"

    @property
    def footprint(self) -> Footprint:
        return self._inverter.footprint

    def factor(self, scale: float, shift: float) -> LinearSolver:
        """Where a test costs more than a factorization, one test serves for all."""
        solver, system, real = self._inverter.factor(scale, shift), self._system, self._real
        # The shift is lost in the rounding of a far larger L, as across a very thin sheet.
        is_mild = _MILD * abs(shift) > abs(scale) * system.stiffness
        if self.is_cheap and self._has_passed and is_mild and not system.can_resonate(scale, shift):
            return solver
        equations = Collocation(system, system.dtype(real))
        error = trial_error(equations, solver, scale, shift)
        self._has_passed = True
        if error > _REFINE_ABOVE[real.itemsize] and self.name == "hps" and _has_flow(system):
            self._has_passed, near = False, solver
            if not error < _DAMP_ABOVE:
                near = self._tree(_damped(system)).factor(scale, shift)
            # The first iteration can gain six digits, and the next ones hardly any.
            how = Refinement(patience=25, least_rate=0.5, usable=_USABLE)
            owner = Refined(system, real, self._inverter, how, self._tally)
            refined = RefinedSolver(owner, near, scale, shift)
            with suppress(ConvergenceError):
                smaller = trial_error(equations, refined, scale, shift)
                is_mended = is_sound(smaller, real) and not is_sound(error, real)
                if is_mended or smaller < np.fmin(error, 1) / 100:
                    solver, error = refined, smaller
        require_sound(system, error, scale, shift, real)
        return solver


def _has_flow(system: LinearSystem) -> bool:
    return bool(system.layout.ranks.maximum(any(len(key[2]) == 1 for key in system.frozen)))


def _damped(system: LinearSystem) -> LinearSystem:
    """`system`, with more diffusion along each axis where a leaf is above `_PECLET`."""
    factors = dict(system.factors)
    for (i, j, axes), speed in system.frozen.items():
        if len(axes) == 1 and (diffusion := system.frozen.get((i, j, 2 * axes))) is not None:
            peclet = np.abs(speed).max(axis=1) / np.abs(diffusion).max(axis=1)
            more = diffusion * np.maximum(peclet / _PECLET - 1, 0)[:, None]
            more = more if system.row_scale is None else more / system.row_scale
            accumulate(factors, Part("term", i, j, 2 * axes), more)
    return replace(system, factors=factors)
