"""Noticing that an old Jacobian holds a stiffness which the problem has lost.

Its corrections are then tiny, and any guess passes for a solution. So the solution is moved a
little, and the correction must take most of that back.
"""

from functools import cached_property

import numpy as np

from ..backend import Array
from ..discrete.residual import Stage
from .newton import Newton

_STIFF = 1e3  # the step times a reaction's rate, from which an old Jacobian can hide an error
_PAUSE = 10  # checks that are skipped, after one that cannot be trusted


class StiffnessCheck:
    """The check of one `Newton`. It costs up to two corrections, so it needs a reason.

    Attributes:
        patience: The steps in which the Jacobian is in doubt, for each check of it.
    """

    def __init__(self, newton: Newton) -> None:
        self._newton, self._equation = newton, newton.residual.equation
        statement = self._equation.statement
        self._takes_time = statement.jacobian_takes_time
        self._has_moving_operator = not statement.has_linear_operator
        self._has_moving_capacity = any(each.is_dynamic for each in statement.capacity)
        self.patience, self._doubts, self._pause = 4, 0, 0

    def fails(self, stage: Stage, x: Array, *, is_wary: bool) -> bool:
        """Whether the Jacobian is too stiff at the solution `x`. `is_wary` is reason enough."""
        self._pause = max(0, self._pause - 1)
        return not (self._pause or self._newton.is_linear) and self._fails(stage, x, is_wary)

    def calibrate(self, stage: Stage, x: Array) -> None:
        """Try a new Jacobian. If it fails too, a function bends too sharply for the check."""
        self._pause = _PAUSE * self._fails(stage, x, is_wary=True)

    def resume(self) -> None:
        """End a pause."""
        self._pause = 0

    def _fails(self, stage: Stage, x: Array, is_wary: bool) -> bool:
        jacobian, is_in_doubt = self._newton.jacobian, self._newton.is_in_doubt
        assert jacobian
        # Time can change a coefficient at once. Where `u` does, the rate is poor or goes unseen.
        is_due = is_wary or self._takes_time or (is_in_doubt and not self._doubts % self.patience)
        self._doubts = (self._doubts + 1) * is_in_doubt
        is_stiff = stage.step * jacobian.fastest > (1 if is_due else _STIFF)
        # A uniform shift shows a reaction or a capacity, and a rough one the diffusion and walls.
        if (is_stiff or (is_due and self._has_moving_capacity)) and self._keeps(stage, x, 1):
            return True
        return is_due and self._has_moving_operator and self._keeps(stage, x, self._rough)

    @cached_property
    def _rough(self) -> Array:
        """Signs that change from point to point. They agree on the two sides of each face."""
        layout = self._equation.layout
        signs = np.r_[(-1.0) ** layout.sorted_points[0].sum(axis=0), np.ones(layout.faces_size)]
        return layout.backend.asarray(signs, self._equation.real)

    def _keeps(self, stage: Stage, x: Array, pattern: Array) -> bool:
        """Whether the correction leaves most of a small shift of `x` by this pattern."""
        equation, newton = self._equation, self._newton
        shares = np.finfo(equation.real).eps ** 0.3 * (-0.7) ** np.arange(len(x))
        shares[equation.statement.constraints] = 0
        size = equation.largest(x) + equation.scales.floor(1e-3, 1e9)
        shift = equation.backend.asarray(shares.reshape(-1, 1, 1, 1), equation.real) * size
        shift = shift if newton.active is None else shift * newton.active
        left = shift * pattern + newton.correction(stage, x + shift * pattern)
        # If it overshoots instead, the Jacobian is too soft, and the iteration shows that itself.
        along = (left * pattern * equation.backend.xp.sign(shift)).real
        kept = equation.largest(along + abs(along)) / 2
        return bool(((kept > 0.7 * abs(shift)) & (abs(shift) > 1e3 * newton.negligible)).any())
