"""`steady`, `eigenmodes` and `factorize(mean=)`."""

import numpy as np
import pytest
from scipy.optimize import brentq

import hpsgpu as hps
from tests.support.problems import SQUARE, gap

LINE, ZERO, CLOSED = hps.Grid((0, 1), 4, 16), hps.Dirichlet(0), hps.Flux(0)


def bratu(strength, term="implicit"):
    reaction = {term: lambda u: strength * np.exp(u)}
    return hps.Problem(LINE, hps.Operator(1), initial=0, boundary=ZERO, **reaction)


@pytest.mark.parametrize("term", ["implicit", "nonlinear"])
def test_bratu_before_its_fold(backend, solver, term):
    theta = brentq(lambda a: a - np.sqrt(2 * 3.4) * np.cosh(a / 4), 0, 4.7)
    solution = hps.steady(bratu(3.4, term), backend=backend, solver=solver)
    assert solution.u.shape == (1, *LINE.shape)
    assert solution.at(0.5)[0] == pytest.approx(2 * np.log(np.cosh(theta / 4)), abs=1e-9)


@pytest.mark.parametrize(
    "problem",
    [bratu(3.6), hps.Problem(LINE, hps.Operator(1), initial=0, boundary=CLOSED, source=1)],
)
def test_no_steady_state_is_said(problem):
    with pytest.raises(hps.ConvergenceError, match=r"No steady state.*leaf at x in.*fold"):
        hps.steady(problem)


def test_a_far_guess_is_damped():
    problem = hps.Problem(
        LINE, hps.Operator(1e-3), initial=30, boundary=CLOSED, implicit=lambda u: -np.arctan(u - 1)
    )
    assert gap(hps.steady(problem).u, 1) < 1e-9


def test_closed_walls_keep_the_mass_of_the_guess():
    operator = hps.Operator(lambda u: 1 + u**2)
    problem = hps.Problem(LINE, operator, initial=lambda x: 2 + np.cos(np.pi * x), boundary=CLOSED)
    assert gap(hps.steady(problem).u, 2) < 1e-8


def test_a_wall_that_hardly_leaks_still_decides():
    problem = hps.Problem(LINE, hps.Operator(1), initial=0, boundary=hps.Robin(1e-6, 1, 3e-6))
    assert gap(hps.steady(problem).u, 3) < 1e-4


def test_an_integral_and_an_ensemble():
    starts = np.array([np.full(LINE.shape, a) for a in (0.5, 3)])
    problem = hps.Problem(
        LINE, hps.Operator(1), initial=starts, ensemble=2, boundary=ZERO,
        nonlinear=lambda integral, u: 12 * (2 - integral(u)) + 0 * u,
    )  # fmt: skip
    assert gap(hps.steady(problem).u, 6 * LINE.axes[0] * (1 - LINE.axes[0])) < 1e-9


def test_factorize_points_to_steady():
    with pytest.raises(ValueError, match=r"takes u.*steady"):
        hps.factorize(LINE, hps.Operator(lambda u: 1 + u), ZERO)


@pytest.mark.parametrize("periodic", [False, True])
def test_a_mean_fixes_a_pure_neumann_problem(backend, solver, periodic):
    grid = hps.Grid(SQUARE, 3, 16, periodic=periodic)
    exact = np.prod(np.cos(2 * np.pi * np.array(grid.mesh())), axis=0)
    options = {"mean": 2, "backend": backend, "solver": solver}
    inverse = hps.factorize(grid, hps.Operator(3), None if periodic else CLOSED, **options)
    assert inverse.solver == solver
    assert gap(inverse.solve(-24 * np.pi**2 * exact), exact + 2) < 1e-10
    assert gap(inverse.solve(0), 2) < 1e-10
    with pytest.raises(ValueError, match="no solution"):
        inverse.solve(-24 * np.pi**2 * exact + 0.01)


def test_sources_may_balance_the_walls():
    u = hps.factorize(LINE, hps.Operator(1), hps.Flux(1), mean=0).solve(2)
    assert gap(u, (LINE.axes[0] - 0.5) ** 2 - 1 / 12) < 1e-11
    with pytest.raises(ValueError, match="Leave mean out"):
        hps.factorize(LINE, hps.Operator(1), ZERO, mean=0)


def test_the_modes_of_a_square_come_with_their_repeats(backend, solver):
    grid = hps.Grid(SQUARE, 3, 16)
    problem = hps.Problem(grid, hps.Operator(1), initial=0, boundary=ZERO)
    rates, modes = hps.eigenmodes(problem, backend=backend, solver=solver)
    assert rates / np.pi**2 == pytest.approx([-2, -5, -5, -8, -10, -10], rel=1e-10)
    assert gap(grid.integrate(modes[:, None] * modes), np.eye(6)) < 1e-9
    assert gap(modes[0], 2 * np.prod(np.sin(np.pi * np.array(grid.mesh())), axis=0)) < 1e-9


def test_a_cube_has_triples_and_a_rate_of_zero():
    problem = hps.Problem(
        hps.Grid([(0, np.pi)] * 3, 2, 12), hps.Operator(1), initial=0, boundary=CLOSED
    )
    assert gap(hps.eigenmodes(problem, 8)[0], [0, -1, -1, -1, -2, -2, -2, -3]) < 1e-9


@pytest.mark.parametrize("unit", [1, 1j])
def test_the_harmonic_oscillator(unit):
    operator = hps.Operator(unit, reaction=lambda x, y: -unit * (x**2 + y**2))
    problem = hps.Problem(hps.Grid([(-8, 8)] * 2, 6, 20), operator, initial=0, boundary=ZERO)
    assert hps.eigenmodes(problem)[0] / unit == pytest.approx([-2, -4, -4, -6, -6, -6], rel=1e-10)


def test_an_operator_that_is_not_symmetric_near_a_target():
    problem = hps.Problem(LINE, hps.Operator(1, 6), initial=0, boundary=ZERO)
    expected = -9 - (np.pi * np.array([3, 2, 4])) ** 2
    assert hps.eigenmodes(problem, 3, near=-100)[0] == pytest.approx(expected, rel=1e-10)


def test_travelling_modes_are_complex():
    problem = hps.Problem(
        hps.Grid((0, 2 * np.pi), 4, 16, periodic=True), hps.Operator(1, 2), initial=0
    )
    rates, modes = hps.eigenmodes(problem, 2, near=-1 + 1.9j)
    assert gap(rates, [-1 + 2j, 0]) < 1e-10
    assert gap(abs(modes), (2 * np.pi) ** -0.5) < 1e-9


def test_a_reaction_is_linearized_about_the_initial_state():
    problem = hps.Problem(
        LINE,
        hps.Operator(lambda u: u),
        capacity=2,
        initial=3,
        boundary=CLOSED,
        nonlinear=lambda u: -(u**3),
    )
    assert hps.eigenmodes(problem, 2)[0] == pytest.approx([-13.5, -13.5 - 1.5 * np.pi**2], rel=1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial": np.zeros((2, 61)), "ensemble": 2}, "cannot take an ensemble"),
        ({"nonlinear": lambda u, integral: integral(u)}, "cannot linearize integral"),
        ({"initial": 1j, "nonlinear": lambda u: abs(u) ** 2 * u}, "as two components"),
    ],
)
def test_what_cannot_be_linearized_is_refused_by_name(changes, message):
    with pytest.raises(ValueError, match=message):
        hps.eigenmodes(
            hps.Problem(LINE, hps.Operator(1), **{"initial": 0, "boundary": CLOSED} | changes)
        )
