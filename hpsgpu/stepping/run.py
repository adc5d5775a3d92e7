"""The time loop of `solve`."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backend import Array, to_host
from ..errors import DivergenceError
from ..results.sink import Checkpoint, Sink
from ..results.solution import Solution
from .control import Control
from .history import History
from .resolution import ResolutionWatch
from .schedule import Schedule
from .scheme import Scheme

_CHECK_EVERY = 50  # steps between looks at the state, each of which makes a device wait
_CHECKPOINT_SECONDS = 60


class Run:
    """Steps, and hands the snapshots that fall due to a sink.

    Args:
        scheme: Loaded with the initial data.
        control: Chooses its steps.
        schedule: The times.
        sink: Takes the snapshots; it may hold some already, and a checkpoint to go on from.
        stop_when: The user's test on time and state, or `None`.
        report: Called with the time after every step.
    """

    def __init__(
        self,
        scheme: Scheme,
        control: Control,
        schedule: Schedule,
        sink: Sink,
        stop_when: Callable[[float, Array], Any] | None,
        report: Callable[[float], None],
    ) -> None:
        self._scheme, self._control, self._schedule, self._sink = scheme, control, schedule, sink
        self._equation, self._ranks = scheme.equation, scheme.equation.layout.ranks
        self._stop_when, self._report = stop_when, report
        self._watch = ResolutionWatch(scheme.equation)
        self._next = 0  # the output that is due next
        self._sound = schedule.start  # the latest time at which the state was seen to be finite
        self._saved = time.monotonic()

    def start(self, initial: Array) -> None:
        """Begin at the initial data, which is `initial` on the grid."""
        t = self._schedule.start
        self._history = History(self._scheme, t, self._control.memory, between=False)
        interior = self._scheme.interior(self._scheme.state)
        self._watch.check(t, interior, None, self._size(t, interior))
        while self._is_due(t):
            self._sink.append(self._schedule.outputs[self._next], to_host(initial))
            self._next += 1
        self._commit("running")

    def resume(self, checkpoint: Checkpoint, served: int) -> None:
        """Begin at a checkpoint, with `served` outputs in the sink already.

        A checkpoint can lie a few steps before the last snapshot, so that taking them again
        rebuilds the history.
        """
        state = self._scheme.state
        state[...] = self._scheme.backend.asarray(checkpoint.state.reshape(state.shape))
        self._control.memory, self._next, self._sound = checkpoint.memory, served, checkpoint.t
        self._history = History(self._scheme, checkpoint.t, checkpoint.memory, between=False)

    def finish(self) -> Solution:
        """Run to the end, or until `stop_when`."""
        t = self._history.records[-1].t
        try:
            stopped = self._sink.status == "stopped" and self._stops(t)
            for start, end in self._schedule.stretches(t):
                stopped = stopped or self._cover(start, end)
        except DivergenceError as error:
            error.solution = self._sink.solution("stopped", self._stats())
            raise
        status = "stopped" if stopped else "finished"
        t = self._history.records[-1].t
        self._size(t, self._scheme.state)
        self._history = History(self._scheme, t, self._control.memory, between=False)
        if stopped and self._is_new(t):
            self._snapshot(t, t)
        self._commit(status)
        return self._sink.solution(status, self._stats())

    def _cover(self, start: float, end: float) -> bool:
        """Step through one stretch, and tell whether `stop_when` cut it short."""
        scheme, control, schedule = self._scheme, self._control, self._schedule
        self._equation.window = schedule.window(start, end)
        if schedule.is_jump(start):
            scheme.load(start, scheme.interior(scheme.state))
        control.begin(start, end)
        inner = schedule.targets[
            (schedule.targets > start + schedule.slack(start))
            & (schedule.targets < end - schedule.slack(end))
        ]
        self._history = History(scheme, start, control.memory, control.may_miss(inner))
        t, stopped = start, False
        while t < end and not stopped:
            try:
                before, t = t, control.advance()
            except DivergenceError:
                self._serve(t)
                raise
            first, last = inner.searchsorted(
                [before + schedule.slack(before), t - schedule.slack(t)]
            )
            self._history.accept(t, control.memory, wanted=bool(last > first))
            stopped = self._is_new(t) and self._stops(t)
            if self._history.full or t == end or stopped:
                self._serve(t, "stopped" if stopped else "running")
            if control.memory["steps"] % _CHECK_EVERY == 0:
                self._look(t)
            self._report(t)
        return stopped

    def _is_due(self, t: float) -> bool:
        targets = self._schedule.targets
        return bool(
            self._next < len(targets) and targets[self._next] <= t + self._schedule.slack(t)
        )

    def _is_new(self, t: float) -> bool:
        return bool(t > self._sink.last + self._schedule.slack(t))

    def _serve(self, t: float, status: str = "running") -> None:
        """Take the snapshots that are due by `t`."""
        while self._is_due(t):
            self._snapshot(self._schedule.targets[self._next], self._schedule.outputs[self._next])
            self._next += 1
            if status == "running" or self._is_due(t):  # a stop is committed with its last snapshot
                self._commit("running")

    def _snapshot(self, t: float, label: float) -> None:
        interior = self._scheme.interior(self._history.at(t, self._schedule.slack))
        size = self._size(t, interior)
        faces = self._equation.faces(t, interior)
        values = to_host(self._equation.on_grid(t, interior, faces))
        if self._ranks.maximum(not np.isfinite(values).all()):
            raise ValueError(
                f"A boundary value is NaN or inf at t = {t:g}. Give numbers everywhere."
            )
        self._watch.check(t, interior, faces, size)
        self._sink.append(label, values)

    def _stops(self, t: float) -> bool:
        if self._stop_when is None:
            return False
        interior = self._scheme.interior(self._scheme.state)
        owned = self._equation.on_grid(t, interior, self._equation.faces(t, interior))
        whole = self._equation.layout.collect(owned)
        return bool(self._ranks.broadcast(whole is not None and self._stop_when(t, whole)))

    def _look(self, t: float) -> None:
        if not self._control.sees_errors:
            largest = self._scheme.backend.xp.max(self._equation.largest(self._scheme.state))
            self._require_finite(t, float(largest))
        if self._sink.keeps_checkpoints and self._ranks.maximum(
            time.monotonic() - self._saved > _CHECKPOINT_SECONDS
        ):
            self._commit("running")

    def _size(self, t: float, values: Array) -> np.ndarray:
        size = to_host(self._equation.largest(values))[..., 0]
        self._require_finite(t, size.max())
        return size

    def _require_finite(self, t: float, largest: float) -> None:
        if not math.isfinite(largest):
            raise DivergenceError(
                f"The solution stopped being finite between t = {self._sound:g} and t = {t:g}. "
                "Most likely dt is too large for the explicit nonlinear term: reduce dt, or pass "
                "dt=None for adaptive steps. Otherwise the grid is too coarse, the equation blows "
                "up, or a function returns NaN."
            )
        self._sound = max(self._sound, t)

    def _commit(self, status: str) -> None:
        if self._sink.keeps_checkpoints:
            oldest = self._history.records[0]
            checkpoint = Checkpoint(oldest.t, to_host(oldest.state), oldest.memory)
            self._sink.commit(checkpoint, status, self._stats())
            self._saved = time.monotonic()

    def _stats(self) -> dict[str, Any]:
        earlier, memory = self._sink.earlier_stats, self._control.memory
        return {
            "steps": memory["steps"],
            "rejected": memory["rejected"],
            "factorizations": earlier.get("factorizations", 0) + self._control.cache.built,
            "backend": self._scheme.backend.name,
            "tail": max(earlier.get("tail", 0), self._watch.worst),
        }
