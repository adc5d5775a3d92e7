"""Runs that settle at a kink of `stored`, or where it is flat."""

import numpy as np
import pytest

from hpsgpu import (
    Dirichlet,
    DivergenceError,
    Flux,
    Grid,
    Neumann,
    Operator,
    Problem,
    ResolutionWarning,
    solve,
    steady,
)
from tests.support.fronts import CLOSED, SOILS, Melting
from tests.support.problems import coarse, gap

pytestmark = coarse
SLAB, COLUMN, LOAM = Grid((0, 0.1), 8, 8), Grid((0, 1), 12, 8), SOILS["loam"]


def column(initial, top, bottom, soil=LOAM):
    given = {"initial": initial, "boundary": {"x-": top, "x+": bottom}}
    operator = Operator(lambda x, u: soil.k(u + x))
    return Problem(COLUMN, operator, stored=lambda x, u: soil.water(u + x), **given)


def water(solution, soil=LOAM):
    return COLUMN.integrate(soil.water(solution.u + COLUMN.axes[0]), conserved=True)


@pytest.mark.parametrize("at", [273.15, 933])
def test_ice_that_has_warmed_to_its_melting_point_melts_on_in_kelvin(at):
    here, there = (solve(Melting(a + 20, a - 5, a, 1e-4).problem(SLAB), 2e5) for a in (0, at))
    assert gap(here.u[-1], there.u[-1] - at) < 0.01
    assert there.stats["iterations"] < 2 * here.stats["iterations"]


@pytest.mark.parametrize("dt", [None, 100])
@pytest.mark.parametrize("width", [1e-2, 1e-4])
def test_water_at_its_freezing_point_freezes(width, dt, backend):
    slab = Melting(253.15, 273.15 + width / 2, 273.15, width)
    solution = solve(slab.problem(SLAB), 3600, dt, backend=backend)
    right = Melting(-20, width / 2 + 1e-9, 0, width).exact(0.005, 3600)
    assert solution.at(0.005)[-1] - 273.15 == pytest.approx(right, abs=0.1)


def test_a_fixed_step_that_leaps_over_a_smooth_latent_heat_says_so():
    def heated(leaves):
        given = {"initial": -10, "boundary": {"x-": Flux(2e3), "x+": CLOSED}}
        grid = Grid((0, 0.1), leaves, 12)
        return Problem(grid, Operator(2), stored=lambda u: 2e6 * u + 1e8 * np.tanh(u / 2), **given)

    with pytest.warns(ResolutionWarning, match="Reduce dt"):
        hasty = solve(heated(16), 3600, 1200)
    right = solve(heated(16), 3600, 60).u[-1]
    assert 1e-3 < gap(hasty.u[-1], right) / right.max() < 3 * hasty.stats["error"]


def test_a_flow_carries_latent_heat():
    slab, speed, grid = Melting(293.15, 273.05, 273.15, 0.1), 1e-5, Grid((0, 0.1), 16, 8)
    operator = Operator(0.01, drift=[lambda u: speed * slab.enthalpy(u) / u])
    walls = {"x-": Flux(speed * slab.enthalpy(slab.wall)), "x+": Neumann(0)}
    problem = Problem(grid, operator, stored=slab.enthalpy, initial=slab.far, boundary=walls)
    molten = (solve(problem, 3600).u[-1] - slab.at) / slab.width + 0.5
    assert grid.integrate(molten.clip(0, 1), conserved=True) == pytest.approx(0.036, abs=0.005)


@pytest.mark.parametrize("dt", [None, 1e3])
def test_a_saturated_column_between_closed_walls_comes_to_rest(dt):
    solution = solve(column(lambda x: 0.1 - x, CLOSED, CLOSED), 1e4, dt)
    assert np.ptp(solution.u[-1]) < 1e-9
    assert gap(water(solution), LOAM.room) < 1e-12


@pytest.mark.parametrize("name", ["loam", "clay"])
def test_a_saturated_column_drains_alike_with_fixed_and_adaptive_steps(name):
    soil = SOILS[name]
    problem = column(0, CLOSED, Dirichlet(-1), soil)
    first, second = (np.diff(water(solve(problem, 1e5, dt), soil))[0] for dt in (None, 1e4))
    assert first == pytest.approx(second, rel=0.01)
    assert first < -1e-3


def test_a_front_that_has_left_leaves_no_error():
    class BrooksCorey:
        def water(self, pressure):
            return 0.4 * np.maximum(-pressure / 0.2, 1) ** -0.6

        def k(self, pressure):
            return 1e-5 * (self.water(pressure) / 0.4) ** 6.3

    solution = solve(column(lambda x: -3 - x, Dirichlet(0), Neumann(-1), BrooksCorey()), 6e4)
    assert gap(solution.u[-1], -COLUMN.axes[0]) < 1e-8
    assert solution.stats["error"] < 1e-8


@pytest.mark.long
def test_clay_that_is_just_saturated_conducts_fully():
    clay = SOILS["clay"]
    start, end = -3 / clay.alpha, 0.06 * clay.room / clay.saturated
    found = np.diff(water(solve(clay.problem(COLUMN, start, pond=0), end), clay))[0]
    x, head = clay.by_finite_volumes(1, start, end, 200, pond=0)
    assert found == pytest.approx(np.trapezoid(clay.water(head + x), x) - clay.water(start), 0.03)


def test_an_isotherm_with_an_infinite_slope_takes_in_a_flux():
    def held(u):
        return 0.3 * u + u**0.6

    walls, flow = {"x-": Flux(1e-6), "x+": Neumann(0)}, Operator(1e-8, drift=[1e-6])
    u = solve(Problem(COLUMN, flow, stored=held, initial=0, boundary=walls), 5e5).u[-1]
    assert COLUMN.integrate(held(u), conserved=True) == pytest.approx(0.5, rel=1e-8)
    assert 0 <= u.min() < u.max() < 1.001


def test_steady_rain_is_found_from_a_dry_guess():
    top = steady(column(lambda x: -30 - x, Flux(1e-6), Dirichlet(-1))).at(0)
    assert LOAM.k(top) == pytest.approx(1e-6, rel=0.01)  # far above the water table, gravity alone


def test_evaporation_that_the_soil_cannot_supply_is_named_with_a_remedy_that_works():
    with pytest.raises(DivergenceError, match=r"can no longer carry.*fall as the wall dries"):
        solve(column(-1.1, Flux(-1e-7), CLOSED), 1e7)
    limited = Flux(lambda u: -1e-7 * np.clip(1 + u / 100, 0, 1))
    assert -100 < solve(column(-1.1, limited, CLOSED), 1e7).u.min() < -90


DAY, GALLIUM = 86400, Grid((0, 0.02), 4, 8)


def gallium(u):
    return 2.3e6 * (u - 303) + 4.9e8 * np.clip((u - 303) / 0.1 + 0.5, 0, 1)


def sun(t):
    return 120 * np.maximum(np.sin(2 * np.pi * t / DAY), 0) - 35


@pytest.mark.parametrize(
    ("given", "backend"),
    [
        ({"boundary": {"x-": Flux(sun), "x+": CLOSED}}, "cpu"),
        ({"boundary": {"x-": Flux(sun), "x+": CLOSED}}, "cuda"),
        ({"boundary": {"x-": Flux(lambda t, u: sun(t) + 0 * u), "x+": CLOSED}}, "cpu"),
        ({"boundary": CLOSED, "source": lambda t, x: sun(t) * x / 2e-4}, "cpu"),
    ],
    ids=["wall", "wall on cuda", "wall in u", "source"],
)
def test_steps_follow_the_sun_while_it_only_melts(given, backend):
    days = 1 if backend == "cuda" else 3
    problem = Problem(GALLIUM, Operator(30), stored=gallium, initial=302.95, **given)
    u = solve(problem, days * DAY, backend=backend).u
    gained = np.diff(GALLIUM.integrate(gallium(u), conserved=True))[0]
    assert abs(gained / (days * DAY) - (120 / np.pi - 35)) < 1e-4 * 120


@pytest.mark.parametrize("days", [1, 4])
def test_a_solid_at_its_melting_point_is_no_jump_and_no_stall(days):
    walls = {"x-": Flux(lambda t: 100 * np.sin(2 * np.pi * t / DAY) + 3), "x+": CLOSED}
    problem = Problem(GALLIUM, Operator(30), stored=gallium, initial=303 - 0.05, boundary=walls)
    u = solve(problem, days * DAY).u
    gained = np.diff(GALLIUM.integrate(gallium(u), conserved=True))[0]
    assert abs(gained / (days * DAY) - 3) < 1e-4 * 200


def test_the_pole_of_a_trap_is_no_jump():
    def held(x, u):
        return u + 60 * u / (u + 2e-3 * np.exp(7 * x))

    walls = {"x-": Dirichlet(1), "x+": Dirichlet(0)}
    problem = Problem(Grid((0, 1), 4, 8), Operator(1), stored=held, initial=0, boundary=walls)
    solution = solve(problem, 1e3, refine=1e-3)
    assert gap(solution.at(0.3)[-1], 0.7) < 1e-3


@pytest.mark.parametrize("diffusion", [1e-9, lambda u: 1e-9 + 0 * u], ids=["constant", "in u"])
def test_a_flux_fills_an_empty_trap_alike_in_any_units(diffusion):
    def filled(unit):
        problem = Problem(
            Grid((0, 1e-3), 8, 8),
            Operator(diffusion),
            stored=lambda u: u + 1e25 * unit * u / (u + 1e20 * unit),
            initial=0,
            boundary={"x-": Flux(1e18 * unit), "x+": CLOSED},
        )
        return solve(problem, 5000).at(0)[-1] / unit

    depth = (5e21 - 1.2e20) / 1e25  # the rest is mobile
    assert filled(1) == pytest.approx(1e18 * depth / 1e-9, rel=0.03)
    assert filled(1) == pytest.approx(filled(1 / 6.022e23), rel=1e-3)
