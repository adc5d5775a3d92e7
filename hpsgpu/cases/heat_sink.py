"""An aluminium heat sink with three fins warms up, in SI units and degrees Celsius."""

import numpy as np

from .. import Flux, Grid, Operator, Problem, Robin
from .case import Case

CONDUCTIVITY, CAPACITY = 200, 2.4e6
FILM, AIR = 150, 20
ACROSS, UP = (0, 4, 14, 18, 28, 32), (0, 5, 30)  # the edges of fins and base, mm


def _breaks(edges: tuple[int, ...], leaves: int) -> np.ndarray:
    places = np.arange((len(edges) - 1) * leaves + 1) / leaves
    return np.asarray(np.interp(places, range(len(edges)), edges) / 1000)


def _problem(leaves: int, p: int) -> Problem:
    """`leaves` counts those between two edges."""
    grid = Grid.from_breaks(
        [_breaks(ACROSS, leaves), _breaks(UP, leaves)],
        p,
        holes={"air": lambda x, y: (y > 0.005) & (abs(abs(x - 0.016) - 0.007) < 0.005)},
    )
    return Problem(
        grid,
        Operator(CONDUCTIVITY),
        capacity=CAPACITY,
        initial=AIR,
        boundary={
            "y-": [Flux(1.5e5, where=lambda x: (x > 0.004) & (x < 0.014)), Flux(0)],
            "*": Robin(FILM, CONDUCTIVITY, FILM * AIR),
        },
    )


CASE = Case("2D heat sink with fins, adaptive", _problem, leaves=2, p=14, dt=None, t_end=120)
