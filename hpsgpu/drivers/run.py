"""The time loop of `solve`."""

import bisect
import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..backend import Array, to_host
from ..discrete.truncation import Spectrum
from ..errors import DivergenceError, warn
from ..results.header import Header
from ..results.series import readings
from ..results.sink import Checkpoint, Sink
from ..results.solution import Solution
from ..stepping.control import Control, EqualSteps
from ..stepping.history import History
from ..stepping.pace import Pace
from ..stepping.schedule import Schedule
from ..stepping.scheme import Moment
from .choice import Choice
from .events import Event
from .handover import Handover, Supervisor
from .pollution import PollutionWatch
from .progress import Report
from .resolution import ResolutionWatch, SnapshotWatch
from .watches import DataWatch, StepWatch

Test = Callable[[float, Array], bool]
Ends = tuple[Test | None, Event | None]

_CHECK_EVERY = 50  # steps between looks at the state, each of which makes a device wait
_PROBE_EVERY = 11  # steps between probes of moving data
_CHECKPOINT_SECONDS = 60


class _OutgrownError(Exception):
    """Unwinds a run whose supervisor has another mesh."""


class Run:
    """Steps from the initial data or a checkpoint, and hands the snapshots that fall due to a sink.

    `ends` are the user's `stop_when` and `until`. `report` gets the time after every step.
    """

    def __init__(
        self, control: Control, sink: Sink, choice: Choice, ends: Ends, report: Report
    ) -> None:
        scheme, schedule = control.scheme, control.schedule
        self._scheme, self._control, self._schedule, self._sink = scheme, control, schedule, sink
        self._equation, self._ranks = scheme.equation, scheme.equation.layout.ranks
        self._choice, (self._stop_when, self._until), self._report = choice, ends, report
        self._has_met_event = False
        has_point_mass = scheme.equation.statement.initial.is_point_mass
        self._resolution = ResolutionWatch(scheme.equation, has_point_mass=has_point_mass)
        self._snapshots = SnapshotWatch(scheme.equation, self._resolution, schedule.start)
        self._data, self._steps = DataWatch(scheme.equation, scheme), StepWatch(scheme)
        self._targets = schedule.targets.tolist()
        self._next = 0  # the output that is due next
        self._sound = schedule.start  # the latest time at which the state was seen to be finite
        self._saved, self._dt = time.monotonic(), 0.0
        self._supervisor: Supervisor | None = None
        self._last: Spectrum | None = None  # that of the latest snapshot, unless it waits

    @property
    def _pace(self) -> Pace:
        return self._history.records[-1].pace

    def start(self, header: Header, initial: Array, x: Array, pace: Pace | None = None) -> None:
        """Begin at the sink's checkpoint, or else at the data that are `initial` on the grid.

        `x` is the same by leaf, with its faces.
        """
        t, header = self._schedule.start, replace(header, dtype=self._equation.dtype)
        if self._until:
            self._until.margin(t, self._scheme.first_instant(t, x))
        if checkpoint := self._sink.open(header, self._scheme.state.shape):
            return self._resume(checkpoint)
        self._history = History(self._scheme, pace or Pace(t), between=False)
        interior = self._scheme.interior(self._scheme.state)
        self._size(t, interior)
        statement = self._equation.statement
        if statement.is_probed and not statement.initial.is_point_mass:
            self._resolution.check_initial(t, self._equation.from_public(initial), interior)
            self._resolution.check_stored(f" at t = {t:g}", interior)
        while self._is_due(t):
            series = readings(self._equation.statement, self._scheme.first_outflow(t, x))
            self._sink.append(self._schedule.outputs[self._next], to_host(initial), series)
            self._next += 1
        self._commit("running")

    def take_over(self, header: Header, handover: Handover) -> None:
        """Begin where another has left off. The scheme has its state."""
        self._sink.open(replace(header, dtype=self._equation.dtype), self._scheme.state.shape)
        self._equation.scales.note(handover.peak)
        self._next, self._sound = handover.served, handover.pace.t
        self._history = History(self._scheme, handover.pace, between=False)

    def _resume(self, checkpoint: Checkpoint) -> None:
        """It can lie steps before the last snapshot. Taking them again rebuilds the history."""
        served = _served(self._schedule, np.array(self._sink.times), checkpoint.t)
        state, backend = self._scheme.state, self._scheme.backend
        scalars = None
        if self._scheme.scalars:
            scalars = self._scheme.scalars.from_json(checkpoint.memory["scalars"])
        self._scheme.go_back(
            Moment(backend.asarray(checkpoint.state.reshape(state.shape)), scalars)
        )
        self._next, self._sound = served, checkpoint.t
        pace = Pace.from_json(checkpoint.t, checkpoint.memory, backend, self._equation.real)
        self._history = History(self._scheme, pace, between=False)

    def finish(self, supervisor: Supervisor | None = None) -> Solution | Handover:
        """Run to the end, to `stop_when` or to an objection. An error has the snapshots."""
        self._supervisor = supervisor
        try:
            try:
                status = self._finish()
            except _OutgrownError:
                return self._leave_off()
        except BaseException as error:
            self._attach_snapshots(error)
            raise
        return self._sink.solution(status, self._stats())

    def _leave_off(self) -> Handover:
        self._serve(self._trusted.t)
        self._snapshots.catch_up()
        self._steps.report()
        if self._trusted.t == self._pace.t:  # or it would judge steps that are taken again
            self._pollution.leave_off(self._pace, self._dt)
        peak = self._equation.scales.peak
        return Handover(self._trusted, peak, self._next, self._stats(), self._trusted_scalars)

    def _finish(self) -> str:
        self._steps.begin(self._pace.t)
        end = self._schedule.end
        self._pollution = PollutionWatch(self._scheme, self._resolution, self._pace, end)
        stopped = self._sink.status == "stopped" and self._stops(self._pace.t)
        for start, end in self._schedule.intervals(self._pace.t):
            stopped = stopped or self._cover(start, end)
        t = self._pace.t
        self._size(t, self._scheme.state)
        self._data.report(t)
        self._steps.report()
        if self._scheme.scalars:
            self._scheme.scalars.judge(self._dt)
        if not self._has_met_event:  # or else a resumed run must take that step again
            self._history = History(self._scheme, self._pace, between=False)
            if stopped and self._is_new(t):
                self._snapshot(t, t)
        self._snapshots.catch_up()
        self._pollution.report(self._pace, self._dt, None if self._is_new(t) else self._last)
        status = "stopped" if stopped else "finished"
        self._commit(status)
        return status

    def _attach_snapshots(self, error: BaseException) -> None:
        if self._ranks.size == 1 and not self._sink.keeps_checkpoints:
            with contextlib.suppress(Exception):  # outputs that were waiting for more steps
                self._serve(self._pace.t)
        with contextlib.suppress(Exception):
            self._snapshots.catch_up()
        with contextlib.suppress(Exception):  # nothing may hide the error itself
            error.solution = self._sink.solution("stopped", self._stats())  # type: ignore[attr-defined]

    def _cover(self, start: float, end: float) -> bool:
        """Step through one interval, and tell whether `stop_when` cut it short."""
        scheme, control, schedule = self._scheme, self._control, self._schedule
        self._equation.keep_within(*schedule.window(start, end))
        if schedule.is_jump(start):
            scheme.restart(start)
        pace = control.begin(self._pace, end)
        inner = self._targets_between(start, end)
        self._history = History(
            scheme, pace, bool(self._until) or control.may_miss(np.array(inner))
        )
        t, stopped, first = pace.t, False, pace.steps
        self._trusted, self._trusted_scalars = pace, scheme.moment.scalars
        may_coast = not (inner or self._stop_when or self._until or self._supervisor)
        equal = control if may_coast and isinstance(control, EqualSteps) else None
        while t < end and not stopped:
            try:
                pace = control.advance(pace)
            except DivergenceError:
                self._serve(t)
                raise
            if self._supervisor:
                self._ask(self._supervisor, pace, is_shown=pace.t == end or self._is_due(pace.t))
            before, t, steps = t, pace.t, pace.steps
            self._dt, taken, is_round = t - before, steps - first, steps % _CHECK_EVERY == 0
            if taken % _PROBE_EVERY == 1 or t == end:
                self._data.probe(t)
            if self._pollution.is_due(t, steps):
                self._pollution.sample(pace, self._dt)
            if (is_round or taken == 1 or t == end) and not control.adapts:
                self._check_step(t, taken)
            margin = self._margin(t)
            self._history.accept(
                pace, margin <= 0 or bool(inner and self._targets_between(before, t))
            )
            if margin <= 0 and self._ends_at_event(before, t, margin):
                return True
            stopped = self._stop_when is not None and self._is_new(t) and self._stops(t)
            if (inner and self._history.full) or t == end or stopped:
                self._serve(t, "stopped" if stopped else "running")
            if is_round:
                self._snapshots.catch_up()
                if self._is_checkpoint_due():
                    self._commit("running")
            self._report(t)
            if self._supervisor and self._supervisor.is_done and not stopped:
                raise _OutgrownError
            if equal:
                pace = self._coast(pace, *equal.ahead(pace, *self._lull(t, steps, taken)))
                t = pace.t
        return stopped

    def _margin(self, t: float) -> float:
        """That of `until`, for the attempt that ends at `t`."""
        if self._until is None:
            return math.inf
        return self._until.margin(
            t, self._scheme.instant(t, self._scheme.attempted, ends_a_step=True)
        )

    def _ends_at_event(self, start: float, end: float, margin: float) -> bool:
        """Find it in the latest step, and take the snapshots up to it. A store may be past it."""
        assert self._until
        history, slack = self._history, self._schedule.slack
        history.insist()
        t = self._until.locate(
            lambda t: self._scheme.instant(t, history.at(t, slack), ends_a_step=t == start),
            start,
            end,
            margin,
        )
        is_known = (
            abs(t - self._sink.last) <= 1e-6 * (end - start) and self._sink.status == "stopped"
        )
        if t < self._sink.last - slack(t) and not is_known:
            self._until.turn()
            return False
        self._has_met_event = True
        self._serve(t, "stopped")
        if self._is_new(t) and not is_known:
            self._snapshot(t, t)
        return True

    def _ask(self, supervisor: Supervisor, pace: Pace, *, is_shown: bool) -> None:
        """Show it the attempt that leads to `pace`, if it wants that or the user will see it."""
        if supervisor.is_due(pace.t) or is_shown or self._stop_when or self._until:
            if supervisor.refuses(self._scheme, pace.t):
                self._dt = pace.t - self._pace.t
                self._trusted = self._control.again(self._trusted, pace)
                raise _OutgrownError
            self._trusted, self._trusted_scalars = pace, self._scheme.attempted.scalars

    def _lull(self, t: float, steps: int, taken: int) -> tuple[int, float]:
        """The step and the time at which the next check can fall due, after this step."""
        due, when = self._pollution.next_due(t)
        due = min(due, steps + _CHECK_EVERY - steps % _CHECK_EVERY)
        if self._data.is_on:
            due = min(due, steps + _PROBE_EVERY - (taken - 1) % _PROBE_EVERY)
        return due, when

    def _coast(self, pace: Pace, ends: list[float], dt: float) -> Pace:
        """Take the steps to these times, at which no check is due."""
        t, steps = pace.t, pace.steps
        try:
            for t in self._scheme.go_on(pace.t, dt, ends):
                steps += 1
                self._report(t)
        finally:
            self._history.records[-1].pace = pace = Pace(t, steps, pace.rejected)
        return pace

    def _check_step(self, t: float, taken: int) -> None:
        """Judge the fixed step to `t`, the `taken`-th of its interval."""
        # A run that can stop may never reach its end.
        end = t if self._stop_when or self._until else self._schedule.end
        total = (end - self._schedule.start) / self._dt
        self._require_finite(t, self._steps.check(t, self._dt, taken, total))

    def _targets_between(self, start: float, end: float) -> list[float]:
        first = bisect.bisect_right(self._targets, start + self._schedule.slack(start))
        last = bisect.bisect_left(self._targets, end - self._schedule.slack(end))
        return self._targets[first:last]

    def _is_due(self, t: float) -> bool:
        is_left = self._next < len(self._targets)
        return is_left and self._targets[self._next] <= t + self._schedule.slack(t)

    def _is_new(self, t: float) -> bool:
        return bool(t > self._sink.last + self._schedule.slack(t))

    def _is_checkpoint_due(self) -> bool:
        is_old = time.monotonic() - self._saved > _CHECKPOINT_SECONDS
        return self._sink.keeps_checkpoints and bool(self._ranks.maximum(is_old))

    def _serve(self, t: float, status: str = "running") -> None:
        """Take the snapshots that are due by `t`."""
        while self._is_due(t):
            self._snapshot(self._targets[self._next], self._schedule.outputs[self._next])
            self._next += 1
            if status == "running" or self._is_due(t):  # a stop is committed with its last snapshot
                self._commit("running")

    def _snapshot(self, t: float, label: float) -> None:
        moment = self._history.at(t, self._schedule.slack)
        self._size(t, self._scheme.interior(moment.state))
        interior, faces = self._scheme.settled(t, moment)
        values = to_host(self._equation.on_grid(t, interior, faces))
        finite = np.isfinite(values)
        if (outside := self._equation.layout.domain.outside) is not None:
            finite |= outside[np.ix_(*self._equation.part.owned)]
        if self._ranks.maximum(not finite.all()):
            raise ValueError(
                f"A boundary value is NaN or inf at t = {t:g}. Give numbers everywhere."
            )
        x = self._scheme.backend.xp.concat([interior, faces], axis=-1)
        outflow = self._scheme.outflow(t, x, moment.monotone)
        self._sink.append(label, values, readings(self._equation.statement, outflow))
        self._data.report(t)
        self._steps.report()
        if self._equation.statement.is_probed:  # or else `refine` judges
            self._judge_fronts(t, interior)
        self._last = self._snapshots.check(t, interior, faces, may_wait=t < self._schedule.end)
        self._resolution.check_totals(f" at t = {t:g}", values)

    def _judge_fronts(self, t: float, interior: Array) -> None:
        scheme, when = self._scheme, f" at t = {t:g}"
        if self._equation.has_fronts or self._equation.stored:
            t, has_dt = max(t, self._pace.t), not self._control.adapts
            self._resolution.judge_fronts(when, scheme.record, t, has_dt=has_dt)
        if not scheme.is_monotone:
            self._resolution.check_stored(when, interior)

    def _stops(self, t: float) -> bool:
        if self._stop_when is None:
            return False
        owned = self._equation.on_grid(t, *self._scheme.settled(t, self._scheme.moment))
        whole = self._equation.part.collect(owned)
        return bool(self._ranks.broadcast(whole is not None and self._stop_when(t, whole)))

    def _size(self, t: float, values: Array) -> None:
        """Note the size of a state, which must be finite."""
        size = self._equation.largest(values)
        self._require_finite(t, float(self._scheme.backend.largest(size)))
        self._equation.scales.note(size)

    def _require_finite(self, t: float, largest: float) -> None:
        if not math.isfinite(largest):
            raise DivergenceError(
                f"The solution stopped being finite between t = {self._sound:g} and t = {t:g}. "
                + self._steps.explain_overflow()
            )
        self._sound = max(self._sound, t)

    def _commit(self, status: str) -> None:
        if self._sink.keeps_checkpoints:
            self._snapshots.catch_up()
            oldest = self._history.records[0]
            memory = oldest.pace.as_json()
            if self._scheme.scalars:
                memory["scalars"] = self._scheme.scalars.as_json(oldest.moment.scalars)
            checkpoint = Checkpoint(oldest.t, to_host(oldest.moment.state), memory)
            self._sink.commit(checkpoint, status, self._stats())
            self._saved = time.monotonic()

    def _stats(self) -> dict[str, Any]:
        earlier, tally = self._sink.earlier_stats, self._choice.tally
        monotone = earlier.get("monotone", 0) * earlier.get("steps", 0) + self._scheme.record.steps
        return {
            "steps": self._pace.steps,
            "rejected": self._pace.rejected,
            "factorizations": earlier.get("factorizations", 0) + tally.factorizations,
            "iterations": earlier.get("iterations", 0) + tally.iterations,
            "solver": self._choice.name,
            "backend": self._scheme.backend.name,
            "monotone": min(1.0, monotone / max(1, self._pace.steps)),
        } | {name: max(earlier.get(name, 0), each) for name, each in self._resolution.stats.items()}


def _served(schedule: Schedule, stored: np.ndarray, checkpoint: float) -> int:
    """How many of the outputs lie behind a store with snapshots at the times `stored`."""
    reached = max(checkpoint, stored.max(initial=-math.inf))
    slack = max(1e-12 * (schedule.end - schedule.start), schedule.slack(reached))
    if not schedule.start - slack <= reached <= schedule.end + slack:
        raise ValueError(
            f"output has reached t = {reached:g}, outside t_span ({schedule.start:g}, "
            f"{schedule.end:g}). To resume it, give a span that includes that time."
        )
    behind = schedule.targets[schedule.targets <= reached + slack]
    following = np.append(stored, math.inf)[stored.searchsorted(behind - slack)]
    lost = behind[following > behind + slack]
    if lost.size:
        warn(
            f"output has passed t = {reached:g} with no snapshot at {lost.size} of the times in "
            f"t_eval, the first being {lost[0]:g}. They are left out; overwrite=True starts afresh."
        )
    return len(behind)
