"""The latest states of a run, and through them the solution between steps.

A step's own continuous extension is of order 3, and less for stiff modes. The polynomial through
the ends of several steps is as accurate as they are, but only where the solution is smooth across
all of them. So both are formed, and the polynomial is used where its estimated error is smaller.
"""

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend import Array
from ..geometry import chebyshev
from .pace import Pace
from .scheme import Scheme

_UNEVEN = 1.9  # the longest step over the shortest


@dataclass(slots=True)
class Record:
    """A point that a run has reached, and can go on from."""

    pace: Pace
    state: Array
    extension: list[Array] | None  # `Scheme.extension` of the step that ends here, if wanted
    smooth: Array | None = None  # per component and member, whether to use the polynomial

    @property
    def t(self) -> float:
        return self.pace.t


def history_length(order: int) -> int:
    """How many states the polynomial goes through."""
    return order + 3


class History:
    """The records of one interval. Unless outputs fall `between` steps, only the latest."""

    def __init__(self, scheme: Scheme, pace: Pace, between: bool) -> None:
        self._scheme, self._between = scheme, between
        length = history_length(scheme.tableau.order) if between else 1
        self.records: deque[Record] = deque(maxlen=length)
        self._append(pace, [])

    @property
    def full(self) -> bool:
        """Whether more steps would add nothing to the accuracy between these."""
        return len(self.records) == self.records.maxlen

    def accept(self, pace: Pace, wanted: bool) -> None:
        """Accept the scheme's attempt, which leads to `pace`. `wanted`: it holds an output."""
        extension = self._scheme.extension() if wanted else []
        self._scheme.accept()
        if not self._between:  # its one record holds the scheme's own state
            self.records[0].pace = pace
            return
        if self.full:  # the outputs in earlier steps have been written
            for record in self.records:
                record.extension = []
        self._append(pace, extension)

    def _append(self, pace: Pace, extension: list[Array] | None) -> None:
        state = self._scheme.state.copy() if self._between else self._scheme.state
        self.records.append(Record(pace, state, extension))

    def at(self, t: float, slack: Any) -> Array:
        """The state at a time within the records; `slack(t)` is the rounding of a time."""
        for record in reversed(self.records):
            if abs(record.t - t) <= slack(record.t):
                return record.state
        step = next(i for i, record in enumerate(self.records) if record.t > t)
        before, after = self.records[step - 1], self.records[step]
        if after.extension is None:
            return self._scheme.step_aside(before.t, before.state, t - before.t)
        records = list(self.records)
        if after.smooth is None:
            after.smooth = self._is_smooth(before, after)
        xp = self._scheme.backend.xp
        return xp.where(after.smooth, _polynomial(records, t), _extension(before, after, t))

    def _is_smooth(self, before: Record, after: Record) -> Array:
        """Whether the polynomial beats the extension in the middle of this step."""
        records, middle = list(self.records), (before.t + after.t) / 2
        largest, best = self._scheme.equation.largest, _polynomial(records, middle)
        nearest = sorted(records, key=lambda record: abs(record.t - middle))
        gap = largest(best - _extension(before, after, middle))
        is_smooth = 2 * largest(best - _polynomial(nearest[:-1], middle)) < gap
        steps = np.diff([record.t for record in records])
        # Such steps may have closed in on a kink. The last term can then be small by chance.
        if steps.max() > _UNEVEN * steps.min():
            is_smooth &= 4 * largest(best - _polynomial(nearest[:-2], middle)) < gap
        return is_smooth


def _polynomial(records: list[Record], t: float) -> Array:
    nodes = np.array([record.t - t for record in records])
    weights = chebyshev.interpolation(nodes / np.abs(nodes).max(), np.zeros(1))[0]
    return sum(float(w) * record.state for w, record in zip(weights, records, strict=True))


def _extension(before: Record, after: Record, t: float) -> Array:
    theta = float((t - before.t) / (after.t - before.t))
    state = (1 - theta) * before.state + theta * after.state
    for power, coefficient in enumerate(after.extension or [], start=2):
        state += (theta**power - theta) * coefficient
    return state
