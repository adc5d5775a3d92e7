"""Burgers' equations for the velocity `(u, v)`: two exact solutions, and a vortex."""

from collections.abc import Callable
from functools import partial
from typing import Any

from numpy import cos, exp, pi, sin

from .. import Dirichlet, Grid, Operator, Problem
from .case import Case

VISCOSITY = 0.1


def _advection(u: Any, ux: Any, uy: Any) -> Any:
    return -u[0] * ux - u[1] * uy


def _wave(t: float, x: Any, y: Any) -> list[Any]:
    front = 1 / (4 + 4 * exp((4 * y - 4 * x - t) / (32 * VISCOSITY)))
    return [3 / 4 - front, 3 / 4 + front]


def _diffusive(t: float, x: Any, y: Any) -> list[Any]:
    decay = float(exp(-5 * pi**2 * VISCOSITY * t))
    size = -2 * pi * VISCOSITY * decay / (2 + decay * sin(2 * pi * x) * sin(pi * y))
    return [2 * size * cos(2 * pi * x) * sin(pi * y), size * sin(2 * pi * x) * cos(pi * y)]


def _vortex(x: Any, y: Any) -> list[Any]:
    rate = 5 * exp(-3 * (x**2 + y**2))
    return [-y * rate, x * rate]


def _flow(grid: Grid, viscosity: float, initial: Any, wall: Any) -> Problem:
    return Problem(
        grid,
        Operator(viscosity),
        initial=initial,
        boundary=Dirichlet(wall),
        nonlinear=_advection,
        components=["u", "v"],
    )


def _known(summary: str, exact: Callable[..., Any]) -> Case:
    def problem(leaves: int, p: int) -> Problem:
        return _flow(Grid([(0, 1), (0, 1)], leaves, p), VISCOSITY, partial(exact, 0), exact)

    return Case(summary, problem, leaves=8, p=21, dt=0.0125, t_end=2, exact=exact)


def _rotating(leaves: int, p: int) -> Problem:
    return _flow(Grid([(-pi, pi), (-pi, pi)], leaves, p), 0.005, _vortex, 0)


WAVE = _known("2D Burgers, a travelling wave", _wave)
DIFFUSIVE = _known("2D Burgers, a decaying flow", _diffusive)
ROTATING = Case(
    "2D Burgers, a vortex that steepens into a ring",
    _rotating,
    leaves=24,
    p=24,
    dt=0.01,
    t_end=1.5,
    options={"method": "ARK5(4)8L[2]SA"},
)
