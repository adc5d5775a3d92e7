"""The guesses for iterated stages."""

import numpy as np
import pytest

import hpsgpu as hps
from hpsgpu.backend import host, run
from hpsgpu.stepping.methods import METHODS
from hpsgpu.stepping.predictor import Predictor
from tests.support.problems import gap


@pytest.mark.parametrize("method", METHODS)
def test_a_parabola_is_guessed_exactly_after_two_steps(method):
    def parabola(t):
        return np.full((1, 2, 3), 300 + 5 * t - t * t)

    tableau, state, t, dt = METHODS[method], parabola(0.0), 0.0, 0.5
    predictor, guess = Predictor(host(), tableau, state), np.empty_like(state)
    for step in range(6):
        predictor.begin(dt)
        for i in range(1, tableau.stages):
            stage = parabola(t + tableau.c[i] * dt)
            run(host(), predictor.plan_guess(i, guess))
            assert step < 2 or gap(guess, stage) < 1e-10
            run(host(), predictor.plan_learning(i, stage))
        predictor.accept(is_noisy=False)
        state[...] = parabola(t := t + dt)


@pytest.mark.parametrize("leaves", [2, 4, 7])
def test_a_run_that_settles_does_not_keep_the_error_of_its_tolerance(leaves):
    walls = {"x-": hps.Dirichlet(1000), "x+": hps.Flux(lambda u: 5.5e-8 * (300**4 - u**4))}
    grid, steel = hps.Grid((0, 0.1), leaves, 12), hps.Operator(lambda u: 60 - 0.03 * u)
    bar = hps.Problem(grid, steel, capacity=7850 * 460, initial=1000, boundary=walls)
    assert gap(hps.solve(bar, 20_000).u[-1], hps.steady(bar).u[-1]) < 1e-8
