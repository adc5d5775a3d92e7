"""Choosing the steps: equal ones, or rungs of a ladder to meet a tolerance."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..errors import DivergenceError, warn
from .linear import Factors
from .schedule import Schedule
from .scheme import Scheme

_MOST_KEPT = 64
_SAFETY = 0.25  # the share of the tolerance that one step may use
_DEAD_BAND = 0.5  # climb only if the longer step is predicted to stay below this error
_PATIENCE = 4  # steps after a rejection before the next climb


class FactorCache:
    """The factorizations for the step sizes used last, as many as fit in `room` bytes."""

    def __init__(self, scheme: Scheme, room: float) -> None:
        self._linear, self._gamma = scheme.equation.linear, scheme.tableau.gamma
        fit = 1 + max(0, room) / max(1, self._linear.footprint.stored)
        self._capacity = -scheme.equation.layout.ranks.maximum(-int(min(fit, _MOST_KEPT)))
        self._kept: dict[float, Factors] = {}
        self.built = 0

    def get(self, dt: float, slack: float = 0) -> tuple[float, Factors]:
        """A step within `slack` of `dt`, and its factors."""
        dt = next((kept for kept in self._kept if abs(kept - dt) <= slack), dt)
        if dt in self._kept:
            self._kept[dt] = self._kept.pop(dt)
        else:
            if len(self._kept) >= self._capacity:
                del self._kept[next(iter(self._kept))]
            self._kept[dt] = self._linear.factor(self._gamma * dt)
            self.built += 1
        return dt, self._kept[dt]


class Control(ABC):
    """Takes a scheme through one stretch of time after another.

    Attributes:
        memory: All that a checkpoint must hold for the same steps to follow it.
        sees_errors: Whether it would notice a state that is not finite.
    """

    sees_errors = False

    def __init__(self, scheme: Scheme, schedule: Schedule, cache: FactorCache) -> None:
        self._scheme, self._schedule, self.cache = scheme, schedule, cache
        self.memory: dict[str, Any] = {"steps": 0, "rejected": 0}

    @abstractmethod
    def begin(self, t: float, end: float) -> None:
        """Start on a stretch, or go on with one."""

    @abstractmethod
    def may_miss(self, times: np.ndarray) -> bool:
        """Whether any of these times within the stretch might fall between steps."""

    @abstractmethod
    def advance(self) -> float:
        """Leave a good attempt in the scheme, and return the time at its end."""


class EqualSteps(Control):
    """The largest equal steps, not above `dt`, that fit each stretch."""

    def __init__(self, scheme: Scheme, schedule: Schedule, cache: FactorCache, dt: float) -> None:
        super().__init__(scheme, schedule, cache)
        self._largest = dt

    def begin(self, t: float, end: float) -> None:
        slack = float(self._schedule.slack(end))
        self._count = max(1, math.ceil((end - t - slack) / self._largest * (1 - 1e-12)))
        self._dt, _ = self.cache.get((end - t) / self._count, slack / self._count)
        self._start, self._end, self._taken = t, end, 0

    def _time(self, steps: Any) -> Any:
        return self._start + (self._end - self._start) * (steps / self._count)

    def may_miss(self, times: np.ndarray) -> bool:
        nearest = self._time(np.round((times - self._start) / self._dt))
        return bool((np.abs(times - nearest) > self._schedule.slack(nearest)).any())

    def advance(self) -> float:
        self._scheme.attempt(self._time(self._taken), *self.cache.get(self._dt))
        self._taken += 1
        self.memory = {"steps": self.memory["steps"] + 1, "rejected": self.memory["rejected"]}
        return self._end if self._taken == self._count else float(self._time(self._taken))


class Ladder(Control):
    """Steps of `unit * 2^rung`, where the unit is the span.

    A step starts at a multiple of its own size from the start of the stretch. So steps end
    exactly at the end of the span, and at a jump need one step of an odd size at most.
    """

    sees_errors = True

    def __init__(
        self, scheme: Scheme, schedule: Schedule, cache: FactorCache, rtol: float, atol: float
    ) -> None:
        super().__init__(scheme, schedule, cache)
        scheme.prepare_errors()
        real = scheme.equation.real
        noise = 200 * float(np.finfo(real).eps)
        if 0 < rtol < noise:
            warn(f"rtol = {rtol:g} is below what {real} can reach, so {noise:.1e} is used.")
        self._rtol, self._atol = max(rtol, noise), max(atol, float(np.finfo(real).tiny))

    def begin(self, t: float, end: float) -> None:
        span = self._schedule.end - self._schedule.start
        self.memory = {"unit": span, "rung": -6, "wait": 0, "forced": False} | self.memory
        if self.memory.get("t") != t or self._schedule.is_jump(t) or self.memory["landed"]:
            self.memory |= {"anchor": t, "position": 0.0, "t": t, "landed": False}
        self._end = end
        # With steps longer than this, a short pulse could pass between the stages.
        self._top = math.floor(math.log2(span / self.memory["unit"])) - 4

    def may_miss(self, times: np.ndarray) -> bool:
        return bool(times.size)

    def advance(self) -> float:
        now = dict(self.memory)
        t, unit, order = now["t"], now["unit"], self._scheme.tableau.order
        slack = float(self._schedule.slack(self._end))
        while True:
            dt = unit * 2.0 ** now["rung"]
            now["landed"] = dt >= self._end - t - min(slack, dt / 2)
            odd = dt > self._end - t + min(slack, dt / 2)
            dt = self._attempt(t, self._end - t, slack) if odd else self._attempt(t, dt, 0)
            error = self._error()
            # Where time itself is too coarse to close in on a jump, one step goes across.
            shortest = dt < 4 * self._schedule.slack(t) or now["rung"] < -200
            if error <= 1 or (shortest and math.isfinite(error) and not now["forced"]):
                break
            if shortest:
                raise DivergenceError(
                    f"The steps have shrunk to {dt:.1e} at t = {t:.10g}, and still miss the "
                    "tolerance. The solution blows up there, or a function returns NaN: check "
                    "the signs in nonlinear, declare jumps in discontinuities, or refine the grid."
                )
            drop = math.log2(error / _DEAD_BAND) / order if math.isfinite(error) else 3
            now["rung"] = min(now["rung"], math.ceil(math.log2(dt / unit))) - min(
                4, math.ceil(drop)
            )
            now["rejected"], now["wait"] = now["rejected"] + 1, _PATIENCE

        now["position"] += 2.0 ** now["rung"]
        now["t"] = self._end if now["landed"] else now["anchor"] + now["position"] * unit
        now["steps"], now["wait"], now["forced"] = (
            now["steps"] + 1,
            max(0, now["wait"] - 1),
            error > 1,
        )
        for _ in range(0 if odd or now["wait"] else 2):
            error *= 2**order
            aligned = now["position"] % 2.0 ** (now["rung"] + 1) == 0
            now["rung"] += bool(error < _DEAD_BAND and aligned and now["rung"] < self._top)
        self.memory = now
        return float(now["t"])

    def _attempt(self, t: float, dt: float, slack: float) -> float:
        dt, factors = self.cache.get(dt, slack)
        self._scheme.attempt(t, dt, factors)
        return dt

    def _error(self) -> float:
        """The error as a share of what is allowed: the one number that leaves the device."""
        error, size = self._scheme.errors()
        xp = self._scheme.backend.xp
        return float(xp.max(error / (self._atol + self._rtol * size) + 0 * size)) / _SAFETY
