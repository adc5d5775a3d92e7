"""Unknowns that depend on time alone, against series and the Laplace transform."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import erf

import hpsgpu as hps
from tests.support.layers import inverted
from tests.support.problems import SQUARE, coarse, gap, orders

LINE = hps.Grid((0, 1), 2, 14)


def bath(width=1e-3, diffusion=1e-10, level=1e20, **changes):
    """A sheet in twice its volume of liquid."""
    arguments = {
        "grid": hps.Grid((0, width), 2, 14),
        "operator": hps.Operator(diffusion),
        "initial": 0,
        "boundary": {"x-": hps.Flux(0), "x+": hps.Dirichlet(lambda c: c)},
        "scalars": {"c": hps.Scalar(level, lambda state: state.outflow("x+"), 2 * width)},
    }
    return hps.Problem(**arguments | changes)


def left_in_bath(time):
    """Crank, The Mathematics of Diffusion, equation 4.37."""
    ends = np.pi * np.arange(1, 40)
    q = np.array(
        [brentq(lambda q: np.tan(q) + 2 * q, e - np.pi / 2 + 1e-9, e, xtol=1e-14) for e in ends]
    )
    return 2 / 3 + (4 / (3 + 4 * q * q) * np.exp(-q * q * time)).sum()


@pytest.mark.parametrize("units", [(1e-3, 1e-10, 1e20), (1, 1, 1), (1e3, 1e-6, 1e-12)])
def test_a_sheet_in_a_stirred_bath(units):
    width, diffusion, level = units
    times = np.array([0.123, 0.3])
    at = times * width**2 / diffusion
    run = hps.solve(bath(*units), at[-1], t_eval=at, rtol=1e-9)
    assert gap(run.scalars["c"] / level, [left_in_bath(t) for t in times]) < 1e-9
    assert gap(run.total() / width + 2 * run.scalars["c"], 2 * level) < 1e-11 * level
    assert hps.steady(bath(*units)).scalars["c"] == pytest.approx(2 / 3 * level, 1e-9)


def test_equal_steps_take_one_factorization(backend):
    run = hps.solve(bath(), 3000, 100, backend=backend)
    assert run.scalars["c"][-1] == pytest.approx(1e20 * left_in_bath(0.3), 1e-6)
    assert run.stats["factorizations"] == 1


def test_a_complex_scalar_and_leaves_that_refine():
    run = hps.solve(bath(1, 1, 1j, grid=hps.Grid((0, 1), 1, 6)), 0.3, refine=1e-5)
    assert run.scalars["c"][-1] == pytest.approx(1j * left_in_bath(0.3), 1e-5)


def test_a_gas_volume_empties_through_a_membrane():
    width, diffusion, solubility, holds = 1e-4, 2e-10, 3e-5, 1e-5 / (8.314 * 293)

    def pressure(s):
        m = np.sqrt(s / diffusion)
        return 1e5 / (s + diffusion * solubility * m / np.tanh(m * width) / holds)

    problem = hps.Problem(
        hps.Grid((0, width), 2, 14),
        hps.Operator(diffusion),
        initial=0,
        boundary={"x-": hps.Dirichlet(lambda p: solubility * p), "x+": hps.Dirichlet(0)},
        scalars={"p": hps.Scalar(1e5, lambda state: state.outflow("x-"), holds)},
    )
    run = hps.solve(problem, 100, t_eval=[10, 100], rtol=1e-9)
    assert run.scalars["p"] == pytest.approx([inverted(pressure, t) for t in run.t], 1e-8)


def fed(t):
    return 0.5 + np.sin(2 * t) ** 4


def coverage_by_lines(speed, times, n=20):
    """Collocation on one polynomial, and SciPy's Radau method."""
    x = (1 - np.cos(np.pi * np.arange(n + 1) / n)) / 2
    basis = [np.polynomial.Chebyshev.basis(k, (0, 1)) for k in range(n + 1)]
    d = np.linalg.solve([b(x) for b in basis], [b.deriv()(x) for b in basis]).T

    def slopes(t, y):
        u, cover = np.r_[fed(t), y[:-1], 0], y[-1]
        u[-1] = (cover - d[-1] @ u / speed) / (d[-1, -1] / speed + 1 - cover)
        return np.r_[(d @ (d @ u))[1:-1], -d[-1] @ u]

    start = np.r_[np.full(n - 1, 0.5), 1 / 3]
    return solve_ivp(slopes, (0, 1), start, "Radau", times, rtol=1e-11, atol=1e-12).y[-1]


@pytest.mark.parametrize(("speed", "by"), [(1e4, "law"), (1e7, "law"), (1e12, "outflow")])
def test_a_stiff_coverage_keeps_the_order(speed, by):
    def sticks(u, cover):
        return speed * (u * (1 - cover) - cover)

    rates = {
        "law": lambda state, cover: sticks(state.mean("x+"), cover),
        "outflow": lambda state: state.outflow("x+"),
    }
    problem = hps.Problem(
        LINE,
        hps.Operator(1),
        initial=0.5,
        boundary={"x-": hps.Dirichlet(fed), "x+": hps.Flux(lambda u, cover: -sticks(u, cover))},
        scalars={"cover": hps.Scalar(1 / 3, rates[by])},
    )
    times = np.linspace(0, 1, 6)
    exact = coverage_by_lines(speed, times)
    runs = [hps.solve(problem, 1, 1 / n, t_eval=times) for n in (10, 20, 40)]
    errors = [gap(run.scalars["cover"], exact) for run in runs]
    assert orders(errors).min() > 3.5
    assert gap(hps.solve(problem, 1, t_eval=times).scalars["cover"], exact) < 1e-6


def test_a_stiff_rate_that_is_not_linear():
    rate = hps.Scalar(1, lambda t, s: 1e9 * (np.exp(1 + t) - np.exp(s)))
    problem = hps.Problem(
        LINE, hps.Operator(1), initial=0, boundary=hps.Flux(0), scalars={"s": rate}
    )
    assert hps.solve(problem, 1, 0.1).scalars["s"][-1] == pytest.approx(2, 1e-8)


def test_a_heater_under_integral_control():
    def power(s):
        m = np.sqrt(s)
        response = (1 - 1 / (np.cosh(m) + m * np.sinh(m))) / s
        return 0.2 / s / (s + 0.2 * response)

    problem = hps.Problem(
        LINE,
        hps.Operator(1),
        initial=0,
        source=lambda q: q,
        boundary={"x-": hps.Flux(0), "x+": hps.Robin(1, 1, 0)},
        scalars={"q": hps.Scalar(0, lambda state: 0.2 * (1 - state.at(0)))},
    )
    assert hps.solve(problem, 3, rtol=1e-9).scalars["q"][-1] == pytest.approx(
        inverted(power, 3), 1e-8
    )
    assert hps.steady(problem).scalars["q"] == pytest.approx(2 / 3, 1e-9)


def test_a_wall_at_an_unknown_value_with_a_given_flow(backend):
    problem = hps.Problem(
        hps.Grid(SQUARE, 1, 10),
        hps.Operator(lambda u: 1 + u / 300),
        initial=300,
        boundary={"x-": hps.Dirichlet(lambda w: w), "x+": hps.Dirichlet(300), "*": hps.Flux(0)},
        scalars={"w": hps.Scalar(0, lambda state: state.outflow("x-") + 50, capacity=0)},
    )
    kirchhoff = 300 * (np.sqrt(1 + 500 / 150) - 1)
    run = hps.solve(problem, 10, 0.5, t_eval=[0.7, 10], backend=backend)
    assert gap(run.outflow("x-"), -50) < 1e-5
    assert run.scalars["w"][-1] == pytest.approx(kirchhoff, 1e-9)
    assert hps.steady(problem, backend=backend).scalars["w"] == pytest.approx(kirchhoff, 1e-9)


def test_stefans_front_on_a_grid_that_stretches():
    root = brentq(lambda a: a * np.exp(a * a) * erf(a) - 1 / np.sqrt(np.pi), 0.1, 2, xtol=1e-15)
    problem = hps.Problem(
        LINE,
        hps.Operator(lambda s: 1 / s**2, velocity=lambda x, s, speed: -x * speed / s),
        initial=lambda x: 1 - erf(root * x) / erf(root),
        boundary={"x-": hps.Dirichlet(1), "x+": hps.Dirichlet(0)},
        scalars={
            "s": hps.Scalar(2 * root, lambda speed: speed),
            "speed": hps.Scalar(1, lambda s, speed, state: s * state.outflow("x+") - speed, 0),
        },
    )
    run = hps.solve(problem, (1, 9), t_eval=[1, 2, 9], rtol=1e-9)
    assert gap(run.scalars["s"], 2 * root * np.sqrt(run.t)) < 1e-8
    assert gap(run.scalars["speed"], root / np.sqrt(run.t)) < 1e-8


@coarse
@pytest.mark.parametrize("dt", [None, 100])
def test_a_bath_melts_ice_and_keeps_the_energy(dt):
    def enthalpy(u):
        return 4.2e6 * u + 3.34e8 * np.clip(u / 0.01 + 0.5, 0, 1)

    problem = hps.Problem(
        hps.Grid((0, 0.01), 2, 6),
        hps.Operator(0.6),
        stored=enthalpy,
        initial=-5,
        boundary={"x-": hps.Dirichlet(lambda b: b), "x+": hps.Flux(0)},
        scalars={"b": hps.Scalar(40, lambda state: state.outflow("x-"), 2e5)},
    )
    run = hps.solve(problem, 1e3, dt)
    energy = problem.grid.integrate(enthalpy(run.u), conserved=True) + 2e5 * run.scalars["b"]
    assert run.scalars["b"][-1] < 22
    assert energy[-1] == pytest.approx(energy[0], 1e-8)


def test_steady_from_where_the_diffusion_vanishes():
    problem = bath(1, 1, 1, grid=hps.Grid((0, 1), 2, 6), operator=hps.Operator(lambda u: u * u))
    assert hps.steady(problem).scalars["c"] == pytest.approx(2 / 3, 1e-6)


def closed(scalars, **more):
    plain = {"initial": 1, "boundary": hps.Flux(0), "scalars": scalars}
    return hps.Problem(hps.Grid((0, 1), 1, 6), hps.Operator(1), **plain | more)


@pytest.mark.parametrize("size", [1e-20, 15, 1e20])
def test_constraints_whose_guesses_are_zero(size):
    scalars = {
        "wanted": hps.Scalar(0, lambda wanted: size - wanted, 0),
        "current": hps.Scalar(0, lambda wanted, current: min(wanted, size / 2) - current, 0),
        "charge": hps.Scalar(0, lambda current: current),
    }
    assert hps.solve(closed(scalars), 2, 1).scalars["charge"][-1] == pytest.approx(size, 1e-9, 0)


def test_a_rate_sees_one_member_at_a_time():
    hottest = hps.Scalar(0, lambda state, k: max(state.at([0, 1])) if k > 1 else -1)
    problem = closed({"k": hps.Scalar([1, 3], 0), "sum": hottest}, ensemble=2, source=lambda k: k)
    assert hps.solve(problem, 1, 0.5).scalars["sum"][-1] == pytest.approx([-1, 2.5], 1e-9)


def test_a_steppers_scalars_can_be_set(backend):
    scalars = {
        "power": hps.Scalar(1, 0),
        "twice": hps.Scalar(0, lambda power, twice: 2 * power - twice, 0),
    }
    stepper = hps.Stepper(closed(scalars, source=lambda twice: twice), 0.25, backend=backend)
    stepper.step(4)
    stepper.scalars = {"power": 5}
    assert stepper.scalars["twice"] == pytest.approx(10)
    stepper.step(4)
    assert gap(stepper.u, 13) < 1e-9
    with pytest.raises(ValueError, match="'power', 'twice'"):
        stepper.scalars = {"heat": 1}
