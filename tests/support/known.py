"""Problems with known solutions, on grids from far too coarse to fine.

Each takes `leaves` and `p`, and returns a solution and its exact last snapshot. `shorter` divides
the steps.
"""

import numpy as np
from numpy import cos, exp, pi, sin, sqrt, tanh
from scipy import special

from hpsgpu import Dirichlet, Flux, Grid, Neumann, Operator, Problem, Regular, Robin, solve, steady

KNOWN = {}
LINE, SQUARE, RING = (0, 1), [(0, 1), (0, 1)], [(0, 1), (0, 2 * pi)]
CLOSED, COLD = Flux(0), Dirichlet(0)


def _at_rest(name, bounds, exact, operator, *, boundary=None, shape=None, **terms):
    def run(leaves, p, shorter=1):
        grid = Grid(bounds, leaves, p, **shape or {})
        stated = {"initial": 0, "boundary": boundary or Dirichlet(exact)} | terms
        return steady(Problem(grid, operator, **stated)), _sampled(exact, grid)

    KNOWN[name] = run


def _in_time(name, bounds, exact, operator, end, *, boundary=None, shape=None, dt=None, **terms):
    def run(leaves, p, shorter=1):
        grid = Grid(bounds, leaves, p, **shape or {})
        walls = None if all(grid.periodic) else boundary or Dirichlet(exact)
        stated = {"boundary": walls, "initial": terms.get("initial")} | terms
        if stated["initial"] is None:
            stated["initial"] = _sampled(exact, grid, 0.0)
        elif stated["initial"] == "point":
            stated["initial"] = grid.delta(*[0.3] * grid.ndim)
        steps = {"dt": dt / shorter} if dt else {"rtol": 1e-9 / shorter**4, "atol": 1e-14}
        solution = solve(Problem(grid, operator, **stated), end, **steps)
        return solution, _sampled(exact, grid, end)

    KNOWN[name] = run


def _sampled(exact, grid, *t):
    names = exact.__code__.co_varnames[len(t) : exact.__code__.co_argcount]
    places = grid.points() if "y" in names else grid.mesh()
    return np.array(exact(*t, *places)) + np.zeros(grid.shape)


# Steady and linear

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


def errors(name, leaves, p):
    """The true error in space, relative to each component's largest value, and its estimate.

    Where the error in time could count, it is measured with shorter steps, and taken off.
    """
    solution, exact = KNOWN[name](leaves, p)
    u, axes = solution.u[-1], tuple(range(-solution.grid.ndim, 0))
    sizes = np.nanmax(np.fmax(np.abs(exact), np.abs(u)), axis=axes)

    def relative(differences):
        return float(np.max(np.nanmax(np.abs(differences), axis=axes) / sizes))

    true, estimate = relative(u - exact), solution.stats["error"]
    if true > estimate and "route" not in solution.stats:
        better = KNOWN[name](leaves, p, 3)[0].u[-1]
        true = max(relative(better - exact) - relative(better - u) / 10, 0)
    return true, estimate
