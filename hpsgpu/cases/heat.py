"""The heat equation `u_t = Laplacian(u) + q`, with `q` made to fit a known solution."""

from functools import partial
from typing import Any

import numpy as np
from numpy import cos, exp, pi, sin

from .. import Dirichlet, Grid, Operator, Problem
from .case import Case


def _ridge(t: float, x: Any, y: Any) -> Any:
    return sin(pi * x) * exp(-t * (y - 0.5) ** 2)


def _ridge_source(t: float, x: Any, y: Any) -> Any:
    return _ridge(t, x, y) * (pi**2 + 2 * t - (1 + 4 * t**2) * (y - 0.5) ** 2)


def _cells(t: float, x: Any, y: Any) -> Any:
    return sin(2 * pi * x) * sin(2 * pi * y) * exp(-t * (x + y))


def _cells_source(t: float, x: Any, y: Any) -> Any:
    slopes = 4 * pi * t * sin(2 * pi * (x + y)) * exp(-t * (x + y))
    return _cells(t, x, y) * (8 * pi**2 - 2 * t**2 - x - y) + slopes


def _mode(t: float, x: Any, y: Any, z: Any) -> Any:
    return exp(-t) * cos(3 * x - 1) * cos(4 * y - 1) * cos(5 * z - 2)


def _mode_source(t: float, x: Any, y: Any, z: Any) -> Any:
    return 49 * _mode(t, x, y, z)


def _case(summary: str, exact: Any, source: Any, wall: Any, ndim: int) -> Case:
    def problem(leaves: int, p: int) -> Problem:
        grid, initial = Grid(np.tile([0, 1], (ndim, 1)), leaves, p), partial(exact, 0)
        return Problem(grid, Operator(1), initial=initial, boundary=Dirichlet(wall), source=source)

    leaves, p, dt = (8, 21, 1 / 80) if ndim == 2 else (4, 12, 1 / 40)
    return Case(f"{ndim}D heat equation with {summary}", problem, leaves, p, dt, 1, exact)


RIDGE = _case("time-dependent boundary values", _ridge, _ridge_source, _ridge, ndim=2)
CELLS = _case("zero boundary values", _cells, _cells_source, 0, ndim=2)
CUBE = _case("time-dependent boundary values", _mode, _mode_source, _mode, ndim=3)
