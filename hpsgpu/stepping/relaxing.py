"""The steady state of a problem that has scalars.

As in `roots`, it is the end of ever longer steps of backward Euler, which keep every linear total.
That root is the answer if the equations are linear on the way to it, or if the guess is near it.
Otherwise the solution is followed in time, until it is near one.
"""

import math

import numpy as np

from ..backend import Array
from ..discrete.instant import Gauges
from ..discrete.nullspace import decay_rates
from ..discrete.outflow import Outflow
from ..discrete.residual import Stage
from ..discrete.system import LinearSystem
from ..errors import ConvergenceError, DivergenceError, warn
from ..iterative.basins import NEAR
from ..iterative.border import Border, Posed
from ..iterative.newton import Newton
from .fronts import FrontScheme, may_have_fronts
from .iterated import IteratedScheme
from .march import Watch
from .methods import DEFAULT_METHOD, METHODS
from .scalars import FieldStage
from .scheme import SAFETY, Moment
from .settling import Settling

_FIRST, _LONGEST = 1e2, 1e14  # steps, as multiples of the time in which the smoothest mode decays
_GROWTH, _REPEATS = 1e2, 12
_STILL = 1e-4  # the change, while the time doubles, after which long steps may finish
_TOLERANCES = 1e-4, 1e-8  # of a step in time: to an isolated root, and to one of a family
_MOST_STEPS = 3000
_NUDGE = 1e-4


class SettlingWithScalars(Settling):
    """`find` leaves the scalars of the steady state as the present ones."""

    def __init__(
        self, newton: Newton, t: float, x: Array, rtol: float, watch: Watch | None = None
    ) -> None:
        super().__init__(newton, t, x, rtol, watch)
        equation = self.equation
        assert equation.statement.present
        self._present, self._border = equation.statement.present, Border(equation)
        self._parts = newton, Outflow(newton.residual), Gauges(equation)
        self._start = Moment(x, self._present.values)
        self._peak, self._failure = abs(self._present.values), ""
        self._counts = {"steps": 0, "rejected": 0}
        self._time = 1 / float(self._roots.rates.min())

    @property
    def stats(self) -> dict[str, object]:
        return super().stats | self._counts

    def find(self) -> Array:
        start, root = self._start, self._root(self._start)
        is_isolated = root is not None and self._returns(root)
        is_near = root is not None and is_isolated and self._distance(start, root) < NEAR
        if root is None or not (is_near or self._is_linear_between(start, root)):
            root, is_isolated = self._by_time(root)
        self.is_isolated = self._all & is_isolated
        self._show(root)
        return root.state

    def prepare_response(self, x: Array) -> LinearSystem:
        """Without the scalars, the field may have no level. So the step is one of diffusion."""
        return self._newton.refresh(self._roots.stage(x, self.span / 100), x).whole

    def _show(self, moment: Moment) -> None:
        self._present.values = moment.scalars
        self._residual.forget_time()

    def _shares(self, first: Moment, second: Moment) -> np.ndarray:
        """How far apart the components and then the scalars are, relative to `second`."""
        roots, m = self._roots, self.equation.shape[-1]
        sizes = roots.sizes(second.state) + roots.floor(1e-3, 1e9)
        fields = roots.sizes((first.state - second.state)[..., :m]) / sizes
        sizes = abs(second.scalars) + 1e-3 * self._peak + 1e-300
        return np.vstack([fields, abs(first.scalars - second.scalars) / sizes]).max(axis=1)

    def _distance(self, first: Moment, second: Moment) -> float:
        """The largest of those, without the constraints."""
        has_capacity = [not c.is_zero for c in self.equation.statement.capacity]
        counts = np.r_[has_capacity, ~self._border.is_constraint[:, 0]]
        return float(self._shares(first, second).max(where=counts, initial=0))

    def _solve(self, stage: Stage, guess: Array, tolerance: float) -> Array:
        outcome = self._newton.solve(stage, guess, tolerance, 12)
        if not outcome.converged or self._residual.guard.fault(stage.t, outcome.x):
            raise ConvergenceError("The field's stage has failed.")
        return outcome.x

    def _inner(self, start: Moment, step: float) -> FieldStage:
        self._show(start)
        self._parts[1].weigh(self._roots.t, start.state)
        stage = self._roots.stage(start.state, step)
        return FieldStage(self._parts, stage, self._solve, 0, self._roots.rtol)

    def _step(self, start: Moment, step: float) -> Moment | None:
        """One of backward Euler; `None` if it fails."""
        posed, inner = Posed(self._roots.t, step, start.scalars), self._inner(start, step)
        try:
            end = Moment(
                *self._border.solve(posed, inner, (start.state, start.scalars), self._roots.rtol)
            )
        except ConvergenceError:
            if idle := self._border.idle:
                raise ValueError(idle) from None
            return None
        self._peak = np.maximum(self._peak, abs(end.scalars))
        return end

    def _root(self, start: Moment) -> Moment | None:
        """Ever longer steps, until one that is far longer than the last changes nothing."""
        self._newton.jacobian, here, step, calm = None, start, _FIRST * self._time, 0
        allowed, rounding = 2 * self._roots.rtol, float(np.finfo(self.equation.real).eps)
        while step < _LONGEST * self._time:
            last, before = math.inf, here
            for count in range(_REPEATS):
                if (end := self._step(here, step)) is None:
                    self._failure = "Newton's method fails"
                    return before if calm else None
                shares, here = self._shares(here, end), end
                if (moved := float(shares.max())) <= allowed or (count > 1 and moved > last / 4):
                    break
                last = moved
            # Along a family of roots, rounding moves a state in proportion to the step.
            noise = 1e4 * rounding * step / self._time
            if calm and self._shares(before, here).max() <= allowed + noise:
                return before
            calm = moved <= allowed + noise
            if calm:
                self._roots.residuals[...], self._longest = moved, step
            names = (
                *map(self.equation.statement.name, range(len(here.state))),
                *(f"the scalar {name!r}" for name in self._present.names),
            )
            self._failure, step = (
                f"{names[int(shares.argmax())]} does not come to rest",
                step * _GROWTH,
            )
        return None

    def _returns(self, root: Moment) -> bool:
        """Whether it is isolated, so that a state beside it comes back."""
        shares = 1 + _NUDGE * np.cos(np.arange(len(root.scalars))[:, None] + 2)
        here: Moment | None = Moment((1 + _NUDGE) * root.state, shares * root.scalars)
        for _ in range(3):
            here = here and self._step(here, self._longest)
        return here is not None and self._distance(here, root) < 1e-2 * _NUDGE

    def _is_linear_between(self, start: Moment, root: Moment) -> bool:
        """Whether a step from a state between the two ends between their own ends."""
        between = Moment(
            0.3 * start.state + 0.7 * root.state, 0.3 * start.scalars + 0.7 * root.scalars
        )
        first, second = (self._step(each, self._time / 10) for each in (start, between))
        if not (first and second):
            return False
        expected = Moment(
            0.3 * first.state + 0.7 * root.state, 0.3 * first.scalars + 0.7 * root.scalars
        )
        return bool(self._shares(second, expected).max() < 1e3 * self._roots.rtol)

    def _by_time(self, fallback: Moment | None) -> tuple[Moment, bool]:
        """The root that the solution reaches, and whether it is isolated; or else `fallback`."""
        cause, root = self._failure, None
        for tolerance in _TOLERANCES:
            if (root := self._followed(tolerance)) is None:
                break
            self._route = "pseudo-time"
            if self.front or self._returns(root):
                return root, True
        if root is not None:
            return root, False
        if fallback is None:
            raise ConvergenceError(
                f"No steady state was found: in long steps {cause}, and in time {self._failure}. "
                "There may be none, as for a scalar that sums up a flow. Check with solve."
            )
        warn(
            f"In time, the solution from initial does not settle: {self._failure}. This steady "
            "state is the one that Newton's method finds instead, and may be unstable. Start near "
            "it, and there is no warning."
        )
        return fallback, True

    def _followed(self, tolerance: float) -> Moment | None:
        """Steps with this relative error, until the state all but rests; and the root beside it."""
        equation, guard, t = self.equation, self._residual.guard, self._roots.t
        guard.has_fallback = equation.dtype == equation.real and may_have_fronts(
            equation.statement, equation.precision
        )
        if guard.has_fallback:
            self._residual.coefficients.floors.clear()
        self._show(self._start)
        self._newton.jacobian, kind = None, FrontScheme if guard.has_fallback else IteratedScheme
        scheme = self._scheme = kind(self._newton, METHODS[DEFAULT_METHOD], False, self._time)
        assert scheme.scalars
        scheme.state[...] = self._start.state
        scheme.begin(t)
        scheme.adapt(tolerance)
        dt = first = 1e-3 / float(self._roots.rates.max())
        elapsed, since, before = 0.0, 0.0, self._start
        for _ in range(_MOST_STEPS):
            error = self._attempt(scheme, dt, tolerance)
            self._counts["steps" if error <= 1 else "rejected"] += 1
            if not error <= 1:
                dt /= 2 if error < 10 else 8
                if dt < 1e-7 * first and scheme.fall_back(t):
                    dt = first
                elif dt < 1e-12 * elapsed or dt < 1e-30 * self._time:
                    self._failure = "it blows up"
                    return None
                continue
            scheme.accept()
            elapsed, dt = elapsed + dt, dt * (4 if error < 2e-3 else 2 if error < 0.04 else 1)
            if self._watch:
                self._watch.marched(scheme.state, elapsed, sum(self._counts.values()))
            if elapsed > _LONGEST * self._time:
                self._failure = "it grows without bound"
                return None
            if elapsed >= 2 * since:
                here = scheme.moment.copy()
                self._peak = np.maximum(self._peak, scheme.scalars.peak)
                if not scheme.front and (rate := decay_rates(scheme.systems()[0][1]).min()):
                    self._time = min(self._time, 1 / float(rate))  # a diffusion may have grown
                if elapsed > self._time and self._distance(before, here) < _STILL:
                    root = (
                        self._with_front(scheme, elapsed)
                        if scheme.is_monotone
                        else self._root(here)
                    )
                    if root and self._distance(here, root) < 30 * _STILL:
                        return root
                    self._newton.jacobian = None
                since, before = elapsed, here
        self._failure = f"it is still moving after {_MOST_STEPS:,} steps"
        return None

    def _attempt(self, scheme: IteratedScheme, dt: float, tolerance: float) -> float:
        """Its error, over what that may be."""
        assert scheme.scalars
        scales = self.equation.scales
        try:
            scheme.attempt(self._roots.t, dt)
        except DivergenceError:
            return math.inf
        errors, sizes = scheme.errors()
        scales.note(self.equation.backend.xp.where(scales.peak > 0, 0, sizes))
        tolerance = max(tolerance, SAFETY * scheme.allowance)
        error = float((errors / (tolerance * sizes + scales.floor(1e-2 * tolerance))).max())
        if error <= 1:
            scales.note(sizes)
        return (
            error if scheme.front else max(error, scheme.scalars.ratio(tolerance, 1e-2 * tolerance))
        )

    def _with_front(self, scheme: IteratedScheme, elapsed: float) -> Moment | None:
        """Spectral fluxes would not keep it, so long steps go on with the monotone ones."""
        for _ in range(_REPEATS):
            try:
                scheme.attempt(self._roots.t, 30 * elapsed)
            except DivergenceError:
                return None
            self._roots.residuals[...] = moved = self._distance(scheme.moment, scheme.attempted)
            scheme.accept()
            if moved < self._roots.rtol:
                break
        self.front = scheme.front
        return scheme.moment.copy()
