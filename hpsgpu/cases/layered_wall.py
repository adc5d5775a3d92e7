"""A warm wall of brick and insulation on a cold day, in SI units and degrees Celsius.

Both layers have the same heat capacity per volume, so it divides the conductivity.
"""

import numpy as np

from .. import Grid, Operator, Problem, Robin
from .case import Case

THICKNESS = 0.2, 0.1  # m
CONDUCTIVITY = 0.8, 0.1  # W / (m K)
CAPACITY = 1.2e6  # J / (m^3 K)
FILM = 8, 25  # heat transfer coefficients inside and outside, W / (m^2 K)
AIR = 20, -10


def _problem(leaves: int, p: int) -> Problem:
    """`leaves` counts those in each layer."""
    brick = Grid((0, THICKNESS[0]), leaves, p).breaks[0]
    insulation = Grid((THICKNESS[0], sum(THICKNESS)), leaves, p).breaks[0]
    sides = zip(("x-", "x+"), FILM, CONDUCTIVITY, AIR, strict=True)
    return Problem(
        Grid.from_breaks([*brick, *insulation[1:]], p),
        Operator(lambda x: np.where(x < THICKNESS[0], *CONDUCTIVITY) / CAPACITY),
        initial=AIR[0],
        boundary={side: Robin(h, k, h * air) for side, h, k, air in sides},
    )


SUMMARY = "1D layered wall with convective cooling, adaptive"
CASE = Case(SUMMARY, _problem, leaves=4, p=16, dt=None, t_end=86400)
