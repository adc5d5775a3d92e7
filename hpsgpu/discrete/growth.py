"""Whether the equations can make much of a small error, so that no local estimate bounds it."""

import numpy as np

from ..backend import Array, to_host
from ..model.statement import Statement
from .equation import Equation
from .linearization import Linearization
from .residual import Residual

_WIDE = 0.05  # of the volume; what grows in less, as in a front, is held by its surroundings
_AMPLIFIES = 2.0  # the logarithm of a growth that local errors no longer bound
_SLOW = 20  # the growth rate of a front over its speed, from which its defects add up to a drift


class Growth:
    """Sums the rate of growth over a run, from a few samples."""

    def __init__(self) -> None:
        self._exponent, self._sampled = 0.0, -np.inf

    @property
    def is_large(self) -> bool:
        """Whether a small error can have grown by much."""
        return self._exponent > _AMPLIFIES

    def is_due(self, t: float, every: float) -> bool:
        """Whether it wants a sample at `t`, if those are to be so far apart."""
        return t >= self._sampled + every and not self.is_large

    def sample(self, equation: Equation, t: float, x: Array, speed: float, every: float) -> None:
        """Take in a state that changes at this relative `speed`.

        Nothing holds a front in its place. Its defects cancel if it moves on; but not if it stands,
        nor in a shock, whose term with a slope does not conserve.
        """
        peak, wide = growth_rates(equation, t, x)
        if not any(term.directions for term in equation.terms):
            peak = peak - _SLOW * speed if peak > _SLOW * speed else 0
        duration = t - self._sampled if np.isfinite(self._sampled) else every
        self._exponent, self._sampled = self._exponent + duration * max(wide, peak / _SLOW), t


def growth_rates(equation: Equation, t: float, x: Array) -> tuple[float, float]:
    """How fast some component feeds on itself at the state `x`: at most, and in a wide region.

    A constraint on a term can hide that, as in the Cahn-Hilliard equation. So can a complex term,
    which turns an error of size into one of phase that grows. The rates are then inf.
    """
    statement, layout = equation.statement, equation.layout
    if not (equation.terms or _has_reaction(statement)):
        return 0, 0
    if statement.constraints or (equation.terms and equation.dtype.kind == "c"):
        return np.inf, np.inf
    rates = np.zeros(equation.shape[2:])
    for system in Linearization(Residual(equation), t, x, terms=equation.terms).systems():
        for i, mass in enumerate(system.mass):
            if (own := system.terms.get((i, i, ()))) is not None:
                rates = np.maximum(rates, to_host(own / mass).real)
    order = np.argsort(-rates, axis=None)
    volumes = np.broadcast_to(layout.weights, rates.shape).ravel()[order].cumsum()
    return float(rates.max()), float(rates.flat[order[volumes.searchsorted(_WIDE * volumes[-1])]])


def may_hide_barrier(statement: Statement) -> bool:
    """Whether a drift can part two wells. The tiny values between them decide what each holds."""
    forms = (form for own in statement.operators for form in own.values())
    return any(not each.is_number for form in forms for each in form.drift.values())


def _has_reaction(statement: Statement) -> bool:
    return any(not form.zeroth.is_zero for own in statement.operators for form in own.values())
