"""Two phases that separate, in a box with insulated walls."""

from typing import Any

import numpy as np

from .. import Flux, Grid, Operator, Problem
from .case import Case


def _ripples(x: Any, y: Any) -> Any:
    modes = (3, 2, 0.2), (5, 4, 0.15), (1, 6, -0.15), (6, 1, 0.1)
    return sum(a * np.cos(i * np.pi * x) * np.cos(j * np.pi * y) for i, j, a in modes)


def _problem(leaves: int, p: int) -> Problem:
    return Problem(
        Grid([(0, 1), (0, 1)], leaves, p),
        Operator(3e-4),
        initial=_ripples,
        boundary=Flux(0),
        nonlinear=lambda u: u - u * u * u,
    )


SUMMARY = "2D Allen-Cahn phase separation, adaptive"
CASE = Case(SUMMARY, _problem, leaves=12, p=16, dt=None, t_end=20)
