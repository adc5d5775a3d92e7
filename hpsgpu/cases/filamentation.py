"""A beam that focuses itself: the regularized nonlinear Schroedinger equation

    i u_t + (1 - i a eps) Laplacian(u) + (1 + i c eps) |u|^2 u = i b eps u.

The paper leaves its parameters out. Ours are eps = 0.01, a = c = 1 and b = 20.
"""

from __future__ import annotations

import numpy as np

from .. import Dirichlet, Grid, Operator, Problem
from .case import Case

EPS, A, B, C = 0.01, 1, 20, 1
CENTRE = 12.8


def _beam(grid: Grid) -> Problem:
    return Problem(
        grid,
        Operator(1j + A * EPS, reaction=B * EPS),
        initial=lambda x, y: 5 * np.exp(-((x - CENTRE) ** 2) - (y - CENTRE) ** 2),
        boundary=Dirichlet(0),
        nonlinear=lambda u: (1j - C * EPS) * abs(u) ** 2 * u,
    )


def _uniform(leaves: int, p: int) -> Problem:
    return _beam(Grid([(0, 2 * CENTRE)] * 2, leaves, p))


def _graded(leaves: int, p: int) -> Problem:
    """Leaves that shrink geometrically towards the centre, where the beam collapses."""
    uniform = Grid((-1, 1), leaves, p).breaks[0]
    breaks = CENTRE * (1 + np.sinh(7 * uniform) / np.sinh(7))
    return _beam(Grid.from_breaks([breaks, breaks], p))


PAPER = Case(
    "2D filamentation on the paper's grid, which does not resolve it",
    _uniform,
    leaves=8,
    p=13,
    dt=0.005,
    t_end=5,
)
COLLAPSE = Case(
    "2D filamentation through its first collapse, graded and adaptive",
    _graded,
    leaves=20,
    p=14,
    dt=None,
    t_end=0.12,
    options={"rtol": 1e-5},
)
