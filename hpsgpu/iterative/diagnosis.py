"""Saying where and why an iteration failed."""

import numpy as np

from ..backend import Array, to_host
from ..discrete.coupling import terms_of
from ..discrete.equation import Equation
from ..discrete.residual import Stage
from .anderson import Outcome
from .newton import Newton

_CONTRADICTION = 1e-3  # the share of a constraint's terms that the data may miss


def explain_failure(
    newton: Newton, stage: Stage, outcome: Outcome, *, fault: str | None, adapts: bool
) -> str:
    """The message for a stage that has not converged.

    `fault` names a coefficient out of range. If the step `adapts`, a shorter one is no remedy.
    """
    equation = newton.residual.equation
    if overflow := explain_overflow(equation, stage.t, stage.base):
        return overflow
    finding = f"stalled at a relative error of {outcome.size:.0e}"
    if not np.isfinite(outcome.size):
        finding = "met NaN or a singular Jacobian"
    remedy = "" if adapts else "Use a smaller dt, or dt=None for adaptive steps. "
    remedy += (
        "The solution may blow up there: check the signs of the terms and of the walls' fluxes. "
        "Or a function of u jumps, kinks or is singular, or the grid is too coarse there. "
        "A power such as d**1.25 is NaN once d is below 0, if only by rounding; "
        "abs(d)**0.25 * d is not."
    )
    if equation.statement.constraints:
        remedy += " Check that the constraints have a solution, and start them from a better guess."
    for i in (
        i for i in equation.statement.constraints if not equation.largest(outcome.x[i]).any()
    ):
        remedy = (
            f"It has not moved {equation.statement.name(i)} from the guess 0, where its constraint "
            "may have no slope. In initial, give that component a guess near its true value."
        )
    cause = f" {fault[0].upper()}{fault[1:]}" if fault else ""
    place = worst_place(newton, stage, outcome.x)
    return f"The iteration {finding} at t = {stage.t:g}, {place}.{cause} {remedy}"


def explain_overflow(equation: Equation, t: float, x: Array) -> str | None:
    """The message for a state that has reached the end of the floats, if it has."""
    if not float(equation.largest(x).max()) > float(np.finfo(equation.real).max) ** 0.8:
        return None
    return (
        f"The solution has grown beyond the range of {equation.real} at t = {t:.10g}: it has a "
        "growing mode. Check the signs of the reaction and of the walls' terms, and that the grid "
        "resolves any flow."
    )


def worst_place(newton: Newton, stage: Stage, x: Array) -> str:
    """The equation and the leaf with the largest correction."""
    equation, layout = newton.residual.equation, newton.residual.equation.layout
    rows = newton.residual(x, stage)
    if newton.jacobian and not layout.ranks.maximum(not np.isfinite(to_host(rows)).all()):
        change = newton.correction(stage, x)
        change /= equation.largest(x) + equation.largest(change) + equation.scales.floor(0, 1e5)
        rows = equation.backend.xp.where(equation.backend.xp.isfinite(change), change, rows)
    sizes = np.nan_to_num(to_host(equation.backend.largest(rows, -1)), nan=np.inf)
    component, _, leaf = np.unravel_index(sizes.argmax(), sizes.shape)
    name = equation.statement.equation(int(component))
    place = f"in {name}, in the leaf at {layout.describe(int(leaf))}"
    return max(layout.ranks.everyone((float(sizes.max()), place)))[1]


def require_compatible(newton: Newton, t: float, x: Array) -> None:
    """Refuse data that contradict a constraint whose component is fixed only up to a constant."""
    equation, jacobian = newton.residual.equation, newton.jacobian
    if not (jacobian and jacobian.floating):
        return
    statement, sizes = equation.statement, to_host(equation.largest(x))[..., 0, 0]
    terms = terms_of(jacobian.couplings, sizes)
    for j, mean in jacobian.floating.items():
        allowed = _CONTRADICTION * (sizes[j] + 1e-9 * terms[j])
        if mean.imbalance is None or not (to_host(mean.imbalance).ravel() > allowed).any():
            continue
        raise ValueError(
            f"At t = {t:g} the data contradict {statement.equation(j)}: any constant can be "
            f"added to {statement.name(j)}, so its sources must balance the flux through "
            "its walls, and they do not. Subtract their mean, or give one wall a Dirichlet or "
            "Robin condition."
        )
