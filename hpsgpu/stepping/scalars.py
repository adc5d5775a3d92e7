"""The scalars' part of an iterated step. They take the implicit table, as the field does."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..backend import Array, Program, host
from ..discrete.equation import Equation
from ..discrete.instant import Gauges, Instant
from ..discrete.outflow import Outflow
from ..discrete.residual import Stage
from ..errors import ConvergenceError, warn
from ..iterative.border import Border, Posed
from ..iterative.newton import Newton
from .predictor import Predictor
from .tableau import Tableau

_OF_TERMS = 0.1  # of the iteration's tolerance: the share of `Border.terms` that is noise
_LOST = 0.01  # one fixed step's error, relative to the largest size so far
_SETTLING = 3  # steps in which a stiff one reaches its slow course

Solve = Callable[[Stage, Array, float], Array]  # from a guess, to a tolerance


class FieldStage:
    """The `Inner` of a smooth stage. Its boundary values are `correction` plus the present ones."""

    def __init__(
        self,
        parts: tuple[Newton, Outflow, Gauges],
        stage: Stage,
        solve: Solve,
        correction: Array,
        tolerance: float,
    ) -> None:
        self._newton, self._outflow, self._gauges = parts
        self._stage, self._solve, self._correction, self._tolerance = (
            stage,
            solve,
            correction,
            tolerance,
        )
        self._equation = self._gauges.equation
        self._values: Array = None
        self.t, self.step = stage.t, stage.step

    @property
    def stage(self) -> Stage:
        """At the present scalars."""
        equation, present = self._equation, self._equation.statement.present
        assert present
        if present.values is not self._values and equation.statement.takes_scalars:
            self._newton.residual.forget_time()
            self._values, data = present.values, self._stage.data
            if not equation.boundary.steady:
                data = equation.boundary_at(self._stage.t) + self._correction
            self._stage = self._stage._replace(data=data)
        return self._stage

    def solve(self, guess: Array, share: float) -> Array:
        return self._solve(self.stage, guess, share * self._tolerance)

    def correction(self, x: Array) -> Array:
        self._newton.tally.iterations += 1
        self._newton.prepare(self.stage, x)
        return self._newton.correction(self.stage, x)

    def refresh(self, x: Array) -> None:
        if not self._newton.is_linear:
            self._newton.refresh(self.stage, x)

    def read(self, x: Array) -> tuple[Instant, Instant]:
        def evaluate() -> tuple[Array, Array]:
            rows, evaluator = (
                self._newton.residual.in_place(x, self.stage),
                self._newton.residual.evaluator,
            )
            return self._outflow.evaluated(evaluator.flux, evaluator.data), rows

        return stage_instants(
            self._gauges, self._outflow, x, evaluate, (self._stage.step, self._tolerance)
        )


def stage_instants(
    gauges: Gauges,
    outflow: Outflow,
    x: Array,
    evaluate: Callable[[], tuple[Array, Array]],
    how: tuple[float, float],
) -> tuple[Instant, Instant]:
    """`Inner.read`. `evaluate` gives the inflow and the rows, and `how` the step and tolerance."""
    found: list[np.ndarray] = []

    def read(which: int) -> np.ndarray:
        if not found:
            inflow, rows = evaluate()
            plain = outflow.by_wall(inflow)
            found.extend((outflow.balanced(plain, rows, *how), plain))
        return found[which]

    return Instant(gauges, lambda: x, partial(read, 0)), Instant(
        gauges, lambda: x, partial(read, 1)
    )


class ScalarSteps:
    """Arrays are `(scalars, members)`, on the host. They are replaced, and never changed.

    Attributes:
        state: As that of the scheme, and likewise `result`.
        error: The estimate for the latest attempt.
        peak: The largest size of each so far.
    """

    def __init__(self, equation: Equation, tableau: Tableau) -> None:
        statement = equation.statement
        assert statement.scalars
        assert statement.present
        self._equation, self._tableau, self._present = equation, tableau, statement.present
        self.names, self.border = statement.scalars.names, Border(equation)
        self._per_capacity = 1 / np.where(
            self.border.is_constraint, np.inf, statement.scalars.capacity[:, None]
        )
        self._takes_time = np.c_[
            [any(f.requires("t") for f in rate.functions()) for rate in statement.scalars.rates]
        ]
        self.state = self.result = self._present.values
        self.error, self.peak, self._tolerance = 0 * abs(self.state), abs(self.state), 0.0
        self._worst, self._fixed_steps = self.error, 0
        self._slopes = np.zeros((tableau.stages, *self.state.shape), self.state.dtype)
        self._origin, self._guess, self._found = np.zeros(
            (3, *self.state.shape, 1), self.state.dtype
        )
        self.predictor = Predictor(host(), tableau, self._origin)
        self._programs = {
            i: (
                Program(host(), [self.predictor.plan_guess(i, self._guess)]),
                Program(host(), [self.predictor.plan_learning(i, self._found)]),
            )
            for i in range(1, tableau.stages)
        }

    def show(self, values: np.ndarray) -> None:
        """Give these to the problem's functions from now on."""
        self._present.values = values

    @property
    def present(self) -> np.ndarray:
        """Those that they have."""
        return self._present.values

    def solve(
        self, inner: FieldStage, guess: Array, base: np.ndarray | None, tolerance: float
    ) -> Array:
        """The field of a stage by itself. Its scalars start from the present ones."""
        posed = Posed(inner.t, inner.step, self.present if base is None else base)
        return self.border.solve(posed, inner, (guess, self.present), tolerance)[0]

    def settle(self) -> None:
        """Give the `state` the present values of the constraints, unless those fix nothing."""
        if idle := self.border.idle:
            raise ValueError(idle)
        self.state = self.result = np.where(self.border.is_constraint, self.present, self.state)
        self.peak = np.where(self.border.is_constraint, abs(self.state), self.peak)
        self.show(self.state)
        self.border.forget()

    def slopes(self, t: float, instant: Instant) -> tuple[np.ndarray, np.ndarray]:
        """The time derivatives at the present scalars; and the rates of the constraints."""
        rates = self.border.rates(t, instant)
        rates = rates if np.iscomplexobj(self.state) else rates.real  # the stages will object
        return rates * self._per_capacity, rates * self.border.is_constraint

    def begin(self, t: float, dt: float, instant: Instant) -> None:
        """Take the first stage of a step from `state`."""
        slopes, self._defect = self.slopes(t, instant)
        self._slopes[0] = dt * slopes
        self._origin[..., 0] = self.state
        self.predictor.begin(dt)

    def solve_stage(self, i: int, inner: FieldStage, guess: Array, tolerance: float) -> Array:
        """The field of stage `i`."""
        tableau, (predict, learn), self._tolerance = self._tableau, self._programs[i], tolerance
        base = self.state + (tableau.a[i, :i] @ self._slopes[:i].reshape(i, -1)).reshape(
            self.state.shape
        )
        predict()
        posed = Posed(inner.t, inner.step, base, float(tableau.beta[i]) * self._defect)
        try:
            x, self.result = self.border.solve(
                posed, inner, (guess, self._guess[..., 0].copy()), tolerance
            )
        except ConvergenceError:
            if self.predictor.is_blank:
                raise
            x, self.result = self.border.solve(posed, inner, (guess, self.state), tolerance)
        self._slopes[i], self._found[..., 0] = (self.result - base) / tableau.gamma, self.result
        learn()
        return x

    def finish(self) -> np.ndarray:
        """Estimate the error of the step, and return `gamma dt` times its last slope."""
        tableau, slopes = (
            self._tableau,
            self._slopes.transpose(1, 2, 0) * ~self.border.is_constraint[..., None],
        )
        if tableau.embedded is not None:
            # As with a source, the embedded method can miss a jump in time.
            jumps = slopes @ tableau.jump_weights * self._takes_time
            missed = slopes @ (tableau.weights[0] - tableau.embedded)
            self.error = np.maximum(self.border.damped(missed), self.border.damped(jumps))
        return np.asarray(tableau.gamma * slopes[..., -1])

    def extension(self) -> list[np.ndarray]:
        """As `Scheme.extension`."""
        slopes = self._slopes.transpose(1, 2, 0) * ~self.border.is_constraint[..., None]
        return [slopes @ weights[0] for weights in self._tableau.extension]

    def as_json(self, values: Array) -> dict[str, Any]:
        """What a checkpoint keeps, for a state with these `values`."""
        return {"values": [values.real.tolist(), values.imag.tolist()], "peak": self.peak.tolist()}

    def from_json(self, kept: dict[str, Any]) -> np.ndarray:
        """Take that in, and return its values."""
        (real, imaginary), self.peak = np.array(kept["values"]), np.array(kept["peak"])
        return np.asarray(real + 1j * imaginary if np.iscomplexobj(self.state) else real)

    def accept(self) -> None:
        """Make `result` the state."""
        self.state, self.peak = self.result, np.maximum(self.peak, abs(self.result))

    def note_fixed_step(self) -> float:
        """Keep the largest `error` for `judge`, and return the latest, relative."""
        self._fixed_steps += 1
        if self._fixed_steps > _SETTLING:
            self._worst = np.maximum(self._worst, self.error - self._noise)
        return float((self.error / (self.sizes + 1e-300)).max())

    @property
    def sizes(self) -> np.ndarray:
        """The largest so far, or what the terms of their rates suggest."""
        return np.asarray(np.maximum(self.peak, abs(self.result)) + _OF_TERMS * self.border.terms)

    def judge(self, dt: float) -> None:
        """Warn, once, if a fixed step has lost one of them."""
        shares = (self._worst / (self.peak + 1e-300)).max(axis=1)
        if shares.max() > _LOST:
            self._worst = np.full(self._worst.shape, np.nan)
            warn(
                f"dt = {dt:g} is too large for the scalar {self.names[shares.argmax()]!r}: one "
                f"step alone was off by an estimated {100 * shares.max():.2g}% of its size, and "
                "the errors of all steps can add up. Reduce dt, or pass dt=None for adaptive steps."
            )

    def ratio(self, rtol: float, share: float) -> float:
        """The largest `error` over what it may be: `rtol` of the size, and this share of the peak.

        One that has been 0 so far takes its peak from this attempt, as a component does.
        """
        size = abs(self.result)
        self.peak = np.where((self.peak == 0) & np.isfinite(size), size, self.peak)
        return float((self.error / (rtol * size + share * self.peak + self._noise + 1e-300)).max())

    @property
    def _noise(self) -> np.ndarray:
        rounding = 500 * float(np.finfo(self._equation.real).eps)
        return (_OF_TERMS * self.border.share * self._tolerance + rounding) * self.border.terms
