"""The times of a run: its span, its outputs and the jumps in its data."""

import bisect
import math
from itertools import pairwise
from typing import Any

import numpy as np

from .._checks import real_numbers

_UNRESOLVED = 2000  # slacks
_EARLY = 0.005  # of the time from a jump to the next output


class Schedule:
    """The checked arguments `t_span`, `t_eval` and `discontinuities`."""

    def __init__(self, t_span: Any, t_eval: Any, discontinuities: Any) -> None:
        expected = "(t0, t1), or t1 alone"
        span = real_numbers(t_span, "t_span", expected)
        if span.shape not in ((), (2,)):
            raise ValueError(
                f"t_span must be {expected}; got {t_span!r}. Output times go in t_eval."
            )
        self.start, self.end = map(float, span) if span.ndim else (0.0, float(span))
        if self.end - self.start <= 4 * self.slack(self.end):
            raise ValueError(f"t_span must be increasing, (t0, t1) with t0 < t1; got {t_span!r}.")

        self.outputs = _times((self.start, self.end) if t_eval is None else t_eval, "t_eval")
        if not self.outputs.size or (self.outputs[1:] <= self.outputs[:-1]).any():
            raise ValueError(
                f"t_eval must be sorted, strictly increasing and not empty; got {self.outputs}."
            )
        # A sum of many steps can overshoot the end by more than one rounding.
        margin = max(1e-12 * (self.end - self.start), self.slack(self.end))
        for time in (self.outputs[0], self.outputs[-1]):
            if not self.start - margin <= time <= self.end + margin:
                raise ValueError(
                    f"t_eval has {time}, outside t_span ({self.start}, {self.end}). "
                    "Widen t_span, or leave that time out."
                )
        self.targets = self.outputs.clip(self.start, self.end)
        self._jumps = sorted(_times(discontinuities, "discontinuities").tolist())

    def slack(self, t: Any) -> Any:
        """How far apart two times near `t` can be by rounding alone."""
        if isinstance(t, float):
            return 8 * math.ulp(t if abs(t) > abs(self.start) else self.start)
        return 8 * np.spacing(np.maximum(np.abs(t), abs(self.start)))

    def intervals(self, t: float) -> list[tuple[float, float]]:
        """What is left of the span after `t`, cut at the jumps."""
        cuts, inside = [t], bisect.bisect_left(self._jumps, self.end - self.slack(self.end))
        for cut in [*self._jumps[:inside], self.end]:
            if cut > cuts[-1] + self.slack(cut):
                cuts.append(cut)
        return list(pairwise(cuts))

    def declare(self, jump: float) -> None:
        """Add a jump that has been found on the way."""
        bisect.insort(self._jumps, jump)

    def is_jump(self, t: float) -> bool:
        """Whether the data jumps at `t`."""
        above = bisect.bisect(self._jumps, t)
        return any(
            abs(jump - t) <= self.slack(t) for jump in self._jumps[max(0, above - 1) : above + 1]
        )

    def progress(self, t: float) -> float:
        """How far a step that ends at `t` has come from the start, or the latest jump, to the first
        output after that. It goes on above 1.
        """
        start = self._latest_jump(t)
        later = self.targets[self.targets.searchsorted(start + self.slack(start), "right") :]
        return float((t - start) / ((later[0] if later.size else self.end) - start))

    def weight(self, t: float) -> float:
        """The share by which an error at `t` counts.

        Data that jump, or that miss a wall's condition, make layers that nothing resolves at first.
        As those widen, an error fades like `1 / t`.
        """
        return min(1.0, self.progress(t) / _EARLY)

    def is_just_after_jump(self, t: float) -> bool:
        """Whether the data have jumped so few roundings ago that no step can follow their layer,
        and so long before the next output that its errors will have faded.
        """
        t += 2 * self.slack(t)
        is_near = t - self._latest_jump(t) < _UNRESOLVED * self.slack(t)
        return bool(is_near and self.weight(t) < 1)

    def _latest_jump(self, t: float) -> float:
        earlier = self._jumps[: bisect.bisect(self._jumps, t - self.slack(t))]
        return max([self.start, *earlier[-1:]])

    def window(self, start: float, end: float) -> tuple[float, float]:
        """The times at which an interval may sample its data: short of a jump at either end.

        The data may also jump at the ends of the span, where nobody would think of declaring it.
        """
        inset = min(2 * float(self.slack(max(abs(start), abs(end)))), (end - start) / 2)
        if self.is_jump(start):
            return start + inset, end - inset
        return start + min(inset, max(2 * float(self.slack(start)), 1e-15 * inset)), end - inset


def require_distinct(dt: float, t: float) -> None:
    """Refuse a step that is lost in the rounding of the time."""
    if dt < 64 * math.ulp(t):
        raise ValueError(
            f"dt = {dt:g} is too small for float64 to tell the times near t = {t:g} apart. "
            "Use a larger dt, or measure time from nearer the start."
        )


def _times(value: Any, name: str) -> np.ndarray:
    is_listable = np.iterable(value) and not isinstance(value, np.ndarray | str)
    listed = list(value) if is_listable else value
    times = np.atleast_1d(real_numbers(listed, name, "a sequence of times"))
    if times.ndim != 1:
        raise ValueError(f"{name} must be a flat sequence of times, got the shape {times.shape}.")
    return times
