"""The guesses for iterated stages."""

import numpy as np
import pytest

import hpsgpu as hps
from hpsgpu.backend import host, run
from hpsgpu.stepping.methods import METHODS
from hpsgpu.stepping.predictor import Predictor
from tests.support.problems import gap


def misses(method, curve, miss):
    """By step and stage, how far the guesses for a `curve` are off."""

    def at(t):
        return np.full((1, 2, 3), curve(t))

    tableau, state, t, dt = METHODS[method], at(0.0), 0.0, 0.5
    predictor, guess, found = Predictor(host(), tableau, state), np.empty_like(state), []
    for _ in range(7):
        predictor.begin(dt)
        for i in range(1, tableau.stages):
            stage = at(t + tableau.c[i] * dt)
            run(host(), predictor.plan_guess(i, guess))
            found.append(gap(guess, stage))
            run(host(), predictor.plan_learning(i, stage))
        predictor.accept(miss, adapts=False)
        state[...] = at(t := t + dt)
    return np.reshape(found, (7, -1))


@pytest.mark.parametrize("method", METHODS)
def test_a_parabola_is_guessed_exactly_after_two_steps(method):
    assert misses(method, lambda t: 300 + 5 * t - t * t, np.inf)[2:].max() < 1e-10


@pytest.mark.parametrize("method", METHODS)
def test_a_miss_is_carried_to_the_next_step_unless_it_is_noise(method):
    carried, dropped = (misses(method, lambda t: 300 + t**4, miss) for miss in (np.inf, 1))
    assert carried[4:].max() < 1e-10
    assert dropped[4:, 0].min() > 1e-2


@pytest.mark.parametrize("leaves", [2, 4, 7])
def test_a_run_that_settles_does_not_keep_the_error_of_its_tolerance(leaves):
    walls = {"x-": hps.Dirichlet(1000), "x+": hps.Flux(lambda u: 5.5e-8 * (300**4 - u**4))}
    grid, steel = hps.Grid((0, 0.1), leaves, 12), hps.Operator(lambda u: 60 - 0.03 * u)
    bar = hps.Problem(grid, steel, capacity=7850 * 460, initial=1000, boundary=walls)
    assert gap(hps.solve(bar, 20_000).u[-1], hps.steady(bar).u[-1]) < 1e-8
