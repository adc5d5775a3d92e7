"""The argument `until`: where a function of the present instant changes its sign."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..discrete.instant import Instant
from ..model.field import Field
from ..model.function import INSTANT
from ..model.statement import Statement

_CLOSE = 1e-10  # of a step


class Event:
    """In an ensemble, it is the first change in any member. A value of 0 at the start is none."""

    def __init__(self, until: Any, statement: Statement) -> None:
        if not callable(until):
            raise TypeError(
                "until must be a function of t, state and scalars, as in "
                f"`lambda state: state.mean() - 300`; got {until!r}. For a time, use t_span."
            )
        names = statement.present.names if statement.present else ()
        given = Field(until, "until", INSTANT).checked(statement.domain, scalars=names)
        self._function = given.with_scalars(statement.present) if statement.present else given
        self._signs = np.zeros(statement.ensemble or 1)

    def margin(self, t: float, instant: Instant) -> float:
        """A number that is above 0 until the event, and passes 0 with the function."""
        values = instant.value_of(self._function, t)
        if np.iscomplexobj(values) or np.isnan(values).any():
            raise ValueError(
                f"{self._function.label} is {'complex' if np.iscomplexobj(values) else 'NaN'} at "
                f"t = {t:g}. It must be a real number that changes its sign at the event."
            )
        self._signs = np.where(self._signs, self._signs, np.sign(values))
        return float((self._signs * values).min(where=self._signs != 0, initial=np.inf))

    def turn(self) -> None:
        """Pass over an event, and wait for the next."""
        self._signs = 0 * self._signs

    def locate(
        self, instant_at: Callable[[float], Instant], start: float, end: float, last: float
    ) -> float:
        """Its time, within a step at whose `end` the margin is `last`."""
        from scipy.optimize import brentq

        known = {start: self.margin(start, instant_at(start)), end: last}

        def margin(t: float) -> float:
            return known[t] if t in known else self.margin(t, instant_at(t))

        if not 0 < known[start] < np.inf:  # it has jumped with the data, or with the mesh
            return start if known[start] <= 0 else end
        return float(brentq(margin, start, end, xtol=_CLOSE * (end - start), maxiter=200))
