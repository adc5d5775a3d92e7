"""The paper's two problems on the interval [0, 2], which share their data."""

from functools import partial
from typing import Any

import numpy as np

from .. import Dirichlet, Grid, Operator, Problem
from .case import Case


def data(t: float, x: Any) -> Any:
    """The initial and boundary values."""
    return np.sin(1 + 1.7 * np.pi * x) * np.cos(1 + t**2 * x) * (1 + t**3 * x)


def _wave(x: Any) -> Any:
    return np.sin(1 + 1.9 * np.pi * x)


def convection(k: float) -> Operator:
    """`u_xx - k sin(1 + 1.9 pi x) u_x`."""
    return Operator(1, velocity=lambda x: k * _wave(x))


def conduction(kappa: float) -> Operator:
    """`(a u_x)_x + kappa^2 u`, with `a = 1 + 0.9 sin(1 + 1.9 pi x)`."""
    return Operator(lambda x: 1 + 0.9 * _wave(x), reaction=kappa**2)


def _case(summary: str, operator: Operator) -> Case:
    def problem(leaves: int, p: int) -> Problem:
        grid = Grid((0, 2), leaves, p)
        return Problem(grid, operator, initial=partial(data, 0), boundary=Dirichlet(data))

    return Case(summary, problem, leaves=32, p=21, dt=0.001, t_end=0.5)


DIFFUSIVE = _case("1D convection-diffusion, k = 1", convection(1))
CONVECTIVE = _case("1D convection-diffusion, k = 100", convection(100))
CONDUCTIVITY = _case("1D heat flow with variable conductivity", conduction(1))
