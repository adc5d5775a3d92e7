"""Choosing the steps: equal ones, or adaptive ones that meet a tolerance."""

import bisect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..backend import Array, to_host
from ..errors import ConvergenceError, DivergenceError, warn
from .iterated import CoefficientError
from .pace import Pace, StepSize
from .schedule import Schedule
from .scheme import SAFETY, Scheme
from .stalls import StallWatch, explain_collapse

DEFAULT_ATOL = 1e-9  # of each component's largest size so far
_DEAD_BAND = 0.5  # lengthen the step only if its error is predicted to stay below this
_PATIENCE = 4  # steps after a rejection before the step may grow again
_FINE = 4  # step sizes per doubling, if a new size costs nothing
_MOST_FAILURES = 12  # of the iteration in one step, unless that is plainly still too long


class Control(ABC):
    """Takes a scheme through one interval after another. If it `adapts`, it tests each step."""

    adapts = False

    def __init__(self, scheme: Scheme, schedule: Schedule) -> None:
        self.scheme, self.schedule = scheme, schedule

    @abstractmethod
    def begin(self, pace: Pace, end: float) -> Pace:
        """Start on an interval, or go on with one."""

    @abstractmethod
    def may_miss(self, times: np.ndarray) -> bool:
        """Whether any of these times within the interval might fall between steps."""

    @abstractmethod
    def advance(self, pace: Pace) -> Pace:
        """Attempt steps until one is accurate enough, and return the pace at its end."""

    def again(self, start: Pace, end: Pace) -> Pace:
        """The pace from which the step between these is taken once more."""
        return start


class EqualSteps(Control):
    """The largest equal steps, not above `dt`, that fit each interval."""

    def __init__(self, scheme: Scheme, schedule: Schedule, dt: float) -> None:
        super().__init__(scheme, schedule)
        self._largest = dt

    def begin(self, pace: Pace, end: float) -> Pace:
        slack = float(self.schedule.slack(end))
        self._count = max(1, math.ceil((end - pace.t - slack) / self._largest * (1 - 1e-12)))
        self._dt = self.scheme.prepare((end - pace.t) / self._count, slack / self._count)
        self._start, self._end, self._first = pace.t, end, pace.steps
        return Pace(pace.t, pace.steps, pace.rejected)

    def _time(self, steps: Any) -> Any:
        return self._start + (self._end - self._start) * (steps / self._count)

    def may_miss(self, times: np.ndarray) -> bool:
        if not times.size:
            return False
        nearest = self._time(np.round((times - self._start) / self._dt))
        return bool((np.abs(times - nearest) > self.schedule.slack(nearest)).any())

    def advance(self, pace: Pace) -> Pace:
        t, steps, rejected, _, _ = pace
        self.scheme.attempt(t, self._dt)
        taken = steps + 1 - self._first
        return Pace(self._end if taken == self._count else self._time(taken), steps + 1, rejected)

    def ahead(self, pace: Pace, steps: int, time: float) -> tuple[list[float], float]:
        """The ends of the next steps that come before this step and this time; and their size."""
        first, last = pace.steps + 1 - self._first, min(steps - self._first, self._count)
        ends = self._time(np.arange(first, last, dtype=float)).tolist()
        return ends[: bisect.bisect_left(ends, time)], self._dt


@dataclass(frozen=True)
class Tolerance:
    """The arguments of `solve` that bound adaptive steps.

    Attributes:
        atol: If it is `None`, this `share` of each component's largest size so far.
        fading: If given, and the problem is real: the share by which an error at a time counts.
    """

    rtol: float
    atol: float | None
    max_step: float
    share: float = DEFAULT_ATOL
    fading: Callable[[float], float] | None = None


class AdaptiveSteps(Control):
    """Steps of `unit * 2^exponent`, where the unit is the span.

    If each size costs a factorization, the exponent is an integer, and a step starts at a multiple
    of its own size. So the steps end exactly at the end of the span, and a jump needs at most one
    step of another size. If sizes are free, the exponent is a multiple of 1/4.
    """

    adapts = True

    def __init__(self, scheme: Scheme, schedule: Schedule, tolerance: Tolerance) -> None:
        super().__init__(scheme, schedule)
        real = scheme.equation.real
        noise = 200 * float(np.finfo(real).eps)
        if 0 < tolerance.rtol < noise:
            warn(
                f"rtol = {tolerance.rtol:g} is below what {real} can reach, so {noise:.1e} is used."
            )
        self._tolerance = replace(tolerance, rtol=max(tolerance.rtol, noise))
        self._scales = scheme.equation.scales
        self._fading = tolerance.fading if scheme.equation.dtype == real else None
        self._watch = StallWatch(scheme, schedule)
        scheme.adapt(max(self._tolerance.rtol, (tolerance.atol or 0) * (not tolerance.rtol)))

    @property
    def _divisions(self) -> int:
        return _FINE if self.scheme.steps_are_free else 1

    def begin(self, pace: Pace, end: float) -> Pace:
        schedule, scheme = self.schedule, self.scheme
        span = schedule.end - schedule.start
        sizing, self._end = pace.sizing or StepSize(span), end
        # With steps longer than this, a short pulse could pass between the stages.
        self._top = self._exponent_below(min(span / 16, self._tolerance.max_step) / sizing.unit)
        exponent = min(self._exponent_below(2.0**sizing.exponent), self._top)
        if sizing.at_end or schedule.is_jump(pace.t) or exponent != sizing.exponent:
            sizing = sizing._replace(anchor=pace.t, position=0.0, at_end=False)
        if schedule.is_jump(pace.t) or not pace.steps:
            dt = min(sizing.unit * 2.0**exponent, end - pace.t)
            exponent -= _pulse_depth(scheme, pace.t, dt, after_jump=pace.steps > 0)
        if pace.peak is not None:  # it may come from a checkpoint
            self._scales.note(pace.peak)
        return pace._replace(sizing=sizing._replace(exponent=exponent), peak=self._scales.peak)

    def _exponent_below(self, size: float) -> float:
        return math.floor(self._divisions * math.log2(size) + 1e-9) / self._divisions

    def may_miss(self, times: np.ndarray) -> bool:
        return bool(times.size)

    def advance(self, pace: Pace) -> Pace:
        assert pace.sizing
        t, sizing, failures = pace.t, pace.sizing, 0
        slack, left = float(self.schedule.slack(self._end)), self._end - pace.t
        if self._divisions == 1 and (sizing.exponent % 1 or sizing.position % 2.0**sizing.exponent):
            # Sizes were free until now, as they are beside a front.
            sizing = sizing._replace(exponent=math.floor(sizing.exponent), anchor=t, position=0.0)
        first = sizing
        while True:
            dt = sizing.unit * 2.0**sizing.exponent
            at_end, odd = dt >= left - min(slack, dt / 2), dt > left + min(slack, dt / 2)
            dt = self.scheme.prepare(left, slack) if odd else dt
            # Where time itself is too coarse to close in on a jump, one step goes across.
            shortest = dt < 4 * self.schedule.slack(t) or sizing.exponent < -200
            try:
                self.scheme.attempt(t, dt)
                error, size = self._error(t + dt)
                error *= self._fading(t + dt) if self._fading else 1
            except (ConvergenceError, CoefficientError):
                failures, error = failures + 1, math.inf
                if shortest or (failures >= _MOST_FAILURES and not self.scheme.overshoots()):
                    if not self.scheme.fall_back(t):
                        raise
                    sizing, failures = first, 0
                    continue
            if error <= 1:
                break
            may_force = not sizing.forced or self.schedule.is_just_after_jump(t)
            if shortest and may_force and math.isfinite(error):
                break
            if shortest and self.scheme.equation.stored and self.scheme.fall_back(t):
                sizing = first
                continue
            if shortest:
                raise DivergenceError(explain_collapse(self.scheme, t, dt))
            sizing = self._shortened(sizing, dt, error)
            pace = pace._replace(rejected=pace.rejected + 1)

        position = sizing.position + 2.0**sizing.exponent
        t = self._end if at_end else sizing.anchor + position * sizing.unit
        wait = max(0, sizing.wait - 1)
        sizing = sizing._replace(position=position, wait=wait, forced=error > 1, at_end=at_end)
        sizing = sizing if odd or sizing.wait else self._lengthened(sizing, error)
        self._scales.note(size)
        pace = Pace(t, pace.steps + 1, pace.rejected, sizing, self._scales.peak)
        self._watch.check(pace)
        return pace

    def again(self, start: Pace, end: Pace) -> Pace:
        assert start.sizing
        assert end.sizing
        sizing = start.sizing._replace(exponent=min(start.sizing.exponent, end.sizing.exponent))
        return start._replace(rejected=end.rejected, sizing=sizing)

    def _shortened(self, sizing: StepSize, dt: float, error: float) -> StepSize:
        order = self.scheme.order
        drop = math.log2(error / _DEAD_BAND) / order if math.isfinite(error) else 2
        present = min(sizing.exponent, -self._exponent_below(sizing.unit / dt))
        exponent = present + self._exponent_below(2.0 ** -min(4, drop))
        return sizing._replace(exponent=exponent, wait=_PATIENCE if self._divisions == 1 else 2)

    def _lengthened(self, sizing: StepSize, error: float) -> StepSize:
        exponent, rise = sizing.exponent, 1 / self._divisions
        for _ in range(2 * self._divisions):
            error *= 2 ** (rise * self.scheme.order)
            aligned = self._divisions > 1 or sizing.position % 2.0 ** (exponent + 1) == 0
            if error < _DEAD_BAND and aligned and exponent < self._top:
                exponent += rise
        return sizing if exponent == sizing.exponent else sizing._replace(exponent=exponent)

    def _error(self, t: float) -> tuple[float, Array]:
        """`max(error / (atol + rtol |u|)) / SAFETY` for the attempt that ends at `t`, and `|u|`.

        Only the first leaves the device.
        """
        error, size = self.scheme.errors()
        rtol, atol, share = self._tolerance.rtol, self._tolerance.atol, self._tolerance.share

        rtol = max(rtol, self.scheme.allowance)

        def ratio() -> float:
            least = self._scales.floor(share) if atol is None else self._scales.floor(0) + atol
            return float((error / (least + rtol * size) + 0 * size).max()) / SAFETY

        found = ratio()
        if 1 < found < math.inf and self.scheme.learn_scales(t, t - self.schedule.start, error):
            found = ratio()
        if self.scheme.scalars and not self.scheme.front and math.isfinite(found):
            found = max(self.scheme.scalars.ratio(rtol, share) / SAFETY, found)
        return found, size


def _pulse_depth(scheme: Scheme, t: float, dt: float, after_jump: bool) -> int:
    """How often a first step must be halved for its stages to see a pulse that starts at `t`."""
    equation, statement, xp = scheme.equation, scheme.equation.statement, scheme.backend.xp
    depths = [k for k in range(0, 27, 2) if dt * 2.0**-k > 64 * np.spacing(abs(t))] or [0]
    others = statement.implicit, statement.nonlinear, *statement.coefficients()
    timed = [field for field in others if field and "t" in field.names]
    if after_jump and (timed or any(wall.is_dynamic for wall in statement.walls())):
        return depths[-1]  # these cannot be probed apart from the solution
    names = statement.source.names if statement.source else set()
    if not statement.is_probed and "t" in names and names & {*statement.domain.coordinates.offered}:
        return depths[-1]  # nor can a narrow pulse, for which `refine` has made no leaves yet

    probes = [equation.source_at] if equation.source and not equation.source.steady else []
    depth = 0
    for probe in probes + [equation.boundary_at] * (not equation.boundary.steady):
        start = probe(t)
        changes = np.zeros(len(depths))
        if start.size:
            sizes = [scheme.backend.largest(probe(t + dt * 2.0**-k) - start) for k in depths]
            changes = to_host(xp.stack(sizes))
        changes = equation.layout.ranks.maximum(changes)
        # Smooth data change most over the whole step; a pulse does so far sooner.
        soonest = int(np.array(depths)[~(changes < changes.max() / 1.5)].max())
        depth = max(depth, soonest if changes.max() > 0 and soonest < depths[-1] else 0)
    return depth
