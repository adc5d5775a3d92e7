"""Steady states that are known."""

import numpy as np
from numpy import cos, exp, pi, sin, sqrt, tanh
from scipy import integrate, special

from hpsgpu import (
    Dirichlet,
    Grid,
    Neumann,
    Operator,
    Problem,
    Robin,
    steady,
)

from .common import CLOSED, COLD, LINE, RING, SQUARE, sampled

AT_REST = {}


def _at_rest(name, bounds, exact, operator, *, boundary=None, shape=None, **terms):
    def run(leaves, p, shorter=1):
        grid = Grid(bounds, leaves, p, **shape or {})
        stated = {"initial": 0, "boundary": boundary or Dirichlet(exact)} | terms
        return steady(Problem(grid, operator, **stated)), sampled(exact, grid)

    AT_REST[name] = run


# Steady and linear

_WELLS = integrate.quad(lambda x: exp(x / 2 - 14 * (x * x - 1) ** 2), -1.4, 1.4, epsrel=1e-13)[0]
_at_rest("wave", LINE, lambda x: sin(12 * x), Operator(1), source=lambda x: 144 * sin(12 * x))
_at_rest(
    "runge",
    (-1, 1),
    lambda x: 1 / (1 + 25 * x**2),
    Operator(1),
    source=lambda x: 50 * (1 - 75 * x**2) / (1 + 25 * x**2) ** 3,
)
_at_rest("fin", LINE, lambda x: exp(-40 * x), Operator(1, reaction=-1600))
_at_rest("resonance", LINE, lambda x: cos(15.7 * x), Operator(1, reaction=15.7**2))
_at_rest("outflow layer", LINE, lambda x: exp(60 * (x - 1)), Operator(1, 60))
_at_rest(
    "heated duct",
    LINE,
    lambda x: x - exp(200 * (x - 1)) / 200,
    Operator(1, 200),
    boundary={"x-": COLD, "x+": Neumann(0)},
    source=200,
)
_at_rest(
    "settling",
    LINE,
    lambda x: 30 * exp(-30 * x) / (1 - exp(-30)),
    Operator(1, drift=[-30]),
    boundary=CLOSED,
    initial=1,
)
_at_rest(
    "suspended sediment",
    (0.02, 0.9),
    lambda x: ((1 - x) / x) ** 0.8,
    Operator(lambda x: x * (1 - x), drift=[-0.8]),
    boundary={"x-": Dirichlet(49**0.8), "x+": CLOSED},
)
_at_rest(
    "sediment held at the top",
    (0.02, 0.9),
    lambda x: ((1 - x) / x) ** 2,
    Operator(lambda x: x * (1 - x), drift=[-2]),
    boundary={"x-": CLOSED, "x+": Dirichlet(1 / 81)},
)
_at_rest("graded wall", LINE, lambda x: np.log(1 + 50 * x), Operator(lambda x: 1 + 50 * x))
_at_rest(
    "rippled wall",
    LINE,
    lambda x: 2 * x - cos(14 * x) / 14,
    Operator(lambda x: 1 / (2 + sin(14 * x))),
)
_at_rest(
    "barrier",
    (-1.4, 1.4),
    lambda x: exp(x / 2 - 14 * (x * x - 1) ** 2) / _WELLS,
    Operator(1, drift=[lambda x: 0.5 - 56 * x * (x * x - 1)]),
    boundary=CLOSED,
    initial=1 / 2.8,
)
_at_rest("cusp", LINE, lambda x: x**2.5, Operator(1), source=lambda x: -3.75 * sqrt(x))
_at_rest("root", LINE, lambda x: x**1.5, Operator(1), source=lambda x: -0.75 / sqrt(x))
_at_rest(
    "hardly cooled",
    LINE,
    lambda x: 1 + exp(-40 * (x - 0.4) ** 2),
    Operator(1),
    boundary={
        "x-": Robin(0.01, 1, 0.01 + (0.01 - 32) * exp(-6.4)),
        "x+": Neumann(-48 * exp(-14.4)),
    },
    source=lambda x: (80 - 6400 * (x - 0.4) ** 2) * exp(-40 * (x - 0.4) ** 2),
)
_at_rest("thin wire", (0.02, 1), lambda r: np.log(r), Operator(1), shape={"coordinates": "polar"})
_at_rest(
    "pellet",
    LINE,
    lambda r: special.spherical_in(0, 25 * r),
    Operator(1, reaction=-625),
    shape={"coordinates": "spherical"},
)
_at_rest("harmonic", SQUARE, lambda x, y: exp(7 * x) * cos(7 * y), Operator(1))
_at_rest("pole outside", SQUARE, lambda x, y: np.log((x + 0.1) ** 2 + (y - 0.4) ** 2), Operator(1))
_at_rest("corner", SQUARE, lambda x, y: ((x + 1j * y) ** 1.5).real, Operator(1))
_at_rest(
    "L-shape",
    [(-1, 1), (-1, 1)],
    lambda x, y: np.hypot(x, y) ** (2 / 3) * sin(2 / 3 * ((np.arctan2(y, x) + 1) % (2 * pi) - 1)),
    Operator(1),
    shape={"holes": {"cut": lambda x, y: (x > 0) & (y < 0)}},
)
_at_rest("helmholtz", SQUARE, lambda x, y: sin(8 * x + 6 * y), Operator(1, reaction=100))
_at_rest(
    "anisotropic",
    SQUARE,
    lambda x, y: sin(5 * x + 4 * y),
    Operator([[1, 0.8], [0.8, 1]]),
    source=lambda x, y: 73 * sin(5 * x + 4 * y),
)
_at_rest(
    "disc",
    RING,
    lambda x, y: exp(3 * x) * cos(3 * y),
    Operator(1),
    shape={"coordinates": "polar", "periodic": (False, True)},
)
_at_rest(
    "wavy channel",
    SQUARE,
    lambda x, y: exp(2 * x) * cos(2 * y),
    Operator(1),
    shape={"coordinates": lambda a, b: [a, b * (1 + 0.3 * sin(9 * a))]},
)

# Steady and nonlinear

_at_rest(
    "cold wall", LINE, lambda x: (sqrt(1024 - 1020 * x) - 2) / 3, Operator(lambda u: 3 * u + 2)
)
_at_rest("exponential", LINE, lambda x: np.log(1 + 100 * x), Operator(lambda u: exp(u)))
_at_rest(
    "standing shock",
    (-1, 1),
    lambda x: -tanh(8 * x + 5),
    Operator(1 / 16, drift=[lambda u: u / 2]),
    boundary={"x-": Dirichlet(-tanh(-3)), "x+": Dirichlet(-tanh(13))},
    initial=lambda x: -tanh(8 * x + 5),
)
_at_rest("second order", LINE, lambda x: 6 / (x + 0.1) ** 2, Operator(1), implicit=lambda u: -u * u)
_at_rest(
    "double layer",
    (0, 10),
    lambda x: 4 * np.arctanh(0.8 * exp(-x)),
    Operator(1),
    implicit=lambda u: -np.sinh(u),
)
_at_rest(
    "kirchhoff",
    SQUARE,
    lambda x, y: sqrt(0.1 + exp(2 * x) * sin(2 * y)),
    Operator(lambda u: u),
    initial=1,
)
