"""The step for any problem: each stage is solved by iteration.

    capacity (U_i - base_i) = gamma dt F(U_i),
    base_i = u + dt sum_(j<i) (a_ij K_j + a_hat_ij G_j),

where `K = F / capacity` and `G = nonlinear / capacity`. The faces' equations and the constraints
are rows with no capacity, and the method treats them so: each stage leaves `-beta_i` times the
first stage's residual in them, and the last stage none. Data that do not fit thus do no harm.
"""

from functools import partial

import numpy as np

from ..backend import Array, Program
from ..backend.kernels import Chain, Sum, Term, Together, by_column
from ..discrete.instant import Instant
from ..discrete.outflow import Outflow
from ..discrete.posedness import require_solvable_constraints, require_well_posed
from ..discrete.residual import Stage
from ..discrete.stored import own_slopes
from ..discrete.system import LinearSystem
from ..errors import ConvergenceError, DivergenceError
from ..iterative.confinement import Confinement
from ..iterative.diagnosis import require_compatible
from ..iterative.jacobian import Jacobian
from ..iterative.newton import Newton
from ..iterative.stiffness import StiffnessCheck
from .boundary import StageBoundary, stage_defect
from .consistency import drop_sudden_values, put_wall_values, settle_constraints
from .predictor import Predictor
from .remedies import StageSolver
from .review import Review
from .scalars import FieldStage, ScalarSteps, Solve
from .scheme import Moment, Scheme, slope_slots
from .tableau import Tableau

_TOLERANCES = 1e-12, 1e-7  # the range for a stage of a fixed step, relative
# A stage's tolerance is a share of the last step's estimated error. What the stages leave adds up,
# so within this range, the shares of all steps make `_IN_ALL`.
_OF_ERROR, _IN_ALL = (2e-3, 1e-2), 0.2
_CONSERVING = 2e-9  # the most with `stored`, whose total changes by what a stage leaves
_BALANCED = 2e-11  # and with scalars as well
_OF_RTOL = 4e-3  # or where steps adapt, of their tolerance
_MAGNIFYING = 0.01  # the `Border.share` below which a rate is no use at an interpolated state
_OF_SLOPE = 1e-6  # the share of `slope * u` that `stored` counts as, where it is near 0
_WORTH = 150  # see `Newton.worth`: on the CPU a Jacobian costs about 100 iterations


class IteratedScheme(Scheme):
    """The stack holds `u`, then `dt K_i` and `dt G_i` for each stage, all with their faces.

    `corrected` applies to the boundary values; see `boundary`. `span` is a typical time of the run.
    """

    def __init__(self, newton: Newton, tableau: Tableau, corrected: bool, span: float) -> None:
        equation = newton.residual.equation
        self._newton, self._residual, self._span = newton, newton.residual, span
        self._m, self._constraints = equation.shape[-1], equation.statement.constraints
        width = self._m + equation.layout.faces_size
        super().__init__(Outflow(newton.residual), tableau, slope_slots(equation, tableau), width)
        self._rows = self._stage_rows()
        correction = stage_defect(tableau) if corrected else None
        self._boundary = StageBoundary(equation, tableau, np.eye(tableau.stages), correction)
        self._zero = self.backend.zeros(equation.boundary.shape, equation.dtype)
        self._predictor = Predictor(self.backend, tableau, by_column(self.state))
        self._solver = StageSolver(newton, self._predictor, self.state)
        self._guard, self._parts = self._residual.guard, (newton, self._outflow, self._gauges)
        self.scalars = ScalarSteps(equation, tableau) if equation.statement.scalars else None
        if not self.backend.is_device:
            newton.worth = _WORTH
        # The first stage's residual in the rows without a time derivative; a guess; a stage.
        self._defect, self._guess, self._found = self.backend.zeros(
            (3, *self.state.shape), equation.dtype
        )
        self._held = self._found.copy() if equation.stored else self._found  # what that conserves
        self._stages = [self._plan_stage(i) for i in range(1, tableau.stages)]
        self._tolerance, self._range = _TOLERANCES[0] * 100, _TOLERANCES
        if equation.stored:
            self._range = _TOLERANCES[0], _CONSERVING
        self._loosest = 1e-6  # where steps adapt
        if equation.stored and self.scalars:  # they may sum up what it loses
            self._range, self._loosest = (_TOLERANCES[0], _BALANCED), _BALANCED
        self._step: float | None = None
        self._refreshes, self._review = 20, Review(self._residual)
        self._stiffness = StiffnessCheck(newton)
        self._has_nonlinear_wall = equation.statement.has_nonlinear_wall
        self._is_new = True  # its first state is the one that `Residual.start` has checked
        self._shown: Array | None = None  # the interior that `settled` gave last
        # `gamma dt K` in the solve that gave the result; and whether that has become the state.
        self._last_increment = Moment(None)
        self._has_arrived = False
        self._fixed_error = 0.0  # that of the latest fixed step, relative

    def _plan_stage(self, i: int) -> tuple[int, float, Array, Program, Program]:
        """Its number, `c` and lag; what makes its base and guess; and what keeps its solution."""
        evaluator, tableau, predictor = self._residual.evaluator, self.tableau, self._predictor
        held, base, slope = map(by_column, (self._held, evaluator.base, self._slot(("K", i))))
        before = self._plan_sum(self._rows[i], evaluator.base)
        before.append(predictor.plan_guess(i, by_column(self._guess)))
        lag = evaluator.lag if tableau.beta[i] else None
        if lag is not None:
            defect = Term(by_column(self._defect), float(tableau.beta[i]))
            before.append(Sum([defect], by_column(lag)))
        change = (
            Sum([Term(held), Term(base, -1.0)], slope),
            Sum([Term(slope, 1 / tableau.gamma)], slope),
        )
        after = Chain(change), predictor.plan_learning(i, by_column(self._found))
        prepare, keep = (Program(self.backend, [Chain([Together(k)])]) for k in (before, after))
        return i, float(tableau.c[i]), lag, prepare, keep

    @property
    def stored(self) -> list[Array]:
        return self._newton.jacobian.stored if self._newton.jacobian else []

    @property
    def confinement(self) -> Confinement:
        return self._solver.confinement

    def adapt(self, rtol: float) -> None:
        super().adapt(rtol)
        self._tolerance, self._solver.adapts = min(_OF_RTOL * rtol, self._loosest), True
        self._stiffness.patience = 1  # a few such steps can be the whole run
        self._newton.kept, self._refreshes = 8, 2  # a shorter step is the better remedy

    def keep_noise_below(self, tolerance: float) -> None:
        self._range = _TOLERANCES[0], _within(tolerance, self._range)
        self._tolerance = min(self._tolerance, self._range[1])

    def load(self, t: float, values: Array) -> None:
        self.state[...] = self.equation.part.state(values)
        self.begin(t, is_checked=self._is_new)
        self._is_new = False

    def begin(self, t: float, *, is_checked: bool = False) -> None:
        """Start from `state`, in which the constraints' components are guesses."""
        self.equation.scales.reset(self.equation.largest(self.state))
        self._has_zeros, self._solver.confinement = True, Confinement(self._residual, self.state)
        if not (self._constraints or is_checked):
            self._guard.require(t, self.state)
        require_solvable_constraints(self._residual, t, self.state)
        self._make_consistent(t)
        if self._constraints:
            self._guard.require(t, self.state)
            self._solver.confinement = Confinement(self._residual, self.state)
        if self.equation.statement.is_coupled:
            require_well_posed(self._residual, t, self.state)

    def amend(self, t: float, values: Array) -> None:
        given = self.equation.part.interior(values)
        if self._shown is None or not bool((given == self._shown).all()):
            self.load(t, values)

    def restart(self, t: float) -> None:
        peak = self.equation.scales.peak
        self._make_consistent(t)
        self.equation.scales.note(peak)  # unlike a guess, it tells what is negligible

    def _make_consistent(self, t: float) -> None:
        self._solver.time, self._has_arrived = t, False
        self._show(self.moment)
        self._predictor.forget()
        self._stiffness.resume()
        put_wall_values(self._residual, self.state, self.equation.boundary_at(t))
        solve = partial(self._solver.solve, refreshes=30)
        if self.scalars:
            self.scalars.predictor.forget()
            if self._constraints or self.scalars.border.is_constraint.any():
                settle_constraints(
                    self._newton, partial(self._settle_scalars, solve), t, self._span, self.state
                )
                self.scalars.settle()
        elif self._constraints:
            closely = partial(solve, tolerance=_TOLERANCES[0])
            settle_constraints(self._newton, closely, t, self._span, self.state)

    def _settle_scalars(self, solve: Solve, stage: Stage, guess: Array) -> Array:
        assert self.scalars
        try:
            inner = FieldStage(self._parts, stage, solve, 0, _TOLERANCES[0])
            return self.scalars.solve(inner, guess, None, _TOLERANCES[0])
        except ConvergenceError:
            if idle := self.scalars.border.idle:
                raise ValueError(idle) from None
            raise

    def _inner(self, stage: Stage, solve: Solve, correction: Array = 0) -> FieldStage:
        return FieldStage(self._parts, stage, solve, correction, self._tolerance)

    def _show(self, moment: Moment) -> None:
        """Give its scalars to the problem's functions."""
        if self.scalars and moment.scalars is not None:
            self.scalars.show(moment.scalars)
            self.forget_time()

    def forget_time(self) -> None:
        self._residual.forget_time()

    def overshoots(self) -> bool:
        change, size = map(self.equation.largest, (self._slot(("K", 0)), self.state))
        return bool(((change > size) & (size > 0)).any())

    def probe(self, t: float) -> None:
        self._guard.probe(t, self.result)

    def breach(self) -> np.ndarray:
        return self.confinement.breach(self.state, at_any_time=True)

    def attempt(self, t: float, dt: float) -> None:
        is_suspect, self._stiffness.is_suspect = self._stiffness.is_suspect, False
        try:
            if is_suspect or not self._passes_unchecked(t, dt):
                self._attempt(t, dt, is_wary=True)
        except ConvergenceError:
            self._stiffness.is_suspect |= self._has_nonlinear_wall  # for the next try
            if not self._solver.adapts:
                ends = [self.state + self._slot(("K", 0)), self._guess]
                self._review.blame_a_peak(t + dt, dt, self.state, ends)
            raise

    def _passes_unchecked(self, t: float, dt: float) -> bool:
        try:
            return self._attempt(t, dt, is_wary=False)
        except ConvergenceError:
            if self._solver.adapts or not self._has_nonlinear_wall:
                raise
            return False  # a stage that mirrors a wall's sudden value may have no root

    def _attempt(self, t: float, dt: float, *, is_wary: bool) -> bool:
        """False if the Jacobian is suspect at the end. If `is_wary`, each stage checks."""
        residual, solver, tableau, m = self._residual, self._solver, self.tableau, self._m
        self._show(self.moment)
        self.confinement.begin_step(t, dt, self.state)
        given, scalars = self._boundary(t, dt), self.scalars
        data = [self._zero if each is None else each for each in given]
        self._step, self._has_arrived = tableau.gamma * dt, False
        if scalars:
            self._outflow.weigh(t, self.state)
        # The last stage's slope would do, but only a new one shows what a poor iteration has left.
        first = residual.evaluate_in_place(t, self.state, data[0])
        residual.to_slopes(*first, self._slot(("K", 0)), dt)
        self._defect[..., m:] = first.rows[..., m:]
        is_sudden = None
        if is_wary and self._has_nonlinear_wall:
            is_sudden = drop_sudden_values(residual, t, self.state, self._defect)
        for i in self._constraints:
            self._defect[i] = first.rows[i]
        if scalars:
            corrections, evaluator = self._boundary.corrections(given), residual.evaluator
            outflow = self._outflow.by_wall(self._outflow.evaluated(evaluator.flux, evaluator.data))
            scalars.begin(t, dt, Instant(self._gauges, lambda: self.state, lambda: outflow))
        self._explicit(0, t, dt, self.state)
        if self.equation.stored:
            self._slot("stored")[...] = self.equation.conserved(self.state)

        # A first step is a guess. If it is plainly too long, it is not worth more Jacobians.
        is_rash = solver.adapts and self._predictor.is_blank and self.overshoots()
        refreshes, base = self._refreshes * (is_wary or not is_rash), residual.evaluator.base
        self._predictor.begin(dt)
        solver.miss, solver.is_rescued = 0.0, False
        solve = partial(self._solve, refreshes=refreshes, is_wary=is_wary)
        for i, c, lag, prepare, keep in self._stages:
            prepare()
            stage = Stage(t + c * dt, self._step, base, data[i], lag)
            if scalars:
                inner = self._inner(stage, solve, corrections[i])
                x = scalars.solve_stage(i, inner, self._guess, self._tolerance)
                stage = inner.stage if i == tableau.stages - 1 else stage
                self.forget_time()
            else:
                x = solve(stage, self._guess, self._tolerance)
            if not is_wary:
                if solver.is_rescued and self._has_nonlinear_wall:
                    return False
                if i == tableau.stages - 1 and self._stiffness.doubts(stage, x):
                    return False
            self.backend.scale(x, 1.0, self._found)
            if self.equation.stored:
                self._held[...] = self.equation.conserved(x)
            keep()
            self._explicit(i, stage.t, dt, x)
        increment = Moment(x - stage.base, scalars and scalars.finish())
        if self.equation.nonlinear:
            target = Moment(self._combine(self._final), scalars and scalars.result)
            x, increment = self._project(t + dt, target, x, increment, tableau.final_solves)
            if scalars:
                scalars.result = scalars.present
        self.result[...], self._last_increment = x, increment
        solver.time = t + dt
        self._stiffness.warn_of_precision()
        if (is_wary or solver.is_rescued) and not solver.adapts and self._will_stand(t + dt):
            moves = (float(tableau.a[1, 0]) * self._slot(("K", i))[..., :m] for i in (0, 1))
            self._review.judge_overshoot(t + dt, dt, self.state, *moves)
            if is_sudden is not None and tableau.beta.any():
                self._review.judge_delay(t, dt, self.state, is_sudden * (x - self.state))
        error = self._review(self, t + dt, dt, adapts=solver.adapts)
        if error is None:
            self.confinement.impose(self.result)
            if fault := solver.fault(t + dt, self.result):
                raise CoefficientError(fault)
        elif not solver.adapts:
            if scalars:
                error = max(error, min(scalars.note_fixed_step(), 1e-5))
            self._fixed_error, share = error, _within(_IN_ALL * dt / self._span, _OF_ERROR)
            self._tolerance = _within(share * error if error else 100 * _TOLERANCES[0], self._range)
        return True

    def _solve(
        self, stage: Stage, guess: Array, tolerance: float, refreshes: int, *, is_wary: bool
    ) -> Array:
        if not is_wary:
            return self._solver.solve(stage, guess, tolerance, refreshes)
        solve = partial(self._solver.solve, stage, tolerance=tolerance, refreshes=refreshes)
        return self._stiffness.solve(stage, guess, solve)

    def _will_stand(self, t: float) -> bool:
        """Whether the result of a fixed step to `t` does, so that it is worth a warning."""
        return True

    def _explicit(self, i: int, t: float, dt: float, x: Array) -> None:
        equation, residual = self.equation, self._residual
        slope = self._slot(("G", i)) if equation.nonlinear else None
        if slope is None and self._jumps is None:
            return
        capacity = residual.physical(residual.capacity_at(t, x))
        values = self.backend.empty(equation.shape, equation.dtype)
        if self._jumps is not None:
            residual.to_slopes(residual.source_at(t), capacity, values, dt)
            self._jumps.note(i, values, 1)
        if slope is not None:
            term = equation.nonlinear
            assert term
            term.write(equation.inside(t), term.state(*equation.layout.split(x)), values, dt)
            if i == 0 and self._constraints and self._predictor.is_blank:
                self._require_no_explicit_constraint(values)
            residual.to_slopes(values, capacity, slope)

    def _require_no_explicit_constraint(self, values: Array) -> None:
        for i in self._constraints:
            if self.equation.layout.ranks.maximum(float(self.backend.largest(values[i]))):
                raise ValueError(
                    f"With capacity 0, {self.equation.statement.equation(i)} is a constraint, so "
                    "its entry in nonlinear must be 0. Move that term to implicit."
                )

    def _project(
        self, t: float, target: Moment, x: Array, increment: Moment, passes: int
    ) -> tuple[Array, Moment]:
        """A state with the interior of `target`, and faces and constraints to match.

        It solves stages, from the guess `x`. `increment` is about `gamma dt K` there. Each pass
        improves it by a factor of `dt`, and it is returned too.
        """
        assert self._step
        data = self.equation.boundary_at(t)
        solve = partial(self._solver.solve, refreshes=self._refreshes)
        for _ in range(passes):
            stage = Stage(t, self._step, target.state - increment.state, data)
            if self.scalars:
                base = target.scalars - increment.scalars
                x = self.scalars.solve(self._inner(stage, solve), x, base, self._tolerance)
                increment = Moment(x - stage.base, self.scalars.present - base)
            else:
                x = solve(stage, x, self._tolerance)
                increment = Moment(x - stage.base)
        return x, increment

    def errors(self) -> tuple[Array, Array]:
        errors, sizes = self._errors_of_stored() if self.equation.stored else super().errors()
        for i in self._constraints:
            errors[i] = 0
        missed = self._review.missed
        return (errors if missed is None else np.maximum(errors, missed)), sizes

    def _errors_of_stored(self) -> tuple[Array, Array]:
        """Where it is steep, an error in it hardly shows in `u` yet. So its own counts too."""
        equation, xp, error = self.equation, self.backend.xp, self.estimate()
        size = equation.largest(self.result)
        slopes = own_slopes(self._residual.stored_slopes(self.result))
        scale = equation.largest(self.interior(self._held)) + _OF_SLOPE * slopes * size
        return equation.largest(abs(error) * xp.fmax(1, slopes * size / scale)), size

    def estimate(self) -> Array:
        error = super().estimate()
        if self.equation.stored:  # it cannot be divided by a slope that may be 0
            missed = error if self._jumps is None else error + self._jumps.error
            error = self.respond(missed * self._residual.volume)
        for i in self._constraints:
            error[i] = 0
        return error

    def accept(self) -> None:
        super().accept()
        self._has_arrived = True
        self._predictor.accept(self._solver.miss, adapts=self._solver.adapts)
        if self.scalars:
            self.scalars.predictor.accept(self._solver.miss, adapts=self._solver.adapts)
            self.scalars.accept()

    def inflow(self, t: float, x: Array, monotone: np.ndarray | None = None) -> Array:
        if self.scalars:
            self.forget_time()
        return self._outflow.at(t, x)

    def settled(self, t: float, moment: Moment) -> tuple[Array, Array]:
        x = moment.state
        self._show(moment)
        if self._step is not None and not self.equation.stored:  # it may be interpolated
            increment = self._increment_at(t, moment, self._step)
            x, _ = self._project(t, moment, x, increment, 2)  # the second restores the mass
            require_compatible(self._newton, t, x)
        self._shown, faces = self.equation.layout.split(x)
        return self._shown, self.equation.own_faces(self._shown, faces)

    def _increment_at(self, t: float, moment: Moment, step: float) -> Moment:
        """`gamma dt K`. To apply `L` would magnify what the iteration has left in a step's end."""
        if (state := moment.state) is self.state and self._has_arrived:
            return self._last_increment
        found = self._residual.evaluate_in_place(t, state, self.equation.boundary_at(t))
        increment = self.backend.zeros(state.shape, state.dtype)
        self._residual.to_slopes(*found, increment, step)
        if not self.scalars:
            return Moment(increment)
        if (share := self.scalars.border.share) < _MAGNIFYING:  # so the walls must be met first
            stage = Stage(t, step, state - increment, self.equation.boundary_at(t))
            state = self._solver.solve(stage, state, share * self._tolerance, self._refreshes)
        instant = Instant(self._gauges, lambda: state, partial(self.outflow, t, state))
        return Moment(increment, step * self.scalars.slopes(t, instant)[0])

    def smoothed(self, interior: Array) -> Array:
        return self.respond(self._residual.times_capacity(self._solver.time, self.result, interior))

    def respond(self, rows: Array) -> Array:
        return self._jacobian().respond(rows)

    def systems(self) -> list[tuple[slice, LinearSystem]]:
        return [(slice(0, len(self.state)), self._jacobian().whole)]

    def _jacobian(self) -> Jacobian:
        """That of the latest attempt. A `step_aside` may have replaced it."""
        newton, equation, t = self._newton, self.equation, self._solver.time
        if self._step and (newton.jacobian is None or newton.step != self._step):
            base = equation.conserved(self.result)
            newton.refresh(Stage(t, self._step, base, equation.boundary_at(t)), self.result)
        assert newton.jacobian
        return newton.jacobian


def _within(value: float, ends: tuple[float, float]) -> float:
    return min(max(value, ends[0]), ends[1])


class CoefficientError(DivergenceError):
    """A coefficient has left its range. A shorter step may avoid that."""
