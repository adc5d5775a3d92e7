"""The heat equation `u_t = Laplacian(u) + q`, with `q` made to fit a known solution."""

from __future__ import annotations

from collections.abc import Callable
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


def _problem(
    exact: Callable[..., Any], source: Any, wall: Any, ndim: int, leaves: int, p: int
) -> Problem:
    grid = Grid(np.tile([0, 1], (ndim, 1)), leaves, p)
    return Problem(
        grid, Operator(1), initial=partial(exact, 0), boundary=Dirichlet(wall), source=source
    )


RIDGE = Case(
    "2D heat equation with time-dependent boundary values",
    partial(_problem, _ridge, _ridge_source, _ridge, 2),
    leaves=8,
    p=21,
    dt=1 / 80,
    t_end=1,
    exact=_ridge,
)
CELLS = Case(
    "2D heat equation with zero boundary values",
    partial(_problem, _cells, _cells_source, 0, 2),
    leaves=8,
    p=21,
    dt=1 / 80,
    t_end=1,
    exact=_cells,
)
CUBE = Case(
    "3D heat equation with time-dependent boundary values",
    partial(_problem, _mode, _mode_source, _mode, 3),
    leaves=4,
    p=12,
    dt=1 / 40,
    t_end=1,
    exact=_mode,
)
