"""The scheme that survives a front: it takes a `MonotoneStep` for as long as there is one."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..backend import Array, to_host
from ..discrete.roughness import Roughness
from ..discrete.solvers import Solvers
from ..discrete.twopoint import has_two_points
from ..errors import ConvergenceError, DivergenceError
from ..iterative.fronts.newton import Failed, DEBUG
from ..iterative.newton import Newton
from ..model.precision import Precision
from ..model.statement import Statement
from .iterated import CoefficientError, IteratedScheme
from .monotone import ROUGH, MonotoneStep, Taken
from .tableau import Tableau
import os
P = dict(theta=2, theta2=1)
P.update(eval('dict(%s)' % os.environ.get('P', '')))

# `stored` is steep in a leaf whose tail and `Roughness.contrasts` are above one of these pairs.
_STEEP = (1e-2, 3), (1e-4, 100)
_FAILURES = 3  # of adaptive steps, after which `stored` is taken to have a kink
_HALVINGS = 25  # of a fixed step


def may_have_fronts(statement: Statement, precision: Precision) -> bool:
    """Whether a real problem that iterates can take a `MonotoneStep`.

    Without `stored`, each equation must be one component's own, with a conserved total.
    """
    if statement.stored:
        return True
    terms = filter(None, (statement.implicit, statement.nonlinear))
    is_own = all(set(forms) <= {i} for i, forms in enumerate(statement.operators))
    is_plain = not any("u" in given.names or given.is_zero for given in statement.capacity)
    is_double = precision.real.itemsize == 8
    is_local = not any(term.derivatives for term in terms)
    return is_own and is_plain and is_double and is_local and has_two_points(statement)


class FrontScheme(IteratedScheme):
    """Until a front shows, and once it has gone, its steps are those of `IteratedScheme`."""

    def __init__(
        self, newton: Newton, tableau: Tableau, corrected: bool, span: float, choice: Solvers
    ) -> None:
        super().__init__(newton, tableau, corrected, span)
        self._choice, self._roughness = choice, Roughness(self._residual)
        self._monotone: MonotoneStep | None = None
        self._taken: Taken | None = None  # the latest attempt, if it was one
        self._is_on, self._failures, self._rtol = False, 0, 1e-6
        self._patience = self._wait = 0  # steps without a front, before it turns back
        self._allowance = 0.0

    @property
    def order(self) -> int:
        return 2 if self._taken else super().order

    @property
    def allowance(self) -> float:
        return self._allowance if self._taken else 0

    @property
    def steps_are_free(self) -> bool:
        return self._is_on

    def adapt(self, rtol: float) -> None:
        super().adapt(rtol)
        self._rtol = rtol

    def begin(self, t: float, *, is_checked: bool = False) -> None:
        self._monotone, self._taken, self._is_on = None, None, False
        super().begin(t, is_checked=is_checked)
        if self._shows_front(t, self.state):
            self._turn_on()

    def _shows_front(self, t: float, x: Array) -> bool:
        equation, guard, roughness = self.equation, self._guard, self._roughness
        has_vanished, guard.has_vanished = guard.has_vanished, False
        if has_vanished or not equation.stored:
            return has_vanished
        held = equation.stored(x[..., : self._m])
        tails = roughness.tails(x, held)
        if not self._anywhere(tails > _STEEP[-1][0]):
            return False
        contrasts = roughness.contrasts(x, held)
        is_steep = sum((tails > tail) & (contrasts > contrast) for tail, contrast in _STEEP) > 0
        is_swept = (tails > _STEEP[0][0]) & (roughness.peclet_numbers(t, x) > 2)
        return self._anywhere(is_steep | is_swept)

    def _anywhere(self, flags: Array) -> bool:
        return bool(self.equation.layout.ranks.maximum(bool(flags.any())))

    def _turn_on(self) -> None:
        if self._monotone is None:
            self._monotone = MonotoneStep(self._residual, self._choice, self._roughness, self.state)
        self._is_on, self._failures, self._newton.jacobian = True, 0, None
        self._wait, self._patience = self._patience, 2 * self._patience + 1

    def fall_back(self, t: float) -> bool:
        if self._is_on:
            return False
        if not self.equation.stored:
            look = self._roughness.look(t, self.state, self.state[..., : self._m])
            if not self._anywhere(look.shares > ROUGH):
                return False
        self._turn_on()
        self._wait = max(self._wait, 1)
        return True

    def attempt(self, t: float, dt: float) -> None:
        self._taken = None
        if self._is_on and self._wait <= 0:
            assert self._monotone
            look = self._monotone.start_at(t, self.state)[1]
            self._is_on = self._anywhere(self._monotone.fronts(look) | self._was_monotone)
        if not self._is_on and self._is_smooth(t, dt):
            return
        self.confinement.begin_step(t, dt, self.state)
        self._taken = taken = self._in_halves(t, dt, self.state, _HALVINGS * (not self._solver.adapts))
        self.result[...], self._dt = taken.end.x, dt
        self._judge(taken)

    _was_monotone = np.zeros(1, bool)

    def _is_smooth(self, t: float, dt: float) -> bool:
        """Make the usual attempt, and say whether it stands."""
        try:
            super().attempt(t, dt)
        except (ConvergenceError, CoefficientError):
            self._failures += bool(self.equation.stored and not self._predictor.is_blank)
            is_last = not self._solver.adapts or self._failures >= _FAILURES
            if not (is_last and self.fall_back(t)):
                raise
            return False
        if self._shows_front(t + dt, self.result):
            self._turn_on()
        return not self._is_on

    def _in_halves(self, t: float, dt: float, x: Array, halvings: int) -> Taken:
        assert self._monotone
        found = self._monotone(t, dt, x, order=self.tableau.order)
        if isinstance(found, Taken):
            return found
        if not halvings:
            raise ConvergenceError("front")
        first = self._in_halves(t, dt / 2, x, halvings - 1)
        return self._in_halves(t + dt / 2, dt / 2, first.end.x, halvings - 1)

    def _judge(self, taken: Taken) -> None:
        equation, roughness, upload, m = self.equation, self._roughness, self.backend.asarray, self._m
        assert self._monotone
        factors, (x, held) = self._monotone.newton.factors, taken.end
        size = equation.largest(x) + 1e-300
        fronts, monotone = upload(taken.fronts[..., None]), upload(taken.monotone[..., None])
        self.spatial = float((equation.largest(roughness.bends(x) * monotone) / size).max())
        self._allowance = max(P["theta2"] * self.spatial, 0.1 * self._rtol**0.5)
        rows = self.backend.zeros(x.shape, x.dtype)
        rows[..., :m] = taken.error * factors.volume
        if not equation.stored:
            rows[..., :m] = (factors.masses * rows[:, None, ..., :m]).sum(axis=0)
        outside = equation.largest(factors.respond(rows)[..., :m] * ~fronts)
        weights = upload(equation.layout.weights) * fronts
        worth = (roughness.bends(held).max(axis=-1, keepdims=True) * weights).sum(axis=(2, 3), keepdims=True) / equation.layout.p
        missed = (abs(taken.error) * weights).sum(axis=(2, 3), keepdims=True)
        ratio = missed / (P["theta"] * worth + 1e-300)
        if DEBUG: print(" ratios", ratio.ravel(), (outside / size / self._allowance).ravel())
        self._errors = np.maximum(outside, ratio * self._allowance * size) / 4, size

    def errors(self) -> tuple[Array, Array]:
        return self._errors if self._taken else super().errors()

    def estimate(self) -> Array:
        return 0 * self.interior(self.result) if self._taken else super().estimate()

    def extension(self) -> list[Array] | None:
        return None if self._taken else super().extension()

    def accept(self) -> None:
        if not self._taken:
            return super().accept()
        self.state[...], self._was_monotone = self.result, self._taken.monotone
        self._wait -= 1
        self._step, self._has_arrived = None, False
        self._predictor.forget()
