"""Spinodal decomposition: Cahn and Hilliard's equation unmixes a nearly uniform blend."""

from typing import Any

import numpy as np

from .. import Flux, Grid, Operator, Problem
from .case import Case

KAPPA = 1e-3


def noise(x: Any, y: Any) -> Any:
    """Random, but smooth enough for the grid and level at the walls."""
    amplitudes = np.random.default_rng(1).normal(size=(9, 9))
    return 0.01 * sum(
        a * np.cos(i * np.pi * x) * np.cos(j * np.pi * y)
        for (i, j), a in np.ndenumerate(amplitudes)
    )


def mixture(grid: Grid, kappa: float, initial: Any) -> Problem:
    """`c_t = Laplacian(mu)`, with the chemical potential `mu = c^3 - c - kappa Laplacian(c)`."""
    return Problem(
        grid,
        [{"mu": Operator(1)}, {"c": Operator(kappa)}],
        components=["c", "mu"],
        capacity=[1, 0],
        implicit=lambda u: [0, u[1] - (u[0] * u[0] * u[0] - u[0])],
        initial=[initial, 0],
        boundary=Flux(0),
    )


def _problem(leaves: int, p: int) -> Problem:
    return mixture(Grid([(0, 1), (0, 1)], leaves, p), KAPPA, noise)


SUMMARY = "2D Cahn-Hilliard spinodal decomposition, adaptive"
CASE = Case(SUMMARY, _problem, leaves=8, p=16, dt=None, t_end=0.04, options={"rtol": 1e-4})
