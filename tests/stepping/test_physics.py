"""Everyday problems against their exact solutions."""

import numpy as np
import pytest
from scipy.optimize import brentq

import hpsgpu as hps
from tests.support.problems import SQUARE, coarse, error, gap, orders, wave, wave_problem

pytestmark = pytest.mark.usefixtures("each_solver")
ZERO = hps.Dirichlet(0)


def test_robin_walls_heat_a_square_symmetrically(backend):
    boundary = hps.Robin(2, 1, lambda t: 1 - np.exp(-t))
    problem = hps.Problem(hps.Grid(SQUARE, 3, 14), hps.Operator(1), initial=0, boundary=boundary)
    solution = hps.solve(problem, 1, 0.02, backend=backend)
    u = solution.u[-1]
    assert max(gap(u, u.T), gap(u, u[::-1])) < 1e-10

    def condition(k):
        return k * np.sin(k / 2) - 2 * np.cos(k / 2)

    # 1 is a sum of the modes cos(k (x - 1/2)), each of which lags the walls in its own way.
    k = np.array([brentq(condition, 2 * n * np.pi, (2 * n + 1) * np.pi) for n in range(300)])
    weights = 4 * np.sin(k / 2) / (k + np.sin(k))
    rates = k[:, None] ** 2 + k**2
    lag = weights @ ((np.exp(-1) - np.exp(-rates)) / (rates - 1)) @ weights
    assert solution.at(0.5, 0.5)[-1] == pytest.approx((1 - np.exp(-1) - lag) / 2, abs=1e-8)


def test_a_layered_wall_settles_to_its_kinked_profile(backend):
    grid = hps.Grid((0, 1), 4, 10)
    operator = hps.Operator(lambda x: np.where(x < 0.5, 1, 100))
    boundary = {"x-": ZERO, "x+": hps.Dirichlet(1)}
    problem = hps.Problem(grid, operator, initial=lambda x: x, boundary=boundary)
    x = grid.axes[0]
    u = hps.solve(problem, 2, 0.05, backend=backend).u[-1]
    assert gap(u, np.where(x < 0.5, 100 * x, 49.5 + x) / 50.5) < 1e-10


def test_insulated_walls_keep_the_heat(backend):
    grid = hps.Grid(SQUARE, 4, 16)
    problem = hps.Problem(
        grid,
        hps.Operator(lambda x: 1 + x),
        initial=lambda x, y: 1 + np.cos(np.pi * x) * np.cos(2 * np.pi * y) + np.cos(2 * np.pi * x),
        boundary=hps.Flux(0),
    )
    solution = hps.solve(problem, 0.2, 0.005, t_eval=np.linspace(0, 0.2, 5), backend=backend)
    assert gap(grid.integrate(solution.u), 1) < 1e-9


@pytest.mark.parametrize("formulation", ["corrected", "slope"])
def test_microns_and_femtoseconds_give_the_digits_of_unit_scales(backend, formulation):
    def run(length, time):
        problem = hps.Problem(
            hps.Grid([(0, length)] * 2, 3, 14),
            hps.Operator(length**2 / time),
            initial=lambda x, y: np.sin(np.pi * x / length) * np.cos(y / length),
            boundary={
                "x": hps.Dirichlet(lambda t: (t / time) ** 3),
                "y-": hps.Neumann(0),
                "y+": hps.Robin(np.tan(1), length, 0),
            },
            source=lambda t: t / time**2,
        )
        options = {"backend": backend, "formulation": formulation}
        return hps.solve(problem, 0.1 * time, 0.02 * time, t_eval=[0.07 * time], **options).u

    assert gap(run(1e-5, 1e-12), run(1, 1)) < 1e-10


@coarse
def test_a_hot_plate_between_cooler_walls_follows_its_series(backend):
    grid = hps.Grid(SQUARE, 6, 14)
    problem = hps.Problem(grid, hps.Operator(1), initial=1500, boundary=hps.Dirichlet(700))
    solution = hps.solve(problem, 0.05, 1e-3, backend=backend)
    k, x = np.pi * np.arange(1, 60, 2), np.linspace(0.1, 0.9, 9)
    profile = np.sin(x[:, None] * k) @ (4 / k * np.exp(-0.05 * k**2))
    assert gap(solution.at(x[:, None], x)[-1], 700 + 800 * np.outer(profile, profile)) < 1e-4
    assert (solution.u[0] == 1500).all()


@coarse
def test_one_hot_wall_and_three_cold_ones_follow_their_series(backend):
    boundary = {"y+": hps.Dirichlet(1), "*": ZERO}
    problem = hps.Problem(hps.Grid(SQUARE, 6, 14), hps.Operator(1), initial=0, boundary=boundary)
    solution = hps.solve(problem, 0.1, 2e-3, backend=backend)
    x, y = np.meshgrid(*[np.linspace(0.2, 0.8, 7)] * 2)
    exact, n = 0, np.arange(1, 30)
    for k in np.pi * np.arange(1, 60, 2):
        rates = k**2 + (np.pi * n) ** 2
        weights = 2 * np.pi * n * (-1) ** n / rates * np.exp(-0.1 * rates)
        transient = np.sin(np.pi * y[..., None] * n) @ weights
        exact += 4 / k * np.sin(k * x) * (np.sinh(k * y) / np.sinh(k) + transient)
    assert gap(solution.at(x, y)[-1], exact) < 1e-6


def heater(switched):
    return hps.Problem(
        hps.Grid((0, np.pi), 2, 14),
        hps.Operator(1),
        initial=lambda x: np.sin(x),
        boundary=ZERO,
        source=lambda t, x: 5 * np.sin(x) * switched(t),
    )


def heated(t, x, start=0.3):
    return np.sin(x) * (np.exp(-t) + 5 * (1 - np.exp(-max(t - start, 0))))


@pytest.mark.parametrize("formulation", ["corrected", "slope"])
@pytest.mark.parametrize("switched", [lambda t: t > 0.3, lambda t: t >= 0.3])
def test_a_declared_switch_keeps_full_order(backend, switched, formulation):
    options = {"discontinuities": [0.3], "backend": backend, "formulation": formulation}
    errors = [error(hps.solve(heater(switched), 1, dt, **options), heated) for dt in (0.1, 0.05)]
    assert orders(errors)[0] > 3.8


@pytest.mark.parametrize("start", [0.3, 0.5, 0.7137])
@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-8])
def test_adaptive_steps_find_an_undeclared_switch(start, rtol):
    solution = hps.solve(heater(lambda t: t > start), 1, rtol=rtol, atol=0)
    assert error(solution, lambda t, x: heated(t, x, start)) < 10 * rtol * solution.u[-1].max()


def test_a_wall_that_jumps_at_a_declared_time_starts_the_problem_anew(backend):
    def problem(value):
        boundary = hps.Dirichlet(value)
        return hps.Problem(hps.Grid((0, 1), 4, 12), hps.Operator(1), initial=0, boundary=boundary)

    late = hps.solve(problem(lambda t: t > 0.3), 0.5, 0.01, discontinuities=0.3, backend=backend)
    assert gap(late.u[-1], hps.solve(problem(1), 0.2, 0.01).u[-1]) < 1e-12


@pytest.mark.long
def test_periodic_convection_in_3d(backend):
    def exact(t, x, y, z):
        return np.exp(-0.3 * t) * np.sin(x + y - 1.5 * t) * np.cos(z)

    grid = hps.Grid([(0, 2 * np.pi)] * 2 + [(0, np.pi)], (4, 3, 2), 11, (True, True, False))
    problem = hps.Problem(
        grid,
        hps.Operator(0.1),
        initial=lambda x, y, z: exact(0, x, y, z),
        boundary=hps.Flux(0),
        nonlinear=lambda ux, uy, uz, z: -ux - uy / 2 + 0 * uz,
    )
    solution = hps.solve(problem, 0.3, backend=backend, rtol=1e-5)
    assert error(solution, exact) < 1e-6
    assert gap(solution.u[:, 0], solution.u[:, -1]) == 0


@pytest.mark.parametrize("formulation", ["corrected", "slope"])
def test_robin_with_beta_zero_is_dirichlet(backend, formulation):
    grid, robin = hps.Grid(SQUARE, 2, 14), hps.Robin(2, 0, lambda t, x, y: 2 * wave(t, x, y))
    options = {"backend": backend, "formulation": formulation}
    assert error(hps.solve(wave_problem(grid, robin), 0.2, 0.01, **options), wave) < 1e-8
