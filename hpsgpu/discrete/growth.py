"""Whether the equations can make much of a small error, so that no local estimate bounds it."""

import numpy as np

from ..backend import Array, to_host
from ..model.statement import Statement
from .equation import Equation
from .linearization import Linearization
from .residual import Residual


def growth_rate(equation: Equation, t: float, x: Array, share: float = 0) -> float:
    """How fast some component feeds on itself at the state `x`, in this `share` of the volume.

    A constraint on a term can hide that, as in the Cahn-Hilliard equation; the rate is then inf.
    """
    statement, layout = equation.statement, equation.layout
    if not (equation.terms or _has_reaction(statement)):
        return 0
    if statement.constraints:
        return np.inf
    rates = np.zeros(equation.shape[2:])
    for system in Linearization(Residual(equation), t, x, terms=equation.terms).systems():
        for i, mass in enumerate(system.mass):
            if (own := system.terms.get((i, i, ()))) is not None:
                rates = np.maximum(rates, to_host(own / mass).real)
    order = np.argsort(-rates, axis=None)
    volumes = np.broadcast_to(layout.weights, rates.shape).ravel()[order].cumsum()
    return float(rates.flat[order[volumes.searchsorted(share * volumes[-1])]])


def may_hide_barrier(statement: Statement) -> bool:
    """Whether a drift can part two wells. The tiny values between them decide what each holds."""
    forms = (form for own in statement.operators for form in own.values())
    return any(not each.is_number for form in forms for each in form.drift.values())


def _has_reaction(statement: Statement) -> bool:
    return any(not form.zeroth.is_zero for own in statement.operators for form in own.values())
