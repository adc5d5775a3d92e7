"""The scheme that survives a front: it takes a `MonotoneStep` for as long as there is one."""

import numpy as np

from ..backend import Array, to_host
from ..discrete.roughness import Roughness
from ..discrete.twopoint import has_two_points
from ..errors import ConvergenceError, DivergenceError
from ..iterative.fronts.factors import unheld_components
from ..iterative.fronts.newton import Failed
from ..iterative.newton import Newton
from ..model.precision import Precision
from ..model.statement import Statement
from .accuracy import Accuracy, FrontRecord, accuracy
from .consistency import put_wall_values
from .forcing import Forcing
from .front_scalars import FrontScalars
from .iterated import CoefficientError, IteratedScheme
from .monotone import GAMMA, ROUGH, MonotoneStep, Taken
from .scheme import SAFETY, Moment
from .tableau import Tableau

# `stored` is steep in a leaf whose tail and `Roughness.contrasts` are above one of these pairs.
_STEEP = (1e-2, 3), (1e-4, 100)
_FAILURES = 3  # of adaptive steps, after which `stored` is taken to have a kink
_REFRESHES = 1  # of the Jacobian, in a fixed step from a state in which `stored` is rough
_HALVINGS = 25  # of a fixed step
_LEAP, _FELT = 10, 1e-5  # the `Roughness.leaps` and the error from which a fixed step's counts
_SHORT, _MOST_SHORT = 1e-5, 20  # a share of the run; and steps below it, between looks for a kink
_SWEPT = 2  # the Peclet number of a cell, from which a rough leaf swings
# The estimates swing as a front crosses cells. So an adaptive step is rejected only at this many
# times what it aims at, and grows only once a share of the earlier estimates allows that too.
_SLACK, _RECALLED = 3, 0.8

_CAUSES = (
    "The solution may blow up there: check the signs of the terms and of the walls' fluxes. Or a "
    "function of u jumps or is singular. Or a wall forces in what stored has no room for, or draws "
    "out what it does not hold."
)
_DRAINED = (
    "By t = {t:g} a wall draws a flux that the material can no longer carry to it: the diffusion "
    "has vanished there, and u runs away. Let that flux fall as the wall dries, as in "
    "`Flux(lambda u: -rate * np.clip(1 - u / limit, 0, 1))`."
)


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

    def __init__(self, newton: Newton, tableau: Tableau, corrected: bool, span: float) -> None:
        super().__init__(newton, tableau, corrected, span)
        self._anywhere = self.equation.layout.ranks.anywhere
        self._roughness = Roughness(self._residual)
        self._unheld = unheld_components(self.equation.statement)
        self._monotone: MonotoneStep | None = None
        self._front: Accuracy | None = None
        self._forcing: Forcing | None = None
        self._short_steps, self._sudden = 0, 0.0  # the time of the latest start or discontinuity
        self._is_on, self._failures, self._least = False, 0, 1e-4
        self._patience = self._wait = 0  # steps before it may turn back; they grow with each turn
        self._is_aside = self._is_rough = False
        self._times, self._allowance, self._share = (0.0, 0.0), 0.0, 0.0  # of the latest attempt
        self._pace = 0.0  # the `_share` of the latest steps, per unit of their length

    @property
    def front(self) -> Accuracy | None:
        return self._front

    @property
    def order(self) -> int:
        return 2 if self._front else super().order

    @property
    def allowance(self) -> float:
        return self._allowance if self._front else 0

    @property
    def steps_are_free(self) -> bool:
        return self._is_on

    def adapt(self, rtol: float) -> None:
        super().adapt(rtol)
        self._least = 0.1 * rtol**0.5  # the estimate is that of a first-order step

    def load(self, t: float, values: Array) -> None:
        super().load(t, values)
        if self._is_on:  # a side that hangs has been interpolated
            within = self.equation.within(self.state, values)
            for i in set(range(len(within))) - set(self._constraints):
                self.state[i] = within[i]
            put_wall_values(self._residual, self.state, self.equation.boundary_at(t))

    def begin(self, t: float, *, is_checked: bool = False) -> None:
        self._monotone, self._front, self._is_on, self.record = None, None, False, FrontRecord(t)
        self._sudden = t
        super().begin(t, is_checked=is_checked)
        if self.equation.statement.takes_time:
            self._forcing = Forcing(self._residual, t, self._span)
        if self._shows_front(t, self.state):
            self._turn_on()

    def restart(self, t: float) -> None:
        super().restart(t)
        self._pace, self._sudden = 0, t
        if not self._is_on and self._shows_front(t, self.state):
            self._turn_on()

    def forget_time(self) -> None:
        super().forget_time()
        if self._monotone:
            self._monotone.newton.forget_time()

    def _shows_front(self, t: float, x: Array) -> bool:
        """Whether a diffusion has vanished; or a rough leaf has a steep one, `stored` or flow."""
        guard = self._guard
        has_vanished, guard.has_vanished = guard.has_vanished, False
        if x is self.result and self._anywhere(np.array(self._review.is_steep)):
            is_steep = to_host(self._residual.steep_diffusions())
            has_vanished |= self._anywhere(is_steep & (self._shares(t, x) > ROUGH))
        return has_vanished or (bool(self.equation.stored) and self._is_steep(t, x))

    def _is_steep(self, t: float, x: Array) -> bool:
        """The part of that which needs `stored`."""
        equation, roughness = self.equation, self._roughness
        assert equation.stored
        if self._floats(x):
            return True
        tails = roughness.tails(x, held := equation.stored(x[..., : self._m]))
        worst = float(equation.layout.ranks.maximum(float(tails.max())))
        self._is_rough = worst > _STEEP[0][0]
        if not worst > _STEEP[-1][0]:
            return False
        contrasts = roughness.contrasts(x, held)
        is_steep = sum((tails > tail) & (contrasts > contrast) for tail, contrast in _STEEP) > 0
        is_swept = (tails > _STEEP[0][0]) & (roughness.peclet_numbers(t, x) > _SWEPT)
        return self._anywhere(is_steep | is_swept)

    def _floats(self, x: Array) -> bool:
        """Whether `stored` is flat everywhere, in a component whose level no wall holds."""
        if not self._unheld:
            return False
        slopes = self._residual.stored_slopes(x)
        largest = (self.equation.largest(slopes[i, i]) for i in self._unheld)
        return any(bool((each == 0).any()) for each in largest)

    def _will_stand(self, t: float) -> bool:
        return not (self.equation.stored and self._is_steep(t, self.result))

    def _shares(self, t: float, x: Array) -> np.ndarray:
        held = self.equation.conserved(x)[..., : self._m]
        return self._roughness.look(t, x, held).shares

    def _turn_on(self) -> None:
        self._is_on, self._failures, self._pace, self._newton.jacobian = True, 0, 0, None
        self._wait, self._patience = max(1, self._patience), 2 * self._patience + 1
        self.equation.has_fronts = True

    def fall_back(self, t: float) -> bool:
        if self._is_on or not (
            self.equation.stored or self._anywhere(self._shares(t, self.state) > ROUGH)
        ):
            return False
        self._turn_on()
        return True

    def attempt(self, t: float, dt: float) -> None:
        latest, self._front, self._times = self._front, None, (t + dt, dt)
        if self._is_on and self._wait <= 0 and self._monotone:
            # Sides that hang get their interpolants back in a step with no monotone leaf.
            self._is_on = latest is None or self._anywhere(latest.monotone)
        if self._is_on or not self._is_smooth(t, dt):
            self._attempt_with_front(t, dt)
        if self._residual.monotony:
            self._residual.monotony(self.result)

    def _is_smooth(self, t: float, dt: float) -> bool:
        """Make the usual attempt, and say whether it stands."""
        refreshes = self._refreshes
        if self._is_rough and not self._solver.adapts:  # to fall back is then cheaper, and safer
            self._refreshes = _REFRESHES
        try:
            super().attempt(t, dt)
        except (ConvergenceError, CoefficientError):
            self._failures += bool(self.equation.stored and not self._predictor.is_blank)
            is_last = not self._solver.adapts or self._is_aside or self._failures >= _FAILURES
            if not (is_last and self.fall_back(t)):
                raise
            return False
        finally:
            self._refreshes = refreshes
        if self._shows_front(t + dt, self.result):
            self._turn_on()
        return not self._is_on

    def _attempt_with_front(self, t: float, dt: float) -> None:
        equation, residual = self.equation, self._residual
        self._show(self.moment)
        if (step := self._monotone) is None:
            parts = self._outflow, self._gauges, GAMMA
            scalars = FrontScalars(self.scalars, *parts) if self.scalars else None
            step = MonotoneStep(residual, self._newton.choice, self._roughness, self.state, scalars)
        self._monotone = step
        self.confinement.begin_step(t, dt, self.state)
        halvings = 0 if self._solver.adapts and not self._is_aside else _HALVINGS
        taken = self._in_halves(step, t, dt, self.state, halvings)
        self.result[...], self._solver.time = taken.end.x, t + dt
        if self.scalars:
            self.scalars.result = self.scalars.present
        if residual.guard.is_dynamic and (fault := self._review.fault(t + dt, self.result)):
            raise CoefficientError(fault)
        if self._anywhere(np.array(self._roughness.has_run_away(self.result, taken.look))):
            raise DivergenceError(_DRAINED.format(t=t + dt))
        self._front = found = accuracy(taken, equation, self._roughness, step.newton)
        in_space = float(equation.layout.ranks.maximum(found.in_space.max()))
        self._allowance = max(3 * in_space, self._least * found.span)
        self._share = max(found.at_fronts, found.outside / self._allowance)
        if self.scalars:
            self._share = max(self._share, self.scalars.ratio(self._allowance, self._allowance))
        if self._forcing and not halvings:
            missed = self._forcing.missed(t, dt, self.result, taken.weights)
            self._share = max(self._share, missed / self._least)

    def _in_halves(self, step: MonotoneStep, t: float, dt: float, x: Array, halvings: int) -> Taken:
        found = step(t, dt, x, order=self.tableau.order, since=self._sudden)
        if isinstance(found, Taken):
            return found
        cause = self._residual.monotony.after_failure(x) if self._residual.monotony else ""
        if not halvings:
            raise ConvergenceError(self._explain(t + dt, found, cause))
        first = self._in_halves(step, t, dt / 2, x, halvings - 1)
        return self._in_halves(step, t + dt / 2, dt / 2, first.end.x, halvings - 1)

    def _explain(self, t: float, failed: Failed, cause: str) -> str:
        layout, leaves = self.equation.layout, failed.places.any(axis=0)
        here = bool(leaves.any()), layout.describe(int(leaves.argmax()))
        near = (failed.x * (1 + share) for share in (0, 1e-6, -1e-6))  # as its differences are
        faults = (self._solver.fault(t, x) for x in near)
        fault = cause or next(filter(None, faults), _CAUSES)
        what = "stalled" if failed.is_finite else "met NaN or a singular Jacobian"
        return (
            f"The iteration {what} at t = {t:g}, in the leaf at "
            f"{max(layout.ranks.everyone(here))[1]}, even with short steps and monotone fluxes. "
            f"{fault[0].upper()}{fault[1:]}"
        )

    def errors(self) -> tuple[Array, Array]:
        if not self._front:
            return super().errors()
        size, recalled = self.equation.largest(self.result), self._pace * self._times[1]
        share = max(self._share, min(recalled, 0.9 * _SLACK)) / _SLACK
        return share * SAFETY * self._allowance * size, size

    def estimate(self) -> Array:
        """The error of a step with a front is in the `record`."""
        return 0 * self.interior(self.result) if self._front else super().estimate()

    def inflow(self, t: float, x: Array, monotone: np.ndarray | None = None) -> Array:
        if monotone is None or self._monotone is None:
            return super().inflow(t, x)
        self.forget_time()
        return self._outflow.evaluated(*self._monotone.flux(t, x, monotone))

    def extension(self) -> list[Moment] | None:
        return None if self._front else super().extension()

    def step_aside(self, t: float, start: Moment, dt: float, *, has_front: bool) -> Moment:
        """It cannot be shorter, and so it takes halves if it must."""
        kept = self._is_on, self._front, self._step, self._wait, self._solver.time
        self._is_aside, self._wait, times = True, 1, self._times
        has_front |= bool(self.equation.stored) and self._shows_front(t, start.state)
        self._is_on |= has_front
        try:
            return super().step_aside(t, start, dt, has_front=has_front)
        finally:
            self._is_on, self._front, self._step, self._wait, self._solver.time = kept
            self._times = times
            self._is_aside = False

    def _chatters(self) -> bool:
        """Whether steps stay short while `u` rests on a kink, which no tail shows."""
        self._short_steps = (self._short_steps + 1) * (self._times[1] < _SHORT * self._span)
        if self._short_steps < _MOST_SHORT:
            return False
        self._short_steps = 0
        return self._anywhere(self._roughness.at_kinks(self.result))

    def _note_leaps(self) -> None:
        """A front that the grid resolves can still be too fast for a fixed step."""
        equation = self.equation
        if self._anywhere(self._roughness.leaps(self.state, self.result) > _LEAP):
            errors = abs(self.estimate()) / (equation.largest(self.result) + 1e-300)
            by_leaf = to_host(equation.backend.largest(errors, (0, 1, 3)))
            self.record.add_leap(self._times[0], by_leaf, equation)

    def accept(self) -> None:
        if self.equation.has_fronts:
            equation = self.equation
            ranges = equation.spread(self.result) + 1e-3 * equation.largest(self.result) + 1e-300
            change = float((equation.largest(self.result - self.state) / ranges).max())
            self.record.note_speed(change / self._times[1], has_front=bool(self._front))
        if not self._front:
            if self.equation.stored and self._fixed_error > _FELT:
                self._note_leaps()
            if self.equation.stored and self._solver.adapts and self._chatters():
                self._turn_on()
            return super().accept()
        self.state[...], self._wait = self.result, self._wait - 1
        self._step, self._has_arrived = None, False
        self._predictor.forget()
        if self.scalars:
            self.scalars.predictor.forget()
            self.scalars.accept()
        self._pace = max(self._share / self._times[1], _RECALLED * self._pace)
        return self.record.add(*self._times, self._front, self.equation)
