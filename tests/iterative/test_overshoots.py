"""Clipping the functions' argument to the data's range must not keep an overshoot in place."""

import numpy as np
import pytest

from hpsgpu import Flux, Grid, Operator, Problem, solve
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
