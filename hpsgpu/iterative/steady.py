"""A steady state: by Newton's method, and failing that by ever longer steps in pseudo-time."""

import math

import numpy as np

from ..backend import Array
from ..discrete.nullspace import slowest_decay
from ..discrete.residual import Stage
from ..errors import ConvergenceError
from .diagnosis import worst_place
from .newton import Newton

_NEARLY_SINGULAR = 1e4  # a response to a uniform source, over what diffusion to a wall would allow
_SINGULAR = 1e9
_GROWTH = 3
_MOST_STEPS = 120


def find_steady_state(newton: Newton, t: float, x: Array, rtol: float) -> Array:
    """A state at which the residual vanishes. What closed walls conserve stays as it is in `x`."""
    stage = Stage(t, math.inf, x, newton.residual.equation.boundary_at(t))
    newton.refresh(stage, x)
    response = _response(newton, x)
    if response < _NEARLY_SINGULAR:
        outcome = newton.solve(stage, x, rtol, refreshes=25)
        if outcome.converged and not newton.residual.guard.fault(t, outcome.x):
            return outcome.x
    try:
        return _march(newton, stage, rtol)
    except ConvergenceError:
        if _NEARLY_SINGULAR <= response < _SINGULAR:  # near a resonance, which time never reaches
            newton.refresh(stage, x)
            outcome = newton.solve(stage, x, rtol, refreshes=5)
            if outcome.converged and _response(newton, outcome.x) < _SINGULAR:
                return outcome.x
        raise


def _response(newton: Newton, x: Array) -> float:
    assert newton.jacobian
    equation, m = newton.residual.equation, newton.residual.equation.shape[-1]
    rows, slowest = equation.backend.zeros(x.shape, x.dtype), slowest_decay(newton.jacobian.whole)
    for i, mass in enumerate(newton.jacobian.whole.mass):
        rows[i, ..., :m] = equation.backend.asarray(slowest * mass, x.dtype)
    sizes = equation.largest(newton.jacobian.solve(rows))
    moving = [i for i in range(len(x)) if i not in equation.statement.constraints]
    found = np.max([0, *(float(sizes[i].max()) for i in moving)])
    return float(np.nan_to_num(found, nan=math.inf))


def _march(newton: Newton, steady: Stage, rtol: float) -> Array:
    """Backward Euler, until a step much longer than diffusion's time changes nothing."""
    assert newton.jacobian
    equation, anderson = newton.residual.equation, newton.anderson
    x, step = steady.base, 0.01 / slowest_decay(newton.jacobian.whole)
    newton.jacobian, nearly_steady = None, None
    for _ in range(_MOST_STEPS):
        stage = Stage(steady.t, step, x, steady.data)
        outcome = newton.solve(stage, x, min(rtol, 1e-9), refreshes=3)
        assert newton.jacobian
        system = newton.jacobian.whole
        length = step * slowest_decay(system)
        if not outcome.converged or newton.residual.guard.fault(steady.t, outcome.x):
            step /= 5
            if length < 1e-10:
                break
            continue
        scale = anderson.scale(outcome.x, 1e-9) + 1e-6 * anderson.scale(steady.base)
        change = anderson.size(outcome.x - x, scale)
        x, step = outcome.x, _GROWTH * step
        if length > 10 and change <= rtol:
            return x
        if length > 10 and nearly_steady is None and change <= 100 * rtol:
            # Between closed walls, rounding moves the mean by an amount that grows with the step.
            rounding = np.finfo(equation.real).eps * stage.step * system.stiffness
            nearly_steady = None if change > rounding else x
        if length > 1e14:
            break
    if nearly_steady is not None:
        return nearly_steady
    fault, size = newton.residual.guard.fault(steady.t, outcome.x), float(equation.largest(x).max())
    raise ConvergenceError(
        "No steady state was found: Newton's method fails from initial, and in pseudo-time the "
        f"solution does not settle (it has reached the size {size:.3g}), "
        f"most of all {worst_place(newton, stage, x)}. {fault + '. ' if fault else ''}There may be "
        "none, as past a fold or with sources that no wall balances. Check with solve; or start "
        "from the steady state of a milder problem."
    )
