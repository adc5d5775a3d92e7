"""A wall that adsorbs as `k (1 - u)^2` gives each stage a second root, above 1 and unstable."""

import numpy as np
import pytest
from scipy.optimize import brentq

from hpsgpu import Flux, Grid, Operator, Problem, solve
from tests.support.problems import SQUARE, gap


def adsorbing(grid, rate, **given):
    """The problem, and the coverage at which it settles."""

    def inflow(u):
        return rate * (1 - u) ** 2 - u

    given = {"initial": 0} | given
    return Problem(grid, Operator(1), boundary=Flux(inflow), **given), brentq(inflow, 0, 1)


@pytest.mark.parametrize("rtol", [1e-3, 1e-4, 1e-6])
@pytest.mark.parametrize("rate", [1e3, 3e3, 1e5, 1e6])
@pytest.mark.parametrize(("leaves", "p"), [(4, 8), (8, 12)])
@pytest.mark.long
def test_adaptive_steps_keep_to_the_stable_root(leaves, p, rate, rtol):
    problem, settled = adsorbing(Grid((0, 1), leaves, p), rate)
    assert gap(solve(problem, 100, rtol=rtol).u[-1], settled) < 1e-5


@pytest.mark.parametrize("dt", [0.02, 0.1, 0.5])
@pytest.mark.parametrize("rate", [1e3, 3e3, 1e5])
def test_so_do_fixed_steps(rate, dt):
    problem, settled = adsorbing(Grid((0, 1), 4, 12), rate)
    with pytest.warns(RuntimeWarning, match="a part of a step late"):
        assert gap(solve(problem, 10, dt).u[-1], settled) < 1e-8


@pytest.mark.parametrize("rate", [1e3, 1e4])
def test_in_a_square(rate):
    problem, settled = adsorbing(Grid(SQUARE, 3, 8), rate)
    assert gap(solve(problem, 100, rtol=1e-4).u[-1], settled) < 1e-5


def test_for_each_member(backend):
    grid = Grid((0, 1), 4, 12)
    initial = np.outer([0, 0.3, 0.6, 0.9], np.ones(grid.shape))
    problem, settled = adsorbing(grid, 3e3, initial=initial, ensemble=4)
    assert gap(solve(problem, 100, rtol=1e-4, backend=backend).u[-1], settled) < 1e-5


def test_a_wall_that_truly_gains_is_followed():
    """With the inflow `h u`, the mode `cosh(k x)` grows at the rate `k^2`, if `h = k tanh k`."""
    k = 3
    walls = {"x-": Flux(0), "x+": Flux(lambda u: k * np.tanh(k) * u)}
    grid = Grid((0, 1), 2, 14)
    problem = Problem(grid, Operator(1), initial=lambda x: np.cosh(k * x), boundary=walls)
    exact = np.exp(k**2) * np.cosh(k * grid.axes[0])
    assert gap(solve(problem, 1, rtol=1e-8).u[-1] / exact, 1) < 1e-6
