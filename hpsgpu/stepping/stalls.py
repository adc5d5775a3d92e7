"""Adaptive steps that get nowhere, and why."""

from ..backend import Array, to_host
from ..errors import DivergenceError, warn
from ..iterative.diagnosis import explain_overflow
from .pace import Pace
from .schedule import Schedule
from .scheme import Scheme

_WINDOW = 1000  # attempts between two checks for a stall
_SLOW = 1e6  # so many more steps, if `nonlinear` limits them, draw a warning
_TOO_MANY = 1e7  # a run that needs this many more steps may have stalled


def explain_collapse(scheme: Scheme, t: float, dt: float) -> str:
    """The message for a step that misses its tolerance, and cannot be shorter."""
    equation = scheme.equation
    if overflow := explain_overflow(equation, t, scheme.state):
        return overflow
    roles = " and ".join(term.field.role for term in equation.terms) or "the coefficients"
    return (
        f"The steps have shrunk to {dt:.1e} at t = {t:.10g}, and still miss the tolerance. The "
        f"solution blows up there, or a function returns NaN: check the signs in {roles}, declare "
        "jumps in discontinuities, or refine the grid."
    )


class StallWatch:
    """Notices steps that stay tiny while nothing happens."""

    def __init__(self, scheme: Scheme, schedule: Schedule) -> None:
        self._scheme, self._schedule = scheme, schedule
        self._has_hinted = False
        self._last: tuple[Pace, Array] | None = None

    def _hint(self, t: float, dt: float, needed: float) -> None:
        if not self._has_hinted:
            self._has_hinted = True
            warn(
                f"At t = {t:.6g} the steps stay near {dt:.0e}, and {needed:.0e} more are needed. "
                "Most likely nonlinear is stiff: move it to implicit."
            )

    def check(self, pace: Pace) -> None:
        scheme, attempts = self._scheme, pace.steps + pace.rejected
        if attempts < _WINDOW + (self._last[0].steps + self._last[0].rejected if self._last else 0):
            return
        last, self._last = self._last, (pace, scheme.interior(scheme.result).copy())
        if last is None:
            return
        dt = (pace.t - last[0].t) / (pace.steps - last[0].steps)
        needed, rejected = (self._schedule.end - pace.t) / dt, pace.rejected - last[0].rejected
        # At the limit of stability, steps keep growing and failing.
        if scheme.equation.nonlinear and needed > _SLOW and rejected > _WINDOW / 20:
            self._hint(pace.t, dt, needed)
        if needed < _TOO_MANY:
            return
        moved = scheme.equation.largest(self._last[1] - last[1])
        if float((moved / scheme.equation.scales.floor(1, 1e9)).max()) < 1e-3:
            layout = scheme.equation.layout
            errors = to_host(scheme.backend.largest(scheme.estimate(), (0, 1, 3)))
            cause = (
                "A function of u jumps, as sign(u) does, and the solution chatters on the jump: "
                "smooth it, as in tanh(u / width)."
            )
            if scheme.equation.nonlinear:
                cause += " Or nonlinear is stiff: move it to implicit."
            if scheme.equation.shape[0] > 1:
                cause += (
                    " Or components exchange over 1e14 times within the run, and rounding spoils "
                    "their sum: lower that rate, which leaves their equilibrium as it is."
                )
            raise DivergenceError(
                f"The run has stalled at t = {pace.t:.6g}: steps stay near {dt:.0e} while u hardly "
                f"changes, worst in the leaf at {layout.describe(int(errors.argmax()))}. {cause}"
            )
