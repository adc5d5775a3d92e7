"""The paper's other flows of Burgers' equations: an exact solution that decays, and a vortex."""

from functools import partial
from typing import Any

from numpy import cos, exp, pi, sin

from .. import Grid, Problem
from .burgers_wave import VISCOSITY, flow
from .case import Case


def _diffusive(t: float, x: Any, y: Any) -> list[Any]:
    decay = float(exp(-5 * pi**2 * VISCOSITY * t))
    size = -2 * pi * VISCOSITY * decay / (2 + decay * sin(2 * pi * x) * sin(pi * y))
    return [2 * size * cos(2 * pi * x) * sin(pi * y), size * sin(2 * pi * x) * cos(pi * y)]


def _vortex(x: Any, y: Any) -> list[Any]:
    rate = 5 * exp(-3 * (x**2 + y**2))
    return [-y * rate, x * rate]


def _decaying(leaves: int, p: int) -> Problem:
    return flow(Grid([(0, 1), (0, 1)], leaves, p), VISCOSITY, partial(_diffusive, 0), _diffusive)


def _rotating(leaves: int, p: int) -> Problem:
    return flow(Grid([(-pi, pi), (-pi, pi)], leaves, p), 0.005, _vortex, 0)


DIFFUSIVE = Case(
    "2D Burgers, a decaying flow", _decaying, leaves=8, p=21, dt=0.0125, t_end=2, exact=_diffusive
)
ROTATING = Case(
    "2D Burgers, a vortex that steepens into a ring",
    _rotating,
    leaves=24,
    p=24,
    dt=0.01,
    t_end=1.5,
    options={"method": "ARK5(4)8L[2]SA"},
)
