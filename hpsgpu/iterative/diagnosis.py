"""Saying where and why an iteration failed."""

import numpy as np

from ..backend import Array, to_host
from ..discrete.residual import Stage
from .anderson import Outcome
from .newton import Newton

_CONTRADICTION = 1e-3  # the share of a constraint's terms that the data may miss


def explain_failure(newton: Newton, stage: Stage, outcome: Outcome, fault: str | None) -> str:
    """The message for a stage that has not converged. `fault` names a coefficient out of range."""
    equation = newton.residual.equation
    finding = f"stalled at a relative error of {outcome.size:.0e}"
    if not np.isfinite(outcome.size):
        finding = "met NaN or a singular Jacobian"
    remedy = (
        "Use a smaller dt, or dt=None for adaptive steps; refine the grid there; or smooth any "
        "jump in a function of u."
    )
    if equation.statement.constraints:
        remedy += " Check that the constraints have a solution, and start them from a better guess."
    cause = f" {fault[0].upper()}{fault[1:]}." if fault else ""
    place = worst_place(newton, stage, outcome.x)
    return f"The iteration {finding} at t = {stage.t:g}, {place}.{cause} {remedy}"


def worst_place(newton: Newton, stage: Stage, x: Array) -> str:
    """The equation and the leaf with the largest correction."""
    equation, layout = newton.residual.equation, newton.residual.equation.layout
    rows = newton.residual(x, stage)
    if newton.jacobian and not layout.ranks.maximum(not np.isfinite(to_host(rows)).all()):
        change = newton.correction(stage, x) / newton.anderson.scale(x, 1e-8)
        rows = equation.backend.xp.where(equation.backend.xp.isfinite(change), change, rows)
    sizes = np.nan_to_num(to_host(equation.backend.largest(rows, -1)), nan=np.inf)
    component, _, leaf = np.unravel_index(sizes.argmax(), sizes.shape)
    name = equation.statement.equation(int(component))
    place = f"in {name}, in the leaf at {layout.describe(int(leaf))}"
    return max(layout.ranks.everyone((float(sizes.max()), place)))[1]


def require_compatible(newton: Newton, t: float, x: Array) -> None:
    """Refuse data that contradict a constraint whose component is fixed only up to a constant."""
    found = newton.jacobian and newton.jacobian.contradiction(x)
    if found and found[1] > _CONTRADICTION:
        statement = newton.residual.equation.statement
        raise ValueError(
            f"At t = {t:g} the data contradict {statement.equation(found[0])}: any constant can be "
            f"added to {statement.name(found[0])}, so its sources must balance the flux through "
            "its walls, and they do not. Subtract their mean, or give one wall a Dirichlet or "
            "Robin condition."
        )
