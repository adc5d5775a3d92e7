"""Solutions in time that are known."""

import numpy as np
from numpy import cos, exp, pi, sin, sqrt, tanh
from scipy import special

from hpsgpu import (
    Dirichlet,
    Flux,
    Grid,
    Operator,
    Problem,
    Regular,
    solve,
)

from .common import CLOSED, COLD, LINE, SQUARE, sampled

IN_TIME = {}


def _in_time(name, bounds, exact, operator, end, *, boundary=None, shape=None, dt=None, **terms):
    def run(leaves, p, shorter=1):
        grid = Grid(bounds, leaves, p, **shape or {})
        walls = None if all(grid.periodic) else boundary or Dirichlet(exact)
        stated = {"boundary": walls, "initial": terms.get("initial")} | terms
        if stated["initial"] is None:
            stated["initial"] = sampled(exact, grid, 0.0)
        elif stated["initial"] == "point":
            stated["initial"] = grid.delta(*[0.3] * grid.ndim)
        steps = {"dt": dt / shorter} if dt else {"rtol": 1e-9 / shorter**4, "atol": 1e-14}
        solution = solve(Problem(grid, operator, **stated), end, **steps)
        return solution, sampled(exact, grid, end)

    IN_TIME[name] = run


# In time and linear


def _quench(t, x, terms=400):
    k = pi * np.arange(1, terms, 2).reshape(-1, *(1,) * np.ndim(x))
    return (4 / k * exp(-t * k**2) * sin(k * x)).sum(axis=0)


def _kernel(t, x):
    return sum(exp(-((x - s - 2 * n) ** 2) / (4 * t)) for s in (0.3, -0.3) for n in (-1, 0, 1))


_in_time(
    "mode", LINE, lambda t, x: exp(-25 * pi**2 * t) * sin(5 * pi * x), Operator(1), 0.01, dt=1e-4
)
_in_time("early quench", LINE, _quench, Operator(1), 1e-3, boundary=COLD, initial=1)
_in_time("late quench", LINE, _quench, Operator(1), 0.1, boundary=COLD, initial=1)
_in_time(
    "quenched square",
    SQUARE,
    lambda t, x, y: _quench(t, x) * _quench(t, y),
    Operator(1),
    0.02,
    boundary=COLD,
    initial=1,
)
_in_time(
    "narrow start",
    LINE,
    lambda t, x: _kernel(t + 5e-4, x) / sqrt(t + 5e-4),
    Operator(1),
    0.05,
    boundary=CLOSED,
)
_in_time(
    "point mass",
    LINE,
    lambda t, x: _kernel(t, x) / sqrt(4 * pi * t),
    Operator(1),
    0.01,
    boundary=CLOSED,
    initial="point",
)
_in_time(
    "kinked start",
    (-4, 5),
    lambda t, x: (
        x * special.erf(x / sqrt(4 * t + 1e-300))
        + sqrt(4 * t / pi) * exp(-(x**2) / (4 * t + 1e-300))
    ),
    Operator(1),
    0.5,
)
_in_time("seasons", (0, 8), lambda t, x: exp(-2 * x) * cos(8 * t - 2 * x), Operator(1), 2, dt=2e-3)
_in_time(
    "many laps",
    LINE,
    lambda t, x: exp(-4e-3 * pi**2 * t) * sin(2 * pi * (x - t)),
    Operator(1e-3, 1),
    20,
    shape={"periodic": True},
    dt=0.01,
)
_in_time(
    "plume",
    (0, 2),
    lambda t, x: exp(-((x - 0.4 - t) ** 2) / (0.008 * (t + 1))) / sqrt(t + 1),
    Operator(2e-3, 1),
    1,
    dt=4e-3,
)
_in_time(
    "packet",
    (-12, 12),
    lambda t, x: exp((-(x**2) + 2j * x - 4j * t) / (1 + 4j * t)) / sqrt(1 + 4j * t),
    Operator(1j),
    0.5,
    dt=2e-3,
)
_in_time(
    "ringing well",
    LINE,
    lambda t, x: exp(-9j * pi**2 * t) * sin(3 * pi * x),
    Operator(1j),
    1,
    boundary=COLD,
    dt=5e-4,
)
_in_time(
    "growth",
    LINE,
    lambda t, x: (
        exp((100 - 9 * pi**2) * t) * sin(3 * pi * x) + exp((100 - pi**2) * t - 9) * sin(pi * x)
    ),
    Operator(1, reaction=100),
    0.1,
    boundary=COLD,
    dt=2e-4,
)


def _bond(t, x, speed=0.5, level=0.05, volatility=0.1):
    h = sqrt(speed**2 + 2 * volatility**2)
    d = 2 * h + (speed + h) * np.expm1(h * t)
    power = 2 * speed * level / volatility**2
    return (2 * h * exp((speed + h) * t / 2) / d) ** power * exp(-2 * np.expm1(h * t) / d * x)


_in_time(
    "bond",
    (0, 1),
    lambda t, x: _bond(t, x),
    Operator.from_coefficients(uxx=lambda x: 5e-3 * x, ux=lambda x: 0.025 - x / 2, u=lambda x: -x),
    10,
    boundary={"x-": Regular(), "x+": Dirichlet(lambda t: _bond(t, 1))},
)
_in_time(
    "moving source",
    LINE,
    lambda t, x: exp(-80 * (x - t) ** 2),
    Operator(0.01),
    0.8,
    source=lambda t, x: (160 * (x - t) + 1.6 - 256 * (x - t) ** 2) * exp(-80 * (x - t) ** 2),
    dt=4e-3,
)
_in_time(
    "passing source",
    LINE,
    lambda t, x: 1 + sin(pi * t) ** 2 * exp(-200 * (x - 0.45) ** 2),
    Operator(0.02),
    1,
    boundary=CLOSED,
    source=lambda t, x: (
        (pi * sin(2 * pi * t) + sin(pi * t) ** 2 * (8 - 3200 * (x - 0.45) ** 2))
        * exp(-200 * (x - 0.45) ** 2)
    ),
    dt=5e-3,
)
_in_time(
    "cylinder",
    LINE,
    lambda t, r: exp(-(14.930917708487787**2) * t) * special.j0(14.930917708487787 * r),
    Operator(1),
    0.01,
    shape={"coordinates": "polar"},
    dt=1e-4,
)
_in_time(
    "cube",
    [(0, 1)] * 3,
    lambda t, x, y, z: exp(-50 * t) * cos(5 * x + 4 * y + 3 * z),
    Operator(1),
    0.01,
    dt=1e-3,
)

_in_time(
    "well",
    (0.02, 1),
    lambda t, r: -np.log(r),
    Operator(1),
    30,
    shape={"coordinates": "polar"},
    boundary={"r-": Flux(50), "r+": COLD},
)
_in_time(
    "charged particle",
    LINE,
    lambda t, r: 3 * t + r**2 / 2,
    Operator(1),
    2,
    shape={"coordinates": "spherical"},
    boundary={"r+": Flux(1)},
    initial=lambda r: r**2 / 2,
)

# In time and nonlinear

_in_time(
    "fisher",
    (-20, 40),
    lambda t, x: (1 + exp(x / 6**0.5 - 5 * t / 6)) ** -2,
    Operator(1),
    8,
    nonlinear=lambda u: u * (1 - u),
    dt=0.02,
)
_in_time(
    "nagumo",
    (-10, 30),
    lambda t, x: 1 / (1 + exp((x - 0.4 * 2**0.5 * t) / 2**0.5)),
    Operator(1),
    30,
    nonlinear=lambda u: u * (1 - u) * (u - 0.1),
    dt=0.05,
)
_in_time(
    "burgers",
    (-1, 1),
    lambda t, x: 0.5 - tanh(8 * (x + 0.4 - t / 2)),
    Operator(1 / 16),
    1.5,
    nonlinear=lambda u, ux: -u * ux,
    dt=2e-3,
)
_in_time(
    "faded shock",
    (0, 2),
    lambda t, x: 0.2 * pi * sin(pi * x) / (1.05 * exp(0.1 * pi**2 * t) + cos(pi * x)),
    Operator(0.1),
    3,
    shape={"periodic": True},
    nonlinear=lambda u, ux: -u * ux,
)
_in_time(
    "soliton",
    (-16, 16),
    lambda t, x: exp(1j * (x / 2 + 0.75 * t)) / np.cosh(x - t),
    Operator(1j),
    2,
    nonlinear=lambda u: 2j * abs(u) ** 2 * u,
    dt=4e-3,
)
_in_time(
    "fast diffusion",
    (-1, 1),
    lambda t, x: 2 * (t + 0.15) / (x**2 + (t + 0.15) ** 2),
    Operator(lambda u: 1 / u),
    0.5,
    dt=5e-3,
)
_in_time(
    "pair",
    LINE,
    lambda t, x: [exp(-t) * cos(9 * x), 1e-9 * exp(-t) * cos(9 * x) ** 2],
    [Operator(1 / 81), None],
    1,
    boundary=[Dirichlet(lambda t, x: exp(-t) * cos(9 * x)), None],
    components=2,
    nonlinear=lambda t, u: [0, -1e-9 * exp(t) * u[0] ** 2],
    dt=0.01,
)
