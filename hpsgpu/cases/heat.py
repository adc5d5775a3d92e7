"""The heat equation `u_t = Laplacian(u) + q`, with `q` made to fit a known solution."""

from functools import partial
from typing import Any

from numpy import exp, pi, sin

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


def _case(summary: str, exact: Any, source: Any, wall: Any) -> Case:
    def problem(leaves: int, p: int) -> Problem:
        grid, initial = Grid([(0, 1), (0, 1)], leaves, p), partial(exact, 0)
        return Problem(grid, Operator(1), initial=initial, boundary=Dirichlet(wall), source=source)

    return Case(f"2D heat equation with {summary}", problem, 8, 21, 1 / 80, 1, exact)


RIDGE = _case("time-dependent boundary values", _ridge, _ridge_source, _ridge)
CELLS = _case("zero boundary values", _cells, _cells_source, 0)
