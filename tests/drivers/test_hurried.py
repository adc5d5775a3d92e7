"""Small problems as a hurried engineer states them. Each ends right, or says what is wrong."""

import math

import numpy as np
import pytest
from scipy import special

import hpsgpu as hps
from hpsgpu import Dirichlet, Flux, Grid, Operator
from tests.support.problems import SQUARE

LINE, PLATE = Grid((0, 1), 5, 14), Grid(SQUARE, 3, 12)


def run(operator=None, grid=LINE, end=1, dt=0.05, options=(), **changes):
    arguments = {"initial": 0, "boundary": Flux(0)} | changes
    problem = hps.Problem(grid, operator or Operator(1), **arguments)
    return hps.solve(problem, end, dt, **dict(options))


def total(solution):
    return solution.grid.integrate(solution.u[-1])


def late(dt):
    start = 1.7e9  # seconds since 1970
    return total(run(end=(start, start + 10), dt=dt, source=lambda t: t - start))


RIGHT = {
    "integer data": (lambda: total(run(initial=np.ones(66, int), source=lambda x: x > -1)), 2),
    "clock time": (lambda: late(0.5), 50),
    "clock time, adaptive": (lambda: late(None), 50),
    "a step longer than the run": (lambda: total(run(dt=10, source=1)), 1),
    "a small swing on 300 K": (
        lambda: run(Operator(0.1), dt=None, initial=lambda x: 300 + np.cos(np.pi * x)).at(0)[-1],
        300 + math.exp(-0.1 * np.pi**2),
    ),
    "a table in time": (lambda: total(run(source=lambda t: np.interp(t, [0, 1], [0, 2]))), 1),
    "a function that changes u": (
        lambda: total(run(initial=1, nonlinear=lambda u: np.negative(u, out=u))),
        math.exp(-1),
    ),
    "a daily cycle for a month": (
        lambda: total(run(end=32, dt=None, source=lambda t: math.sin(2 * math.pi * t) ** 2)),
        16,
    ),
    "a film of 1e12": (
        lambda: total(run(end=10, dt=0.1, boundary=hps.Robin(1e12, 1, 5e12))),
        5,
    ),
    "a diffusion of 1e6": (lambda: total(run(Operator(1e6), PLATE, initial=lambda x: x)), 0.5),
    "a far origin": (
        lambda: total(run(grid=Grid((1e6, 1e6 + 1), 5, 14), boundary=Flux(1))),
        2,
    ),
    "a root from zero": (
        lambda: total(
            run(dt=None, initial=0, source=1, implicit=lambda u: -np.sqrt(abs(u)), end=99)
        ),
        1,
    ),
    "a half space": (
        lambda: run(Operator(0.01), dt=None, boundary={"x-": Dirichlet(1), "x+": Flux(0)}).at(0.1)[
            -1
        ],
        special.erfc(0.5),
    ),
}


@pytest.mark.parametrize("name", RIGHT)
def test_it_ends_right_and_quiet(name):
    found, expected = RIGHT[name]
    assert found() == pytest.approx(expected, rel=1e-5)


SAID = {
    "ill-conditioned|singular": lambda: run(grid=Grid([(0, 1), (0, 1e-5)], 3, 12), initial=1),
    "all of .*Flux": lambda: run(grid=PLATE, boundary=Flux(lambda x, u: (x > 0.5) * (1 - u))),
    "diffusion jumps": lambda: run(Operator(lambda x, u: 1 + u**2 + 9 * (x > 0.5)), source=1),
    "all of initial": lambda: run(grid=PLATE, initial=lambda x, y: 1.0 * (x**2 + y**2 < 0.3)),
    "too large": lambda: run(source=lambda t: math.cos(2 * math.pi * t / 0.05)),
    "stopped being finite|too large": lambda: run(initial=2, nonlinear=lambda u: -500 * u),
    "blows up": lambda: run(dt=None, initial=2, nonlinear=lambda u: u**2),
    "must be positive": lambda: run(Operator(-1)),
    "NaN": lambda: run(source=lambda x: np.where(x < 0.5, np.nan, 1)),
    "masked": lambda: run(initial=np.ma.masked_greater(LINE.axes[0], 0.5)),
    "shape": lambda: run(initial=np.linspace(0, 1, 100)),
    "jumps or varies": lambda: run(capacity=lambda x: 1 + 9.0 * (x > 0.5), source=1),
    "all of nonlinear": lambda: run(nonlinear=lambda x: 1.0 * (abs(x - 0.33) < 0.065)),
    "all of implicit": lambda: run(initial=1, implicit=lambda x, u: -u * (abs(x - 0.33) < 0.065)),
    "beta|alpha|Robin": lambda: run(boundary=hps.Robin(lambda x: 0 * x, 0, 1)),
}


@pytest.mark.parametrize("message", SAID)
def test_it_says_what_is_wrong(message):
    with pytest.raises((Warning, ValueError, hps.HPSError), match=message):
        SAID[message]()
