"""Solving a stage: an old Jacobian while it converges, and Newton's method when it does not."""

import math
from dataclasses import replace
from functools import cached_property, partial
from itertools import cycle
from typing import Any

import numpy as np

from ..backend import Array, Program
from ..discrete.coupling import conjugate_rate
from ..discrete.linearization import Linearization
from ..discrete.residual import Residual, Stage
from ..discrete.solvers import Solvers
from .anderson import Anderson, Correction, Outcome
from .jacobian import Jacobian

_DEPTH = 8
_MOST = {True: 12, False: 50}  # iterations with one Jacobian, by whether it is inverted exactly
_LEAST_AGE = 60  # solves before a Jacobian that works is replaced
_SHORTEST = 1e-3  # share of a Newton step
_KINKED = 1e3  # the growth of the next step, from which a rejected one may have crossed a kink
_CAREFUL = 2  # the failed attempts after which the differences are in doubt
_PLAIN = 40  # the most steps of `approach`; near a double root, each only halves the distance
_POOR = 0.5  # a rate of convergence that casts doubt on the Jacobian
_BEST = 1e-4  # the best rate to count on, since a function may be linear only up to a kink
_WARY = 100  # solves after a poor or failed one, in which no earlier rate is counted on
_FELT = 0.3  # a term in conj(u) that is this share of the others needs a place in the Jacobian


class Newton:
    """Solves stages of one residual.

    Attributes:
        jacobian: The present one, once there is one.
        step: That of its latest factorization.
        kept: How many step sizes keep their factorization, while the Jacobian stays.
        worth: The iterations that a new Jacobian must save. Far from a root, a fresh one is safer.
        is_in_doubt: Whether the latest solve has converged slowly, or too soon to show its rate.
        active: If given, `(components, members, 1, 1)`: only these may change.
        noise: If given, what rounding is known to do to a stage, in that shape.
    """

    def __init__(self, residual: Residual, choice: Solvers) -> None:
        self.residual, self.choice, self.tally = residual, choice, choice.tally
        equation = residual.equation
        self.anderson = Anderson(equation.layout, _DEPTH, choice.tally)
        self.jacobian: Jacobian | None = None
        self.kept, self.worth = 1, 30
        self.is_linear = equation.statement.is_linear and not equation.implicit
        self.anderson.least_rate = 0 if self.is_linear else _BEST
        self.is_in_doubt = False
        self.active: Array = None
        self.noise: Array = None
        self._longest = math.inf  # the step up to which the Jacobian can do without conj(u)
        self._is_for_one_step = False  # whether `stored` couples components; see `Linearization`
        self._trusted: set[float] = set()  # steps for which one correction has proved exact
        self._age = self._wasted = 0
        self._wary = 0  # so many more solves reckon with a kink
        self._across: Array = None  # just beyond a kink that has held the latest damped step back
        self._fewest = math.inf
        self.step = math.nan

    def linearize(
        self, stage: Stage, x: Array, *, direction: complex = 1, careful: bool = False
    ) -> Linearization:
        """The derivatives of a stage's residual at `x`."""
        slope, equation = None, self.residual.equation
        if any("u" in c.names for c in equation.statement.capacity):
            # A change by rounding alone would make a separable Jacobian look as if it were not.
            change, rounding = x - stage.base, 8 * float(np.finfo(equation.real).eps)
            slope = change * (abs(change) > rounding * abs(x)) / stage.step
        how: dict[str, Any] = {"direction": direction, "careful": careful, "step": stage.step}
        how["has_kinks"] = bool(self._wary)
        return Linearization(self.residual, stage.t, x, slope=slope, is_resident=True, **how)

    def refresh(self, stage: Stage, x: Array, *, careful: bool = False) -> Jacobian:
        """Factorize the Jacobian at `x`."""
        self.jacobian = None  # its memory is needed
        along, across, self._longest = self.linearize(stage, x, careful=careful), None, math.inf
        self._is_for_one_step = len(along.masses) > len(x)
        self._is_for_one_step = self.residual.equation.layout.ranks.maximum(self._is_for_one_step)
        if x.dtype.kind == "c" and not self.is_linear:
            across = self.linearize(stage, x, direction=1j, careful=careful)
            rate = max(map(conjugate_rate, along.systems(), cycle(across.systems())))
            if stage.step * rate < _FELT:
                across, self._longest = None, _FELT / rate if rate else math.inf
        choose, pace = self.choice.approximate, 1 / stage.step
        self.jacobian = Jacobian(along, choose, self.tally, pace=pace, across=across)
        self._age = self._wasted = 0
        self._fewest = math.inf
        self._factor(stage)
        return self.jacobian

    def _factor(self, stage: Stage) -> None:
        assert self.jacobian
        self.step = math.nan  # should it fail
        if self.jacobian.factor(-stage.step, 1.0, self.kept if self.is_linear else 1):
            self.anderson.rate, self.anderson.floor = 1.0, 0.0
        if self.jacobian.is_long:
            self.residual.keep_totals()
        self.step = stage.step

    def _is_stale(self, stage: Stage) -> bool:
        if self.jacobian is None:
            return True
        if self.is_linear:
            return False
        if stage.step > self._longest or (self._is_for_one_step and stage.step != self.step):
            return True
        if stage.step != self.step:  # it must be factorized anyway
            return self._wasted > (self.worth / 3 if self.jacobian.is_cheap else 0)
        return self._wasted > self.worth and self._age >= _LEAST_AGE

    def correction(self, stage: Stage, x: Array) -> Array:
        """The step of Newton's method, with the present Jacobian."""
        correction = self._posed(stage, x)
        correction.correct()
        return correction.found[1].copy()

    @cached_property
    def _found(self) -> tuple[Array, Array]:
        """That of a `Correction`, and the change in it."""
        x = self.residual.evaluator.x
        found = self.residual.equation.backend.empty((2, *x.shape), x.dtype)
        return found, found[1]

    def _posed(self, stage: Stage, guess: Array) -> Correction:
        assert self.jacobian
        residual, (found, change) = self.residual, self._found
        x, rows, backend = residual.evaluator.x, residual.evaluator.rows, residual.equation.backend
        residual.pose(stage)
        backend.scale(guess, 1.0, x)
        correct = self.jacobian.program(residual.program(is_stage=True), x, rows, change)
        if self.active is not None:
            correct = Program(backend, [correct, partial(_hold, change, self.active)])
        return Correction(correct, x, found)

    def prepare(self, stage: Stage, x: Array) -> None:
        """Have a factorization ready for this stage."""
        if self._is_stale(stage):
            self.refresh(stage, x)
        elif stage.step != self.step:
            self._factor(stage)

    def solve(self, stage: Stage, guess: Array, tolerance: float, refreshes: int) -> Outcome:
        """Iterate from `guess`, with at most so many new Jacobians if the present one fails."""
        self.prepare(stage, guess)
        if stage.step in self._trusted:
            return Outcome(guess + self.correction(stage, guess), True, 0, 0)
        if levels := self.residual.equation.levels:  # the lowest must be as accurate
            tolerance *= levels.lowest(guess)
        outcome = self._iterate(stage, guess, tolerance)
        if outcome.converged:
            self._note(stage, outcome)
            outcome.is_rescued = outcome.iterations > 1 and self._has_diverged()
            return outcome
        self._wary, self._across = _WARY, None
        x = outcome.x if outcome.size < 0.1 else guess
        for attempt in range(refreshes):
            assert self.jacobian
            if not self.jacobian.is_exact and (attempt or self._age < 5 or self.is_linear):
                self.choice.insist()
            self.refresh(stage, x, careful=attempt == _CAREFUL)
            x, share = self._damped(stage, x)
            if share == 1 or not share:
                outcome = self._iterate(stage, x, tolerance)
                is_hopeless = not (share or outcome.size < 1e-2 or attempt < _CAREFUL)
                if outcome.converged:
                    return replace(outcome, is_rescued=True)
                if is_hopeless:
                    return self._from_across(stage, outcome, tolerance)
                x = outcome.x if share or outcome.size < 1e-2 else x
        failure = Outcome(x, False, outcome.iterations, outcome.size)
        return self._from_across(stage, failure, tolerance)

    def _from_across(self, stage: Stage, failure: Outcome, tolerance: float) -> Outcome:
        """Damped steps only creep up to a stiff kink. A root behind it is found at once from there.

        Slower convergence shows a steep curve instead, on which it could be the wrong root.
        """
        if self._across is None:
            return failure
        self.refresh(stage, self._across)
        outcome = self._iterate(stage, self._across, tolerance)
        if outcome.converged and outcome.iterations <= 4:
            return replace(outcome, is_rescued=True)
        self.refresh(stage, failure.x)  # that one is too stiff for anywhere else
        return failure

    @property
    def is_reversed(self) -> bool:
        """See `Jacobian.is_reversed`."""
        assert self.jacobian
        return self.jacobian.is_reversed

    def approach(self, stage: Stage, x: Array) -> Array:
        """Close in on the root next to `x`, by Newton's method alone. Mixing could pass it."""
        equation = self.residual.equation
        close = float(np.finfo(equation.real).eps) ** 0.45
        for _ in range(_PLAIN):
            self.refresh(stage, x)
            before, (x, share) = x, self._damped(stage, x)
            scale = equation.largest(x) + equation.scales.floor(1e-8, 1e5)
            if not share or self.anderson.size(x - before, scale) < share * close:
                break
        return x

    def _has_diverged(self) -> bool:
        """Whether the corrections grew at first. Their mixing may still converge, to any root."""
        assert self.jacobian
        return self.anderson.rate > 1 and self.jacobian.is_exact and not self.is_linear

    def _iterate(self, stage: Stage, x: Array, tolerance: float) -> Outcome:
        assert self.jacobian
        exact = self.jacobian.is_exact
        if self.is_linear:
            self.anderson.rate = max(self.anderson.rate, 1.0 * exact)
        elif self._wary:
            self.anderson.rate, self._wary = 1.0, self._wary - 1
        if not exact:  # its corrections understate the error
            tolerance /= 10
        correction, patience = self._posed(stage, x), 3 if exact else 6
        outcome = self.anderson.run(correction, tolerance, _MOST[exact], patience, self.negligible)
        if outcome.converged and self.jacobian.keep_totals(outcome.size):
            self.tally.iterations += 1
            outcome.x += self.correction(stage, outcome.x)
        if not outcome.converged and self._finds_cancellation(stage, outcome):
            return self._iterate(stage, outcome.x, tolerance * (1 if exact else 10))
        return outcome

    @property
    def negligible(self) -> Array:
        """An error that is no more than rounding, however small its component has become."""
        rounding = self.residual.equation.scales.rounding
        return rounding if self.noise is None else rounding + self.noise

    def _finds_cancellation(self, stage: Stage, outcome: Outcome) -> bool:
        """A component that is only rounding error cannot converge. The others must have."""
        assert self.jacobian
        equation = self.residual.equation
        if equation.shape[0] == 1 or not math.isfinite(outcome.size):
            return False
        errors = equation.largest(self.correction(stage, outcome.x))
        return equation.scales.note_terms(
            self.jacobian.couplings, equation.largest(outcome.x), errors
        )

    def _note(self, stage: Stage, outcome: Outcome) -> None:
        """Count the iterations that a new Jacobian would have saved."""
        assert self.jacobian
        self._age, count = self._age + 1, outcome.iterations
        self.is_in_doubt = count == 1 or self.anderson.rate > _POOR
        if count > 1 and self.anderson.rate > _POOR and self.jacobian.is_exact:
            self._wary = _WARY
        if count == 1:  # the rate went unseen, and the Jacobian is getting older
            self.anderson.rate = min(1, 1.2 * self.anderson.rate + _BEST)
        if count > self._fewest:
            self._wasted += count - int(self._fewest)
        elif count < self._fewest:
            self._fewest = max(count, 2)
        # Where the second correction is rounding error and the first was not, the first is exact.
        exact = self.is_linear and count == 2 and outcome.size < 1e-9 * min(outcome.first, 0.1)
        if exact and self.jacobian.is_exact and not self.jacobian.floating:
            self._trusted.add(stage.step)

    def _damped(self, stage: Stage, x: Array) -> tuple[Array, float]:
        """The largest fraction of Newton's step that makes the next one shorter; 0 if none."""
        change = self.correction(stage, x)
        equation = self.residual.equation
        scale = equation.largest(x) + equation.largest(change) + equation.scales.floor(1e-8, 1e5)
        size, share, self._across = self.anderson.size(change, scale), 1.0, None
        while share > _SHORTEST and math.isfinite(size):
            trial = x + share * change
            self.tally.iterations += 1
            left = self.anderson.size(self.correction(stage, trial), scale)
            if left <= (1 - share / 4) * size:
                return trial, share
            self._across = trial if _KINKED * size < left < math.inf else None
            share /= 2
        return x, 0.0


def _hold(change: Array, active: Array) -> None:
    change[...] = np.where(active, change, 0)
