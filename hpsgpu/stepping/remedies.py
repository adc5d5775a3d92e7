"""The solve of an iterated stage, and what is tried if it fails or may be at a second root."""

from ..backend import Array
from ..discrete.residual import Stage
from ..errors import ConvergenceError
from ..iterative.anderson import Outcome
from ..iterative.confinement import Confinement
from ..iterative.diagnosis import explain_failure, require_compatible
from ..iterative.newton import Newton
from .predictor import Predictor

_WARY = 20  # steps in which the range of u is checked, once an iteration has struggled


class StageSolver:
    """Solves the stages of the step from `state`.

    Attributes:
        confinement: The scheme sets it for each new range of data.
        adapts: Whether a shorter step will follow a failure.
        time: That of the latest result, or of the initial data.
        miss: The worst guess since this was set to 0, in units of its tolerance.
        is_rescued: Whether any stage was, since this was cleared; see `Outcome.is_rescued`.
    """

    confinement: Confinement

    def __init__(self, newton: Newton, predictor: Predictor, state: Array) -> None:
        self._newton, self._predictor, self._state = newton, predictor, state
        self.adapts = self.is_rescued = False
        self.time = self.miss = 0.0

    def solve(self, stage: Stage, guess: Array, tolerance: float, refreshes: int) -> Array:
        """As `Newton.solve`, but a failure raises an error that explains it."""
        outcome = self._newton.solve(stage, guess, tolerance, refreshes)
        if outcome.is_rescued or not outcome.converged or self._newton.is_reversed:
            outcome = self._mended(stage, guess, outcome, tolerance, refreshes)
        if not outcome.converged:
            is_initial = stage.t == self.time
            if is_initial:  # the cause may be in the data
                require_compatible(self._newton, stage.t, outcome.x)
            fault, adapts = self.fault(stage.t, outcome.x), self.adapts or is_initial
            message = explain_failure(self._newton, stage, outcome, fault=fault, adapts=adapts)
            excursion = "" if fault else self.confinement.excursion(self._state)
            raise ConvergenceError(f"{message} {excursion}".rstrip())
        self.miss = max(self.miss, outcome.first / tolerance)
        self.is_rescued |= outcome.is_rescued
        return outcome.x

    def fault(self, t: float, x: Array) -> str | None:
        """A sentence on a coefficient that is out of its range at `x`, if any is."""
        return self._newton.residual.guard.fault(t, x, self.confinement.excursion(x))

    def _mended(
        self, stage: Stage, guess: Array, outcome: Outcome, tolerance: float, refreshes: int
    ) -> Outcome:
        newton, confinement = self._newton, self.confinement

        def anew(start: Array) -> Outcome:
            newton.jacobian = None
            return newton.solve(stage, start, tolerance, refreshes)

        if (outcome.converged or refreshes) and newton.is_reversed:
            guess = newton.approach(stage, self._state)
            outcome = anew(guess)
            outcome.is_rescued = outcome.converged
        if outcome.is_rescued:
            confinement.beware(0 if self._predictor.is_blank else _WARY)
            self._predictor.distrust()
            is_confined = confinement.impose(outcome.x, only_passed=True)
        else:
            is_confined = bool(refreshes) and confinement.impose(self._beyond(stage, outcome.x))
        if is_confined:
            outcome = anew(guess)
        if outcome.converged or self.adapts or self._predictor.is_blank:
            return outcome
        again = anew(self._state)  # the guess may lie across a kink
        return again if again.converged else outcome

    def _beyond(self, stage: Stage, x: Array) -> Array:
        """The iterate after the best one, which is where a function may have given NaN."""
        xp = self._newton.residual.equation.backend.xp
        following = x + self._newton.correction(stage, x)
        return xp.where(xp.isfinite(following), following, x)
