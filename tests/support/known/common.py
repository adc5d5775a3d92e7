"""What the problems share."""

import numpy as np
from numpy import pi

from hpsgpu import (
    Dirichlet,
    Flux,
)

LINE, SQUARE, RING = (0, 1), [(0, 1), (0, 1)], [(0, 1), (0, 2 * pi)]
CLOSED, COLD = Flux(0), Dirichlet(0)


def sampled(exact, grid, *t):
    names = exact.__code__.co_varnames[len(t) : exact.__code__.co_argcount]
    places = grid.points() if "y" in names else grid.mesh()
    return np.array(exact(*t, *places)) + np.zeros(grid.shape)
