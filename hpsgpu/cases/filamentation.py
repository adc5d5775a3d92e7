"""A beam that focuses itself: the regularized nonlinear Schroedinger equation

    i u_t + (1 - i a eps) Laplacian(u) + (1 + i c eps) |u|^2 u = i b eps u.

The paper leaves its parameters out. Ours are eps = 0.01, a = c = 1 and b = 20.
"""

from typing import Any

import numpy as np

from .. import Dirichlet, Flux, Grid, Operator, Problem
from .case import Case

EPS, A, B, C = 0.01, 1, 20, 1
CENTRE = 12.8
# Leaf edges from the centre: for a core of width 0.005, and the short waves that it sheds.
RADII = 0, 0.006, 0.02, 0.05, 0.1, 0.17, 0.26, 0.4, 0.6, 1, 2, 4, CENTRE


def _beam(grid: Grid, boundary: Any) -> Problem:
    return Problem(
        grid,
        Operator(1j + A * EPS, reaction=B * EPS),
        initial=lambda x, y: 5 * np.exp(-((x - CENTRE) ** 2) - (y - CENTRE) ** 2),
        boundary=boundary,
        nonlinear=lambda u: (1j - C * EPS) * abs(u) ** 2 * u,
    )


def _uniform(leaves: int, p: int) -> Problem:
    return _beam(Grid([(0, 2 * CENTRE)] * 2, leaves, p), Dirichlet(0))


def _graded(leaves: int, p: int) -> Problem:
    """A quarter of the square. The beam is even about its centre lines, so no flux crosses them."""
    places = Grid((0, len(RADII) - 1), leaves, p).breaks[0]
    breaks = CENTRE + np.interp(places, range(len(RADII)), RADII)
    boundary = {"x-": Flux(0), "y-": Flux(0), "*": Dirichlet(0)}
    return _beam(Grid.from_breaks([breaks, breaks], p), boundary)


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
    leaves=12,
    p=16,
    dt=None,
    t_end=0.095,
    options={"rtol": 1e-5},
)
