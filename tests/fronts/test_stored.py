"""`stored` where it is smooth, and what is refused or warned of."""

import numpy as np
import pytest

from hpsgpu import (
    ConvergenceError,
    Dirichlet,
    Flux,
    Grid,
    Operator,
    Problem,
    eigenmodes,
    solve,
    steady,
)
from tests.support.fronts import CLOSED, SOILS, Melting
from tests.support.problems import coarse, gap, orders

ICE, SLAB, LINE = Melting(), Grid((0, 0.06), 8, 8), Grid((0, 1), 2, 18)


def wave(t, x):
    return 1 + np.sin(3 * t + x) / 2


def cubic(boundary):
    def source(t, x):
        return (1 + 3 * wave(t, x) ** 2) * 1.5 * np.cos(3 * t + x) + np.sin(3 * t + x) / 2

    given = {"initial": lambda x: wave(0, x), "source": source, "boundary": boundary}
    return Problem(LINE, Operator(1), stored=lambda u: u + u**3, **given)


@pytest.mark.parametrize(
    "wall",
    [Dirichlet(wave), Flux(lambda t, x: (x - 0.5) * np.cos(3 * t + x))],
    ids=["value", "flux"],
)
def test_the_order_in_time_stays(wall):
    runs = [solve(cubic(wall), 1, 1 / steps) for steps in (10, 20, 40)]
    assert min(orders([gap(run.u[-1], wave(1, LINE.axes[0])) for run in runs])) > 3.8
    assert [run.stats["monotone"] for run in runs] == [0, 0, 0]
    assert runs[-1].stats["error"] < 1e-10


def test_adaptive_steps_meet_their_tolerance_between_steps_too(backend):
    solution = solve(cubic(Dirichlet(wave)), 0.3, rtol=1e-7, t_eval=[0.07, 0.3], backend=backend)
    assert gap(solution.u, wave(solution.t[:, None], LINE.axes[0])) < 2e-7


def test_components_may_hold_each_other():
    given = {"components": 2, "initial": [lambda x: 2 + np.cos(np.pi * x), 1], "boundary": CLOSED}

    def held(u):
        return [u[0] + u[0] * u[1], u[1] + u[0] ** 2 / 10]

    u = solve(Problem(LINE, [Operator(1), Operator(2)], stored=held, **given), 0.2, 0.05).u
    before, after = (LINE.integrate(np.array(held(each)), conserved=True) for each in u)
    assert gap(before, after) < 1e-8
    assert np.ptp(u[-1, 1]) > 0.01


def test_the_modes_take_its_slope():
    warm = ICE.problem(SLAB, stored=lambda u: 1e5 * u**2, initial=5, boundary=Dirichlet(5))
    assert eigenmodes(warm, 1)[0][0] == pytest.approx(-0.6 / 1e6 * (np.pi / 0.06) ** 2, rel=1e-8)


def test_a_resolved_diffusion_in_u_never_falls_back():
    steep, walls = Operator(lambda u: np.exp(8 * u)), Dirichlet(lambda x: x)
    solution = solve(
        Problem(Grid((0, 1), 8, 16), steep, initial=lambda x: x, boundary=CLOSED), 0.01
    )
    assert solution.stats["monotone"] == 0
    assert (
        steady(Problem(LINE, Operator(lambda u: 1 + u), initial=0, boundary=walls)).stats[
            "monotone"
        ]
        == 0
    )


@coarse
def test_a_diffusion_that_falls_steeply_does_not_insulate():
    walls, steep = {"x-": Dirichlet(1), "x+": CLOSED}, Operator(lambda u: np.exp(10 * (u - 1)))
    solution = solve(Problem(Grid((0, 1), 8, 12), steep, initial=0, boundary=walls), 0.1)
    assert solution.total()[-1] == pytest.approx(0.1378, rel=0.05)  # by differences, 4,000 cells


@coarse
def test_the_estimate_sees_a_small_latent_heat():
    slab, x = Melting(latent=1e6, width=0.5), np.linspace(0, 0.2, 2001)
    solution = solve(slab.problem(Grid((0, 0.2), 12, 12)), 3600, 36)
    assert gap(solution.at(x)[-1], slab.exact(x, 3600)) / 20 < 3 * solution.stats["error"] < 1e-2


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"stored": lambda u: -u}, "stored falls as u grows"),
        ({"stored": lambda u: 1e6 * (u - u * u / 10)}, "stored falls as u grows, near 5"),
        ({"stored": lambda x, u: (0.03 - x) * u}, "stored falls as u grows, near -5"),
        ({"stored": lambda u: 4e6 * u + 3e8 * (u > 0)}, r"jumps by 3e\+08 where u is 0.*a width"),
        ({"stored": lambda u: 4e6 * u + 3e8 * (u > 0), "boundary": Flux(1e3)}, "jumps by"),
        ({"capacity": 2}, "stored excludes capacity"),
        ({"initial": 1j}, "complex"),
    ],
)
def test_bad_input_is_named(given, words):
    with pytest.raises(ValueError, match=words):
        solve(ICE.problem(SLAB, **given), 1800)


def test_single_precision_is_refused_by_name():
    with pytest.raises(ValueError, match="stored cannot be combined with single precision"):
        solve(ICE.problem(SLAB), 1800, dtype="float32")


@coarse
def test_a_fall_that_no_point_reaches_is_no_fault():
    """Books write the water content with `abs(pressure)`."""
    soil, grid = SOILS["loam"], Grid((0, 1), 4, 10)
    given = {"initial": lambda x: -0.6 - x, "boundary": {"x-": Dirichlet(-0.2), "x+": CLOSED}}
    operator = Operator(lambda x, u: soil.k(u + x))
    ways = lambda x, u: soil.water(-abs(u + x)), lambda x, u: soil.water(u + x)
    first, second = (solve(Problem(grid, operator, stored=s, **given), 1e4, 1e3).u for s in ways)
    assert gap(first, second) < 1e-8


@coarse
def test_rain_that_a_closed_column_has_no_room_for_is_named():
    soil, walls = SOILS["loam"], {"x-": Flux(1e-6), "x+": CLOSED}
    given = {"stored": lambda x, u: soil.water(u + x), "initial": -0.2, "boundary": walls}
    column = Problem(Grid((0, 0.1), 2, 6), Operator(lambda x, u: soil.k(u + x)), **given)
    with pytest.raises(ConvergenceError, match="no room for"):
        solve(column, 1e5)


@coarse
@pytest.mark.parametrize(("at", "dt"), [(0, None), (0, 100), (273.15, None)])
def test_a_narrow_peak_of_the_capacity_is_pointed_to_it(at, dt):
    slab = Melting(at + 20, at - 5)
    peaked = slab.problem(SLAB, stored=None, capacity=lambda u: 4e6 + 3e13 * (abs(u - at) < 5e-6))
    with pytest.warns(RuntimeWarning, match=f"narrow peak of the capacity near u = {at}.*stored="):
        solve(peaked, 1800, dt)
