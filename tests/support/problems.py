"""Problems with known solutions, and measures of error."""

import math
from functools import partial

import numpy as np
import pytest

import hpsgpu as hps
from hpsgpu.backend import to_host

SQUARE = [(0, 1), (0, 1)]
ARK = ["ARK3(2)4L[2]SA", "ARK4(3)6L[2]SA", "ARK4(3)7L[2]SA", "ARK5(4)8L[2]SA", "ARK5(4)8L[2]SAb"]
coarse = pytest.mark.filterwarnings("ignore::hpsgpu.ResolutionWarning")


def gap(found, expected):
    """The largest difference; NaN if there is any."""
    return np.abs(to_host(found) - to_host(expected)).max()


def error(solution, exact):
    """The largest error over all snapshots."""
    mesh = solution.grid.mesh()
    return gap(solution.u, np.array([exact(t, *mesh) for t in solution.t]))


def orders(errors):
    """The observed orders, for steps that halve."""
    return -np.diff(np.log2(errors))


def wave(t, x, y=0, z=0):
    return np.cos(5 * t + x + 2 * y + z)


def wave_slope(t, x, y=0, z=0):
    """The derivative of `wave` by its phase."""
    return -np.sin(5 * t + x + 2 * y + z)


def wave_problem(grid=None, boundary=None, cubic=False):
    """The heat equation, or Allen-Cahn's, with the source that makes `wave` its solution."""
    grid = grid or hps.Grid(SQUARE, 3, 16)

    def source(t, x, y=0, z=0):
        u = wave(t, x, y, z)
        return 5 * wave_slope(t, x, y, z) + (1, 5, 6)[grid.ndim - 1] * u - cubic * (u - u**3)

    return hps.Problem(
        grid,
        hps.Operator(1),
        initial=partial(wave, 0),
        boundary=boundary or hps.Dirichlet(wave),
        source=source,
        nonlinear=(lambda u: u - u**3) if cubic else None,
    )


def busy(grid=None, **changes):
    """Every kind of term and wall at once, with variable coefficients. No exact solution."""
    grid = grid or hps.Grid([(0, 1), (0, 2)], (3, 4), 9)
    walls = {
        "x-": hps.Dirichlet(lambda t, x, y=0: np.sin(t + x + y)),
        "x+": hps.Robin(2, 1, lambda t: math.cos(t)),
        "y-": hps.Flux(lambda t, x: t * x),
        "y+": hps.Neumann(0.1),
        "z": hps.Dirichlet(lambda t, x, y: np.sin(t + x + y)),
    }
    axes = ["xyz"[a] for a in range(grid.ndim) if not grid.periodic[a]]
    arguments = {
        "operator": hps.Operator(
            lambda x, y=0: 0.2 + 0.1 * np.sin(2 * np.pi * x + np.pi * y), [0.3] * grid.ndim
        ),
        "initial": lambda x, y=0: [np.sin(x + y), np.cos(x - y)],
        "boundary": {side: wall for side, wall in walls.items() if side[0] in axes},
        "source": lambda t, x: [math.sin(t) * np.cos(2 * np.pi * x), 1],
        "nonlinear": lambda t, u, ux: [-u[0] * ux[1] / 4, math.cos(t) * u[0] - u[1] ** 3],
        "components": ["a", "b"],
    }
    return hps.Problem(grid, **arguments | changes)


def growth(rate=1.0):
    """`u = exp(rate * t)` everywhere, from a nonlinear term."""
    grid = hps.Grid((0, 1), 2, 6)
    return hps.Problem(
        grid, hps.Operator(1), initial=1, boundary=hps.Flux(0), nonlinear=lambda u: rate * u
    )
