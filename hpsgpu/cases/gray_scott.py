"""The Gray-Scott reaction on a periodic square: two seeds grow into a labyrinth."""

from typing import Any

import numpy as np

from .. import Grid, Operator, Problem
from .case import Case

FEED, KILL = 0.04, 0.06


def _seeds(x: Any, y: Any) -> list[Any]:
    def spot(a: float, b: float) -> Any:
        return np.exp(-40 * np.sin(np.pi * (x - a)) ** 2 - 25 * np.sin(np.pi * (y - b)) ** 2)

    seeds = spot(0.35, 0.4) + spot(0.8, 0.7)
    return [1 - seeds / 2, seeds / 2]


def _reaction(u: Any) -> list[Any]:
    rate = u[0] * u[1] ** 2
    return [FEED * (1 - u[0]) - rate, rate - (FEED + KILL) * u[1]]


def _problem(leaves: int, p: int) -> Problem:
    grid = Grid([(0, 1), (0, 1)], leaves, p, periodic=True)
    operators = [Operator(2e-5), Operator(1e-5)]
    return Problem(grid, operators, initial=_seeds, nonlinear=_reaction, components=["u", "v"])


CASE = Case("2D Gray-Scott patterns, periodic", _problem, leaves=12, p=20, dt=4, t_end=3000)
