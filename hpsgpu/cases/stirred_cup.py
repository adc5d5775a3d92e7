"""A drop of dye in a round cup, whose middle turns faster than its edge."""

import numpy as np

from .. import Flux, Grid, Operator, Problem
from .case import Case


def _problem(leaves: int, p: int) -> Problem:
    """There are twice as many `leaves` round the cup."""
    grid = Grid(
        [(0, 1), (0, 2 * np.pi)], (leaves, 2 * leaves), p, (False, True), coordinates="polar"
    )
    return Problem(
        grid,
        Operator(3e-4, velocity=[0, lambda r: 4 * r * (1 - r**2)]),
        initial=lambda x, y: np.exp(-16 * (x - 0.5) ** 2 - 30 * y**2),
        boundary=Flux(0),
    )


CASE = Case("2D dye stirred in a disc", _problem, leaves=6, p=16, dt=0.025, t_end=4)
