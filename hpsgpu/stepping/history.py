"""The latest states of a run, and through them the solution between steps.

A step's own continuous extension is of order 3, and less for stiff modes. The polynomial through
the ends of several steps is as accurate as they are, but only where the solution is smooth across
all of them. So both are formed, and the polynomial is used where its estimated error is smaller.
"""

import operator
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..backend import Array, to_host
from ..geometry import chebyshev
from .pace import Pace
from .scheme import Moment, Scheme

_UNEVEN = 1.9  # the longest step over the shortest


@dataclass(slots=True)
class Record:
    """A point that a run has reached, and can go on from."""

    pace: Pace
    moment: Moment
    extension: list[Moment] | None  # `Scheme.extension` of the step that ends here, if wanted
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
            self.records[0].pace, self.records[0].moment = pace, self._scheme.moment
            return
        if self.full:  # the outputs in earlier steps have been written
            for record in self.records:
                record.extension = []
        self._append(pace, extension)

    def _append(self, pace: Pace, extension: list[Moment] | None) -> None:
        moment = self._scheme.moment
        moment = moment.copy() if self._between else moment
        self.records.append(Record(pace, moment, extension))

    def insist(self) -> None:
        """Within the latest step, take only what is as accurate as the steps."""
        *_, before, after = self.records
        if not (self.full and after.extension is not None and self._is_smooth(before, after).all()):
            after.extension = None

    def at(self, t: float, slack: Any) -> Moment:
        """The state at a time within the records; `slack(t)` is the rounding of a time."""
        for record in reversed(self.records):
            if abs(record.t - t) <= slack(record.t):
                return record.moment
        step = next(i for i, record in enumerate(self.records) if record.t > t)
        before, after = self.records[step - 1], self.records[step]
        if after.extension is None:
            has_front = after.moment.monotone is not None
            return self._scheme.step_aside(
                before.t, before.moment, t - before.t, has_front=has_front
            )
        if after.smooth is None:
            after.smooth = self._is_smooth(before, after)
        best, other = _polynomial(list(self.records), t), _extension(before, after, t)
        state = self._scheme.backend.xp.where(after.smooth, best.state, other.state)
        if best.scalars is None:
            return Moment(state)
        return Moment(
            state, np.where(to_host(after.smooth)[..., 0, 0], best.scalars, other.scalars)
        )

    def _distance(self, first: Moment, second: Moment) -> Array:
        """By component and member. Scalars must make the same choice, or a balance would be off."""
        equation, scalars = self._scheme.equation, self._scheme.scalars
        found = equation.largest(first.state - second.state)
        if not scalars:
            return found
        found = found / (equation.largest(first.state) + equation.scales.floor(1e-3, 1e9))
        own = (
            abs(first.scalars - second.scalars)
            / (scalars.sizes + 1e-300)
            * ~scalars.border.is_constraint
        )
        own = equation.backend.asarray(own.max(axis=0)[:, None, None])
        return equation.backend.xp.maximum(found.max(axis=0, keepdims=True), own)

    def _is_smooth(self, before: Record, after: Record) -> Array:
        """Whether the polynomial beats the extension in the middle of this step."""
        records, middle = list(self.records), (before.t + after.t) / 2
        distance = partial(self._distance, _polynomial(records, middle))
        nearest = sorted(records, key=lambda record: abs(record.t - middle))
        gap = distance(_extension(before, after, middle))
        is_smooth = 2 * distance(_polynomial(nearest[:-1], middle)) < gap
        steps = np.diff([record.t for record in records])
        # Such steps may have closed in on a kink. The last term can then be small by chance.
        if steps.max() > _UNEVEN * steps.min():
            is_smooth &= 4 * distance(_polynomial(nearest[:-2], middle)) < gap
        return is_smooth


def _sum(weights: Sequence[float], moments: Sequence[Moment]) -> Moment:
    def total(parts: Sequence[Array]) -> Array:
        return None if parts[0] is None else sum(map(operator.mul, weights, parts))

    return Moment(
        total([each.state for each in moments]), total([each.scalars for each in moments])
    )


def _polynomial(records: list[Record], t: float) -> Moment:
    nodes = np.array([record.t - t for record in records])
    weights = chebyshev.interpolation(nodes / np.abs(nodes).max(), np.zeros(1))[0]
    return _sum(weights.tolist(), [record.moment for record in records])


def _extension(before: Record, after: Record, t: float) -> Moment:
    theta, terms = float((t - before.t) / (after.t - before.t)), after.extension or []
    weights = [1 - theta, theta, *(theta**power - theta for power in range(2, 2 + len(terms)))]
    return _sum(weights, [before.moment, after.moment, *terms])
