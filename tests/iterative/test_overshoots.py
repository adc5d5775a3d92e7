"""Clipping the functions' argument to the data's range must not keep an overshoot in place."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from hpsgpu import ConvergenceError, Dirichlet, Flux, Grid, Operator, Problem, solve
from tests.support.problems import gap

LINE = Grid((0, 1), 2, 10)
# All of these settle at 1, which is the end of their range.
TERMS = {"radiation": lambda u: 1 - u**4, "Allen-Cahn": lambda u: u - u**3}
STARTS = {
    "a ramp": {"initial": lambda x: 0.35 + 0.65 * x * x * (3 - 2 * x)},
    "members": {"initial": np.outer([0.4, 1, 0.31], np.ones(LINE.shape)), "ensemble": 3},
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the first steps are far too long
@pytest.mark.parametrize("dt", [2, 4, 8])
@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize("term", TERMS)
def test_a_term_undoes_the_overshoot_of_a_long_step(term, start, dt):
    problem = Problem(LINE, Operator(1), boundary=Flux(0), implicit=TERMS[term], **STARTS[start])
    assert gap(solve(problem, 400, dt).u[-1], 1) < 1e-9


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("dt", [2e3, 4e3, 8e3])
def test_so_does_a_wall(dt):
    plates = Problem(
        Grid((0, 0.01), 2, 10),
        Operator(50),
        capacity=3.6e6,
        initial=np.outer([300, 700, 1200], np.ones(LINE.shape)),
        ensemble=3,
        boundary=Flux(lambda u: 0.8 * 5.67e-8 * (1200**4 - u**4)),
    )
    assert gap(solve(plates, 50 * dt, dt).u[-1], 1200) < 1e-6


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("dt", [2.8, 3.2, 30])
@pytest.mark.parametrize("power", [0.5, 1.5])
def test_a_sink_acts_below_zero_while_the_diffusion_is_clipped(power, dt):
    problem = Problem(
        Grid((0, 1), 4, 10),
        Operator(lambda u: 0.1 + u**power),
        initial=lambda x: 0.5 + 0.3 * np.cos(np.pi * x),
        boundary=Flux(0),
        implicit=lambda u: -u,
    )
    assert gap(solve(problem, 20 * dt, dt).u[-1], 0) < 1e-12


def finite_volumes(diffusion, term, wall, x, cells=400):
    """At t = 0.2 and `x`, a front that enters from a wall held at 1."""

    def slope(_, u):
        every = np.r_[1, u]
        flux = diffusion(np.maximum(every[1:] + every[:-1], 0) / 2) * np.diff(every) * cells
        return np.diff(np.r_[flux, wall(u[-1])]) * cells * np.r_[np.ones(cells - 1), 2] + term(u)

    run = solve_ivp(slope, (0, 0.2), np.zeros(cells), "LSODA", rtol=1e-8, lband=1, uband=1)
    return np.interp(x, np.linspace(0, 1, cells + 1), np.r_[1, run.y[:, -1]])


@pytest.mark.parametrize(
    ("diffusion", "term", "wall", "dt"),
    [
        (lambda u: 0.02 + u, lambda u: -5 * u, lambda u: 0 * u, None),
        (lambda u: 0.02 + u, lambda u: 0 * u, lambda u: -2 * u, None),
        (lambda u: 0.02 + u**0.5, lambda u: -100 * u * u, lambda u: 0 * u, 0.002),
    ],
    ids=["a sink", "a cooled wall", "a sink that must be clipped too"],
)
def test_a_term_that_pulls_back_does_not_keep_a_front_from_being_clipped(diffusion, term, wall, dt):
    walls = {"x-": Dirichlet(1), "x+": Flux(wall)}
    grid = Grid((0, 1), 8, 12)
    problem = Problem(grid, Operator(diffusion), initial=0, boundary=walls, implicit=term)
    expected = finite_volumes(diffusion, term, wall, 0.25)
    assert gap(solve(problem, 0.2, dt).at(0.25)[-1], expected) < 2e-4


def convecting(wall, initial, source=0):
    """A steel block in air at 300 K."""
    given = {"capacity": 3.6e6, "initial": initial, "source": source}
    return Problem(Grid((0, 0.02), 2, 10), Operator(50), boundary=Flux(wall), **given)


def test_the_error_names_a_power_that_gives_nan_and_a_form_that_does_not():
    with pytest.raises(ConvergenceError, match=r"abs\(d\)\*\*0.25 \* d"):
        solve(convecting(lambda u: -1.5 * (u - 300) ** 1.25, 300, source=-1e3), 1e4, 100)
    mended = convecting(lambda u: -(10 + 1.5 * abs(u - 300) ** 0.25) * (u - 300), 400)
    assert gap(solve(mended, 1e6).u[-1], 300) < 1e-6
