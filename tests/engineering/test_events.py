"""`until`."""

import numpy as np
import pytest
from scipy.optimize import brentq

import hpsgpu as hps

BALL = hps.Grid((0, 1), 3, 14, coordinates="spherical")
CHARGING = hps.Problem(BALL, hps.Operator(1), initial=0, boundary=hps.Flux(1))


def when_the_surface_is(value):
    """Carslaw and Jaeger, Conduction of Heat in Solids, section 9.7."""
    lows = np.pi * np.arange(1, 60)
    a = np.array(
        [brentq(lambda a: np.tan(a) - a, b, b + np.pi / 2 - 1e-9, xtol=1e-14) for b in lows]
    )
    return brentq(
        lambda t: 3 * t + 0.2 - 2 * sum(np.exp(-a * a * t) / a**2) - value, 0.01, 1, xtol=1e-14
    )


def full(state):
    return state.mean("r+") - 0.6


@pytest.mark.parametrize("how", [{"dt": 0.004}, {"rtol": 1e-8}, {"rtol": 1e-8, "refine": 1e-8}])
def test_a_spheres_surface_reaches_a_value(how, backend):
    run = hps.solve(CHARGING, 1, t_eval=[0, 0.1, 0.5, 1], until=full, backend=backend, **how)
    assert run.t == pytest.approx([0, 0.1, when_the_surface_is(0.6)], 1e-7)
    assert run.at(1)[-1] == pytest.approx(0.6, 1e-8)
    assert run.status == "stopped"


def test_an_event_that_never_comes():
    run = hps.solve(CHARGING, 0.05, 0.01, until=full)
    assert (run.t[-1], run.status) == (0.05, hps.solve(CHARGING, 0.05, 0.01).status)


def test_an_ensemble_ends_with_its_first_member():
    problem = hps.Problem(
        BALL,
        hps.Operator(1),
        initial=0,
        ensemble=3,
        boundary=hps.Flux(lambda current: current),
        scalars={"current": hps.Scalar([0.5, 1.5, 1], 0)},
    )
    run = hps.solve(problem, 1, until=full, rtol=1e-8)
    assert run.t[-1] == pytest.approx(when_the_surface_is(0.4), 1e-7)


def test_a_store_goes_on_to_the_next_event(tmp_path):
    how = {"output": tmp_path / "run.zarr", "resume": True, "rtol": 1e-8}
    hps.solve(CHARGING, 1, until=full, **how)
    run = hps.solve(CHARGING, 1, until=lambda state: state.at(1) - 0.9, **how)
    assert run.t == pytest.approx([0, when_the_surface_is(0.6), when_the_surface_is(0.9)], 1e-7)


def test_the_first_sign_of_a_quench_is_that_just_after_it():
    walls = {"x-": hps.Dirichlet(1), "x+": hps.Flux(0)}
    quench = hps.Problem(hps.Grid((0, 1), 2, 12), hps.Operator(1), initial=0, boundary=walls)
    run = hps.solve(quench, 5, until=lambda state: state.outflow("x-") + 0.1)
    assert run.t[-1] == pytest.approx(4 * np.log(20) / np.pi**2, 1e-5)
