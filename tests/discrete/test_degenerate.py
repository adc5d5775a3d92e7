"""Walls on which the diffusion vanishes."""

import numpy as np
import pytest
from scipy import integrate

import hpsgpu as hps
from hpsgpu import Dirichlet, Flux, Grid, Operator, Problem, Regular
from tests.support.problems import SQUARE, coarse, gap

ZERO, CLOSED = Dirichlet(0), Flux(0)


@coarse
def test_a_bump_decays_beside_a_regular_side_with_a_mixed_term():
    operator = Operator.from_coefficients(
        uxx=lambda y: y / 2, uxy=lambda y: -0.33 * y, uyy=lambda y: 0.165 * y, uy=0.06
    )
    bump = Problem(
        Grid([(0, 0.06), (0, 0.007)], 1, 11),
        operator,
        initial=lambda x, y: np.sin(np.pi * x / 0.06) * (1 - y / 0.007),
        boundary={"y-": hps.Regular(), "*": ZERO},
    )
    assert gap(hps.solve(bump, 1, 0.002).u[-1], 0) < 1e-4


def heston_put(spot, variance, years, rate, kappa, theta, sigma, rho, strike=100):
    """By Lewis's integral over the characteristic function of the log price."""

    def integrand(w):
        k = w - 0.5j
        drift = kappa - 1j * rho * sigma * k
        d = np.sqrt(drift**2 + sigma**2 * (k * k + 1j * k))
        g, decay = (drift - d) / (drift + d), np.exp(-d * years)
        mean = kappa * theta * ((drift - d) * years - 2 * np.log((1 - g * decay) / (1 - g)))
        exponent = (mean + variance * (drift - d) * (1 - decay) / (1 - g * decay)) / sigma**2
        phase = 1j * w * (np.log(spot / strike) + rate * years)
        return np.exp(exponent + phase).real / (w * w + 0.25)

    integral = integrate.quad(integrand, 0, 2000, limit=2000, epsabs=1e-11)[0]
    discount = np.exp(-rate * years)
    return strike * discount - np.sqrt(spot * strike * discount) / np.pi * integral


@coarse
@pytest.mark.parametrize(
    ("kappa", "theta", "sigma", "rho"), [(1.5, 0.04, 0.575, -0.57), (0.5, 0.04, 1, -0.9)]
)
def test_a_put_under_hestons_model_without_fellers_condition(kappa, theta, sigma, rho):
    assert 2 * kappa * theta < 0.4 * sigma**2
    rate = 0.025
    prices = [0, 40, 70, 85, 93, 97, 99, 100, 101, 103, 107, 115, 135, 200, 400, 1200]
    variances = [0, 0.002, 0.008, 0.03, 0.1, 0.3, 1, 3, 8]
    operator = Operator.from_coefficients(
        uxx=lambda x, y: x * x * y / 2,
        uxy=lambda x, y: rho * sigma * x * y,
        uyy=lambda y: sigma**2 * y / 2,
        ux=lambda x: rate * x,
        uy=lambda y: kappa * (theta - y),
        u=-rate,
    )
    put = Problem(
        Grid.from_breaks([prices, variances], 12),
        operator,
        initial=lambda x: np.maximum(100 - x, 0),
        boundary={"x-": hps.Regular(), "y-": hps.Regular(), "x+": ZERO, "y+": CLOSED},
    )
    solution = hps.solve(put, 1, 0.02)
    for spot in (90, 100, 110):
        expected = heston_put(spot, 0.04, 1, rate, kappa, theta, sigma, rho)
        assert solution.at(spot, 0.04)[-1] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("p", [11, 12])
@pytest.mark.parametrize("diffusion", [lambda x: x * (1 - x), lambda x, t: x * (1 - x)])
def test_flux_closes_a_wall_from_which_a_drift_leads_away(diffusion, p):
    """Wright and Fisher's model with mutation settles to a beta distribution."""
    operator = Operator(diffusion, drift=[lambda x: 2 * (1 - 2 * x)])
    stated = {"grid": Grid((0, 1), 4, p), "operator": operator}
    stated["initial"] = lambda x: 6 * x * (1 - x)
    solution = hps.solve(Problem(**stated, boundary=CLOSED), 5, 0.05)
    (x,) = stated["grid"].axes
    assert gap(solution.u[-1], 30 * (x * (1 - x)) ** 2) < 1e-9
    assert gap(solution.total(), 1) < 1e-12
    with pytest.warns(RuntimeWarning, match="drift carries u in.*Flux"):
        hps.Stepper(Problem(**stated, boundary=Regular()), 0.05)


@coarse
def test_a_weak_drift_is_enough_for_flux():
    operator = Operator(lambda x: x * (1 - x), drift=[lambda x: 0.01 * (1 - x) - 2 * x])
    problem = Problem(Grid((0, 1), 2, 13), operator, initial=1, boundary=CLOSED)
    assert gap(hps.solve(problem, 10, 0.5).total(), 1) < 1e-11


@pytest.mark.parametrize("backend", ["cpu", "cuda"])
@pytest.mark.parametrize("diffusion", [lambda x: 1 - x * x, lambda x, t: 1 - x * x])
def test_a_closed_wall_without_diffusion_is_regular(backend, diffusion):
    legendre = Problem(
        Grid((-1, 1), 2, 9), Operator(diffusion), initial=lambda x: x, boundary=CLOSED
    )
    solution = hps.solve(legendre, 0.5, 0.005, backend=backend)
    assert gap(solution.u[-1], np.exp(-1) * legendre.grid.axes[0]) < 1e-10


def test_a_drift_may_start_at_zero():
    operator = Operator(lambda x: x * (1 - x), drift=[lambda x, t: np.tanh(5 * t) * (1 - 3 * x)])
    problem = Problem(Grid((0, 1), 4, 11), operator, initial=1, boundary=CLOSED)
    with pytest.warns(RuntimeWarning, match="unless the drift points into the domain"):
        solution = hps.solve(problem, 10, 0.1)
    (x,) = problem.grid.axes
    assert gap(solution.u[-1], 12 * x * (1 - x) ** 2) < 1e-9


def test_a_slow_inflow_is_seen_in_a_wide_leaf():
    asian = Operator.from_coefficients(uxx=lambda x: x * x / 8, ux=lambda x: -1 - 0.05 * x)
    problem = Problem(
        Grid((0, 1000), 2, 13), asian, initial=0, boundary={"x-": Regular(), "*": ZERO}
    )
    with pytest.warns(RuntimeWarning, match="flow comes in"):
        hps.Stepper(problem, 1)


def test_regular_is_not_offered_as_a_closed_wall_that_a_drift_runs_into():
    problem = Problem(
        Grid((0, 1), 2, 9), Operator(lambda x: x, drift=[-0.5]), initial=1, boundary=CLOSED
    )
    with pytest.raises(ValueError, match=r"would let the drift carry u out.*small constant"):
        hps.Stepper(problem, 1)


INFLOW = {
    "velocity": lambda v: Operator(lambda x: 1e-9 * x, [1e-9 * v]),
    "coefficients": lambda v: Operator.from_coefficients(uxx=lambda x: x, ux=1 - v),
}


@pytest.mark.parametrize("name", INFLOW)
def test_a_flow_that_outruns_the_diffusion_needs_values(name):
    def start(speed, wall):
        walls = {"x-": wall, "x+": ZERO}
        hps.Stepper(Problem(Grid((0, 1), 4, 9), INFLOW[name](speed), initial=0, boundary=walls), 1)

    for speed in (-3, 0.5, 1):
        start(speed, Regular())
    with pytest.warns(RuntimeWarning, match="flow comes in.*Dirichlet"):
        start(1.5, Regular())
    with pytest.raises(ValueError, match=r"vanishes.*Dirichlet"):
        start(1.5, CLOSED)


@pytest.mark.parametrize("diffusion", [lambda x: x, lambda x, t: x, lambda x, u: x * (1 + u)])
@pytest.mark.parametrize("backend", ["cpu", "cuda"])
def test_no_flux_passes_where_the_diffusion_vanishes(backend, diffusion):
    walls = {"x-": Flux(1), "*": ZERO}
    problem = Problem(Grid(SQUARE, 2, 8), Operator(diffusion), initial=1, boundary=walls)
    with pytest.raises(ValueError, match=r"vanishes.*Regular"):
        hps.Stepper(problem, 0.01, backend=backend)
