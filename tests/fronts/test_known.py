"""Fronts against similarity solutions and finite volumes."""

import numpy as np
import pytest
from scipy.optimize import brentq

from hpsgpu import Dirichlet, Flux, Grid, Neumann, Operator, Problem, ResolutionWarning, solve
from tests.support.front_sweep import outcome
from tests.support.fronts import CLOSED, SOILS, Melting, barenblatt
from tests.support.problems import coarse, gap

pytestmark = coarse
ICE = Melting()


def test_ice_melts_as_neumann_says():
    slab = Grid.from_breaks([*np.linspace(0, 0.025, 9), 0.05, 0.1, 0.2], 12)
    with pytest.warns(ResolutionWarning, match="A front is under-resolved.*pass refine="):
        solution = solve(ICE.problem(slab), 3600)
    assert abs(solution.at(0.02)[-1] + 0.9127) < 0.01
    assert 0 < solution.stats["monotone"] < 0.5


@pytest.mark.parametrize("ice", [ICE, Melting(253.15, 278.15, 273.15)], ids=["melts", "freezes"])
def test_a_front_that_crosses_many_cells_in_a_step_takes_few_iterations(ice):
    """It crosses 170 cells in all."""
    slab, x = Grid.from_breaks([*np.linspace(0, 0.016, 33), 0.03, 0.06, 0.125], 8), np.r_[:0.1:1e-4]
    solution = solve(ice.problem(slab), 3600, 3600 / 16)
    assert np.sqrt(np.mean((solution.at(x)[-1] - ice.exact(x, 3600)) ** 2)) < 0.01
    assert solution.stats["iterations"] < 150


def test_a_root_sees_no_negative_value():
    bar, root = Grid((-0.5, 0.5), 8, 16), Operator(lambda u: np.sqrt(u))
    solution = solve(Problem(bar, root, initial=1e-3, boundary=Dirichlet(1)), 0.1)
    assert solution.at(0)[-1] == pytest.approx(0.36081, rel=1e-3)  # by differences, 1,000 cells


def test_a_dry_medium_stays_dry_ahead_of_the_front():
    walls = {"x-": Dirichlet(1), "x+": CLOSED}
    wet = Problem(Grid((0, 0.5), 4, 12), Operator(lambda u: u**3), initial=0, boundary=walls)
    solution = solve(wet, 0.05)
    assert gap(solution.at([0.1, 0.26, 0.4])[-1], [0.8040585, 0, 0]) < 5e-4  # by similarity
    assert solution.at(np.linspace(0, 0.5, 999)).min() > -1e-12


@pytest.mark.parametrize("is_at_rest", [False, True], ids=["by its kinetics", "as an isotherm"])
@pytest.mark.long
def test_a_deep_trap_fills_with_the_root_of_time(is_at_rest):
    grid, diffusion, sites = Grid((0, 1e-3), 8, 16), 1.865e-8, 6.338e25
    walls = {"x-": Dirichlet(5e21), "x+": Dirichlet(0)}

    def held(u):
        return u + sites * u / (u + 2.5 / 2.57e-18)

    def rates(u):
        rate = 2.57e-18 * u[0] * (sites - u[1]) - 2.5 * u[1]
        return [-rate, rate]

    if is_at_rest:
        metal = Problem(grid, Operator(diffusion), stored=held, initial=0, boundary=walls)
        inventory = grid.integrate(held(solve(metal, 1e5).u[-1]), conserved=True)
    else:
        pair = {"components": 2, "implicit": rates, "boundary": [walls, None]}
        metal = Problem(grid, [Operator(diffusion), None], initial=0, **pair)
        inventory = solve(metal, 1e5).total()[-1].sum()
    assert inventory == pytest.approx((2 * diffusion * 5e21 * 1e5 * sites) ** 0.5, rel=0.02)


@pytest.mark.parametrize("name", ["sand", "loam", "clay"])
@pytest.mark.long
def test_ponded_soil_takes_up_what_finite_volumes_say(name):
    soil, grid = SOILS[name], Grid((0, 1), 16, 10)
    start, end = -3 / soil.alpha, 0.1 * soil.room / soil.saturated / (5 if name == "clay" else 1)
    u = solve(soil.problem(grid, start, pond=0.02), end).u[-1]
    found = grid.integrate(soil.water(u + grid.axes[0]), conserved=True) - soil.water(start)
    x, head = soil.by_finite_volumes(1, start, end, 300, pond=0.02)
    assert found == pytest.approx(np.trapezoid(soil.water(head + x), x) - soil.water(start), 0.03)


@pytest.mark.parametrize(
    "slab", [ICE, Melting(253.15, 278.15, 273.15, capacity=2e6, k=2)], ids=["melting", "freezing"]
)
@pytest.mark.long
def test_refine_finds_neumanns_front(slab):
    solution = solve(slab.problem(Grid((0, 0.5), 8, 12)), 3600, refine=1e-4)
    position = brentq(lambda x: solution.at(x)[-1] - slab.at, 0, 0.1)
    assert position == pytest.approx(slab.position(3600), rel=1e-3)
    assert len(solution.u[-1]) < 80  # leaves; a uniform grid would need thousands


@pytest.mark.parametrize("ndim", [1, 2])
@pytest.mark.long
def test_refine_follows_barenblatts_drop(ndim):
    start = (lambda x: barenblatt(1, x)) if ndim == 1 else (lambda x, y: barenblatt(1, x, y))
    drop = Problem(
        Grid([(0, 4)] * ndim, 4, 6), Operator(lambda u: u), initial=start, boundary=CLOSED
    )
    solution, places = solve(drop, (1, 2), refine=1e-4), np.ix_(*[np.linspace(0, 4, 201)] * ndim)
    found, exact = solution.at(*places)[-1], barenblatt(2, *places)
    assert abs(found - exact).mean() < 1e-3 * exact.mean()
    assert abs(found - exact).max() < 5 * solution.stats["error"] * exact.max()
    assert min(found.min(), solution.u.min()) > -1e-9
    assert np.ptp(solution.total()) < 1e-7  # the snapshots have been moved to one mesh


def test_a_corner_freezes_as_in_finite_volumes():
    water, grid = Melting(-20, 5), Grid([(0, 0.04)] * 2, 8, 8)
    walls = {"x-": Dirichlet(-20), "y-": Dirichlet(-20), "*": CLOSED}
    solution = solve(water.problem(grid, boundary=walls), 3600)
    x, y = np.meshgrid(*[np.linspace(0, 0.025, 60)] * 2)
    errors = abs(solution.at(x, y)[-1] - water.corner(0.04, 3600, 64, x, y)) / 20
    assert errors.mean() < 4e-3
    assert errors.max() < 3 * solution.stats["error"] < 0.1


@pytest.mark.parametrize("dt", [None, 3600, 300])
def test_the_energy_of_a_corner_balances(dt):
    water, grid = Melting(-20, 5), Grid([(0, 0.04)] * 2, 5, 8)
    walls = {"x-": Flux(lambda y: -1e5 * y), "y-": Flux(-1e3), "*": CLOSED}
    u = solve(water.problem(grid, boundary=walls), 3600, dt).u
    before, after = grid.integrate(water.enthalpy(u), conserved=True)
    assert u[-1].min() < -10
    assert before - after == pytest.approx(3600 * (1e5 * 0.04**2 / 2 + 1e3 * 0.04), rel=1e-8)


@pytest.mark.parametrize("first", range(0, 24, 8))
@pytest.mark.long
def test_a_sweep_finishes_within_ten_times_its_estimates(first):
    """`python -m bench.fronts` runs many more."""
    for found in map(outcome, range(first, first + 4)):
        assert found.error < 10 * found.estimate, found.name


def channel(**given):
    walls = {"x-": Dirichlet(60), "x+": Neumann(0)}
    return Problem(
        Grid((0, 1), 16, 10), Operator(1e-6, drift=1), initial=10, boundary=walls, **given
    )


@pytest.mark.parametrize("dt", [None, 0.01])
def test_a_step_down_a_channel_warns_of_a_remedy_that_works(dt):
    with pytest.warns(ResolutionWarning, match=r"stored=lambda u: capacity \* u"):
        solve(channel(), 0.5, dt)
    solution, x = solve(channel(stored=lambda u: u), 0.5, dt), np.linspace(0, 1, 1001)
    u = solution.at(x)[-1]
    assert 10 - 0.1 < u.min() < u.max() < 60 + 0.1
    assert x[(u > 35).argmin()] == pytest.approx(0.5, abs=0.01)


def test_a_rarefaction_ends_in_buckley_and_leveretts_shock():
    oil = Operator(1e-5, drift=lambda u: u / (u * u + (1 - u) ** 2))
    walls, x = {"x-": Dirichlet(1), "x+": Neumann(0)}, np.linspace(0, 1, 1001)
    core = Problem(Grid((0, 1), 32, 8), oil, stored=lambda u: u, initial=0, boundary=walls)
    u = solve(core, 0.5).at(x)[-1]
    assert x[(u > 0.35).argmin()] == pytest.approx((1 + 2**0.5) / 4, abs=0.02)
