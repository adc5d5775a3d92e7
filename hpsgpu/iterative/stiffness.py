"""Noticing that an old Jacobian holds a stiffness which the problem has lost.

Its corrections are then tiny, and any guess passes for a solution. So the solution is shifted a
little, and the correction must take most of that back.

Beside a kink, as that of a thermostat, the shift that shows a loss leads away from the stiff side,
so both signs are tried. But it may also cross a kink while the Jacobian is right. A far smaller
shift tells the two apart. That one cannot serve alone, as rounding blurs all but the stiff points.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from ..backend import Array
from ..discrete.differences import difference_step
from ..discrete.residual import Stage
from ..errors import ConvergenceError, warn
from .newton import Newton

_STIFF = 10  # the step times a reaction's rate, from which an old Jacobian can hide an error
_STEPS = 3  # of a difference quotient: so far from a kink, a Jacobian does not feel it
_KEPT = 0.7  # the share of a shift that only a stiff Jacobian leaves
_WHOLLY = 1e-3  # the most that is taken back of one which meets no stiffness at all
_MOST = 8  # new Jacobians for one stage, or in vain
_PAUSE = 10  # checks that are then skipped


class StiffnessCheck:
    """The check of one `Newton`. Each shift costs a correction, so it needs a reason.

    Attributes:
        patience: The steps in which the Jacobian is in doubt, for each check of it.
        is_suspect: Set when there may be a kink close by. Other stages could lie across it.
    """

    def __init__(self, newton: Newton) -> None:
        self._newton, self._equation = newton, newton.residual.equation
        self._anywhere = self._equation.layout.ranks.anywhere
        statement, self._eps = self._equation.statement, float(np.finfo(self._equation.real).eps)
        self._takes_time = statement.jacobian_takes_time
        self._has_moving_operator = not statement.has_linear_operator
        self._has_moving_capacity = any(each.is_dynamic for each in statement.capacity)
        self._has_moving_capacity |= bool(statement.stored)
        at_contacts = any("u" in given.names for given in statement.contact_laws())
        self._has_nonlinear_wall = statement.has_nonlinear_wall or at_contacts
        self.patience, self._doubts, self._pause = 4, 0, 0
        self.is_suspect = self._has_met_a_kink = False
        self._may_warn = self._equation.real.itemsize < 8
        self._vain = 0  # approximate Jacobians in a row that were made in vain

    def escape(self, stage: Stage, x: Array, *, is_wary: bool) -> Array | None:
        """If the Jacobian is too stiff at the solution `x`, a state at which to make a new one.

        It lies just beyond any kink. `is_wary` is reason enough for the check.
        """
        self._pause = max(0, self._pause - 1)
        if self._newton.is_linear or self._pause:
            return None
        size = None
        for pattern in self._patterns(stage, is_wary):
            size = self._size(x) if size is None else size
            try:
                beside = self._try(stage, x, size * pattern)
            except Exception:  # a shift has left a function's range
                if self._equation.layout.ranks.size > 1:  # the others could not follow
                    raise
                continue
            if beside is not None:
                return beside
        return None

    def doubts(self, stage: Stage, x: Array) -> bool:
        """Whether the step that ends at `x` must be taken again, with a check of each stage."""
        return self.escape(stage, x, is_wary=False) is not None or self.is_suspect

    def warn_of_precision(self) -> None:
        """Once. A stiff term holds `u` closer to its kink than single precision can tell."""
        if self._has_met_a_kink and self._may_warn:
            self._may_warn = False
            warn(
                "u is close to a value at which implicit or a wall turns very stiff. In float32, "
                "the run may stick there, jump or crawl. Use dtype='float64'."
            )

    def solve(self, stage: Stage, guess: Array, solve: Callable[[Array], Array]) -> Array:
        """`solve(guess)`, and again with new Jacobians until the solution passes or stays put."""
        x = solve(guess)
        for _ in range(_MOST):
            if (beside := self.escape(stage, x, is_wary=True)) is None:
                self._vain *= self._pause > 0
                return x
            jacobian = self._newton.refresh(stage, beside)
            is_rough = jacobian.is_long or not jacobian.is_exact
            del jacobian  # or the next one would need its memory too
            before, x = x, solve(beside)
            if is_rough:  # it may be stiff by design, and more of them would not help
                self._vain += 1
                self._pause = _PAUSE * (self._vain > _MOST)
                return x
            shift = self._eps**0.3 * abs(self._size(x))
            if not self._anywhere((abs(x - before) > shift) & (shift > 0)):
                return x
        raise ConvergenceError(
            f"At t = {stage.t:g} the iteration does not settle on either side of a value of u at "
            "which a function turns very stiff. Use a smaller dt, or dt=None for adaptive steps; "
            "or make that function less steep."
        )

    def resume(self) -> None:
        """End a pause."""
        self._pause = 0

    def _try(self, stage: Stage, x: Array, unit: Array) -> Array | None:
        """`escape` for shifts along `unit`. A Jacobian that is too soft shows in the iteration."""
        equation, shift, slight = self._equation, self._eps**0.3 * unit, self._eps**0.8 * unit
        is_kept = self._correction(stage, x + shift).real / shift > _KEPT - 1
        is_kept &= abs(shift) > 1e3 * self._newton.negligible
        if not self._anywhere(is_kept):
            return None
        if not (self._has_nonlinear_wall or self._stiffness(stage) > _STIFF):
            return x
        self.is_suspect, change = True, self._correction(stage, x)
        ahead, behind = (
            (self._correction(stage, x + each) - change).real / each for each in (slight, -slight)
        )
        is_lost = (ahead > _KEPT - 1) & (behind > _KEPT - 1)
        self._has_met_a_kink = self._has_met_a_kink or self._anywhere(is_kept & ~is_lost)
        # A point that rests on a kink is soft on one side, and has nowhere to go. One that is held
        # there has a correction, however small, and has left the stiff side altogether.
        is_pushed = change.real / slight > np.where(ahead > -_WHOLLY, 0, 4 * self._eps**0.2)
        is_kept &= is_lost | ((ahead > _KEPT - 1) & is_pushed)
        if not self._anywhere(is_kept):
            return None
        step = difference_step(x, equation.scales.for_differences(equation.largest(x)))
        return x + _STEPS * step * is_kept * equation.backend.xp.sign(change.real)

    def _stiffness(self, stage: Stage) -> float:
        assert self._newton.jacobian
        return stage.step * self._newton.jacobian.fastest

    def _correction(self, stage: Stage, x: Array) -> Array:
        self._newton.tally.iterations += 1
        return self._newton.correction(stage, x)

    def _patterns(self, stage: Stage, is_wary: bool) -> Iterator[Array]:
        """A uniform shift shows a reaction or a capacity; a rough one, diffusion and walls."""
        stiffness, is_in_doubt = self._stiffness(stage), self._newton.is_in_doubt
        # Time can change a coefficient at once. Where `u` does, the rate is poor or goes unseen.
        is_due = is_wary or self._takes_time or (is_in_doubt and not self._doubts % self.patience)
        self._doubts = (self._doubts + 1) * is_in_doubt
        if stiffness > _STIFF:
            yield from (1, -1)
        elif is_due and (stiffness > 1 or self._has_moving_capacity):
            yield 1
        if self._has_nonlinear_wall:
            yield from (self._rough, -self._rough)
        elif is_due and self._has_moving_operator:
            yield self._rough

    @cached_property
    def _rough(self) -> Array:
        """Signs that change from point to point. They agree on the two sides of each face."""
        layout = self._equation.layout
        signs = np.r_[(-1.0) ** layout.sorted_points[0].sum(axis=0), np.ones(layout.faces_size)]
        return layout.backend.asarray(signs, self._equation.real)

    @cached_property
    def _shares(self) -> Array:
        """The components move unequally, or a term in their difference would not be felt."""
        shares = (-0.7) ** np.arange(self._equation.shape[0])
        shares[self._equation.statement.constraints] = 0
        return self._equation.backend.asarray(shares.reshape(-1, 1, 1, 1), self._equation.real)

    def _size(self, x: Array) -> Array:
        """What the shifts of each component are a share of."""
        equation, active = self._equation, self._newton.active
        size = self._shares * (equation.largest(x) + equation.scales.floor(1e-3, 1e9))
        return size if active is None else size * active
