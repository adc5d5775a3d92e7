"""A term that is very stiff on one side of a value of u, and absent on the other.

`side` is 1 or -1, which mirrors each problem, since differences and shifts have a direction.
"""

from contextlib import nullcontext
from itertools import product

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hpsgpu as hps
from tests.support.problems import gap

SLAB, CLOSED, STEEL = hps.Grid((0, 0.1), 4, 10), hps.Flux(0), hps.Operator(40)
both_sides = pytest.mark.parametrize("side", [1, -1])


def thermostat(side, gain, start=0):
    """It holds 300 K against a loss that ends at 400 s. A gain then adds 45 K by 1000 s."""
    return hps.Problem(
        SLAB,
        STEEL,
        capacity=4e6,
        initial=300 + side * start,
        boundary=CLOSED,
        source=lambda t: side * 1e3 * (t - 400),
        implicit=lambda u: side * gain * np.maximum(side * (300 - u), 0),
    )


@both_sides
@pytest.mark.parametrize("dt", [10, 5, None])
@pytest.mark.parametrize("gain", [1e8, 1e10, 1e13])
def test_a_thermostat_lets_go(side, gain, dt):
    assert gap(hps.solve(thermostat(side, gain), 1000, dt).u[-1], 300 + side * 45) < 1e-3


@pytest.mark.parametrize(("backend", "side"), [("cpu", 1), ("cpu", -1), ("cuda", 1)])
@pytest.mark.parametrize(("gain", "dt"), [(1e9, 10), (1e12, None)])
def test_a_thermostat_takes_hold_in_mid_run(backend, side, gain, dt):
    found = hps.solve(thermostat(side, gain, start=12), 1000, dt, backend=backend)
    assert gap(found.u[-1], 300 + side * 45) < 1e-3


@both_sides
@pytest.mark.parametrize("steps", [{"dt": 10}, {"rtol": 1e-4}])
@pytest.mark.parametrize("gain", [1e8, 1e11])
def test_a_thermostat_asks_for_double_precision(side, gain, steps):
    with pytest.raises(RuntimeWarning, match=r"turns very stiff.*float64"):
        hps.solve(thermostat(side, gain, start=2), 1000, dtype="float32", **steps)


def mean_with_a_one_way_wall():
    """The cosine series with the wall at 300 K, until no heat leaves; and then a closed slab."""
    waves = (np.arange(400) + 0.5) * np.pi / 0.1
    rates, means = 1e-5 * waves**2, 2 / (0.1 * waves) ** 2

    def heights(t):
        return (0.1 + 2.5e-4 / rates) * -np.expm1(-rates * t) / rates - 2.5e-4 * t / rates

    times = np.linspace(400, 700, 3001)
    release = next(t for t in times if (means * rates) @ heights(t) < 0)
    return 300 + means @ heights(release) - 1.25e-4 * (600**2 - (release - 400) ** 2)


@both_sides
@pytest.mark.parametrize("dt", [10, None])
@pytest.mark.parametrize("h", [1e7, 1e9, 1e13])
def test_a_wall_that_only_cools_lets_go(side, h, dt):
    walls = {"x-": CLOSED, "x+": hps.Flux(lambda u: -side * h * np.maximum(side * (u - 300), 0))}
    given = {"capacity": 4e6, "initial": 300, "source": lambda t: side * 1e3 * (400 - t)}
    mean = hps.solve(hps.Problem(SLAB, STEEL, boundary=walls, **given), 1000, dt).total()[-1] / 0.1
    assert side * (mean - 300) == pytest.approx(mean_with_a_one_way_wall() - 300, abs=5e-3)


@both_sides
@pytest.mark.parametrize("gain", [1e11, 1e14])
@pytest.mark.parametrize("where", ["wall", "inside"])
def test_steady_does_not_stop_at_the_kink(backend, side, gain, where):
    def loss(u):
        return 100 * (300 - u) + side * gain * np.maximum(side * (300 - u), 0)

    given = {"boundary": {"x-": CLOSED, "x+": hps.Flux(loss)}}
    if where == "inside":
        given = {"boundary": CLOSED, "implicit": lambda u: 10 * loss(u)}
    problem = hps.Problem(SLAB, STEEL, initial=300 - side * 10, source=side * 1e5, **given)
    found = hps.steady(problem, backend=backend).u[0, -1]
    assert found == pytest.approx(300 + side * 100, abs=1e-7)


def cooled_slab(side, gain, start):
    """Air at 270 K cools one face, and a thermostat keeps the other between 295 and 305 K."""

    def band(u):
        return gain * (np.maximum(295 - u, 0) - np.maximum(u - 305, 0))

    walls = {"x-": hps.Robin(20, 1.5, 20 * (300 - side * 30)), "x+": hps.Flux(band)}
    given = {"capacity": 2e6, "initial": 300 + side * start, "boundary": walls}
    return hps.Problem(hps.Grid((0, 0.1), 3, 8), hps.Operator(1.5), **given)


@both_sides
@pytest.mark.parametrize("start", [0, 100])
@pytest.mark.parametrize("gain", [1e7, 1e9])
def test_steady_does_not_stall_between_kinks(side, gain, start):
    drop = 5 + 25 / (1 + gain * (0.1 / 1.5 + 1 / 20))
    found = hps.steady(cooled_slab(side, gain, start)).u[0, -1]
    assert found == pytest.approx(300 - side * drop, abs=1e-7)


@both_sides
@pytest.mark.parametrize("start", [100, 99, 90, 50])
@pytest.mark.parametrize("gain", [1e12, 3e12])
def test_steady_does_not_take_corrections_below_rtol_for_a_root(side, gain, start):
    found = hps.steady(cooled_slab(side, gain, start)).u[0, -1]
    assert found == pytest.approx(300 - side * 5, abs=1e-7)


def closed_slab(term, start):
    given = {"capacity": 2e6, "initial": start, "boundary": CLOSED}
    grid = hps.Grid((0, 0.01), 2, 12)
    return hps.Problem(grid, hps.Operator(1.4), implicit=lambda u: 1.4e4 * term(u), **given)


@both_sides
@pytest.mark.parametrize(("gain", "start"), [(1e6, 0), (1e7, -20), (1e9, 0)])
def test_steady_crosses_a_dead_band_under_a_weak_source(side, gain, start):
    def term(u):
        above = side * (u - 300)
        return side * (gain * np.maximum(-above, 0) - 100 * np.maximum(above - 5, 0) + 0.01)

    assert gap(hps.steady(closed_slab(term, 300 + side * start)).u, 300 + side * 5.0001) < 1e-7


@both_sides
@pytest.mark.parametrize("gain", [1e7, 1e9])
def test_steady_finds_a_root_just_beyond_a_kink(side, gain):
    def term(u):
        above = side * (u - 300)
        return side * (100 * np.maximum(-above, 0) - gain * np.maximum(above, 0) + 3 - above)

    assert gap(hps.steady(closed_slab(term, 300 - side)).u, 300 + side * 3 / (gain + 1)) < 3e-8


@pytest.mark.parametrize("dt", [2, None])
@pytest.mark.parametrize(
    ("backend", "side", "gain"), [*product(["cpu"], [1, -1], [1e7, 1e10]), ("cuda", -1, 1e10)]
)
def test_a_wall_that_starts_on_its_stiff_side(backend, side, gain, dt):
    walls = {"x-": CLOSED, "x+": hps.Flux(lambda u: -side * gain * np.maximum(side * (u - 300), 0))}
    problem = hps.Problem(SLAB, STEEL, capacity=4e6, initial=300 + side * 20, boundary=walls)
    waves = (np.arange(20) + 0.5) * np.pi
    mean = 20 * np.sum(2 / waves**2 * np.exp(-0.2 * waves**2))
    late = pytest.warns(RuntimeWarning, match="moves u by 20 at once.*late.*dt=None")
    with late if dt else nullcontext():
        found = hps.solve(problem, 200, dt, backend=backend).total()[-1] / 0.1
    assert side * (found - 300) == pytest.approx(mean, abs=5e-2 if dt else 5e-3)


@both_sides
@pytest.mark.parametrize("method", ["ARK3(2)4L[2]SA", "ARK4(3)6L[2]SA", "ARK5(4)8L[2]SAb"])
def test_a_fixed_step_from_the_stiff_side_is_not_silent(backend, side, method):
    def cooler(u):
        return -side * 1e7 * np.maximum(side * (u - 300), 0)

    given = {"capacity": 2e6, "initial": 300 + side * 5, "boundary": CLOSED, "implicit": cooler}
    problem = hps.Problem(SLAB, STEEL, **given)
    with pytest.warns(RuntimeWarning, match="stiff term that lets go.*dt=None.*backward-euler"):
        hps.solve(problem, 100, 10, method=method, backend=backend)
    assert gap(hps.solve(problem, 100, method=method).u[-1], 300) < 1e-2
    assert gap(hps.solve(problem, 100, 10, method="backward-euler").u[-1], 300) < 1e-2


@pytest.mark.parametrize("method", ["ARK4(3)7L[2]SA", "ARK5(4)8L[2]SA", "ARK5(4)8L[2]SAb"])
def test_snapshots_do_not_reach_back_across_a_kink(method):
    def heater(t, u):
        return 1e8 * np.maximum(300 - u, 0) + 2e5 * (300 + 30 * np.cos(t / 10) - u)

    times, how = np.linspace(0, 200, 401), {"rtol": 1e-11, "atol": 1e-10, "max_step": 0.2}
    exact = solve_ivp(lambda t, u: heater(t, u) / 4e6, (0, 200), [310], "LSODA", times, **how).y.T
    given = {"capacity": 4e6, "initial": 310, "boundary": CLOSED, "implicit": heater}
    problem = hps.Problem(hps.Grid((0, 0.01), 1, 5), STEEL, **given)
    assert gap(hps.solve(problem, 200, t_eval=times, method=method).u, exact) < 0.05


@pytest.mark.parametrize(("leaves", "p"), [(3, 8), (4, 10), (4, 12)])
def test_steady_gets_past_a_front_that_overshoots(leaves, p):
    walls = {"x-": hps.Dirichlet(1), "x+": CLOSED}
    given = {"initial": 0, "boundary": walls, "implicit": lambda u: u * (1 - u)}
    found = hps.steady(hps.Problem(hps.Grid((0, 1), leaves, p), hps.Operator(1e-4), **given))
    assert gap(found.u, 1) < 1e-7


def test_the_check_may_leave_the_range_of_a_function():
    def heater(u):
        if (u < 300).any():
            raise ValueError("The table starts at 300 K.")
        return 1e3 * (300.001 - u)

    problem = hps.Problem(SLAB, STEEL, initial=300.001, boundary=CLOSED, implicit=heater)
    assert gap(hps.solve(problem, 20, 1).u[-1], 300.001) < 300 * 1e-10  # as stages are solved


@pytest.mark.parametrize("dt", [10, None])
@pytest.mark.parametrize("stirred", [1e9, 1e13])
def test_a_huge_conductivity_does_not_hide_the_source(stirred, dt):
    def conductivity(u):
        return 10 * (stirred / 10) ** (0.5 - 0.5 * np.tanh((u - 310) / 2))

    def source(x):
        return 1e5 + 1e2 * np.cos(np.pi * x / 0.1)

    def rate(t, height):  # so low a wave sees the conductivity of the mean
        return (1e2 - conductivity(300 + t / 40) * (np.pi / 0.1) ** 2 * height) / 4e6

    height = solve_ivp(rate, (0, 1000), [0], "Radau", rtol=1e-9, atol=1e-14, max_step=5).y[0, -1]
    given = {"capacity": 4e6, "initial": 300, "source": source, "boundary": CLOSED}
    found = hps.solve(hps.Problem(SLAB, hps.Operator(conductivity), **given), 1000, dt)
    assert gap(found.u[-1], 325 + height * np.cos(np.pi * SLAB.axes[0] / 0.1)) < 1e-2 * height


def test_a_step_over_the_end_of_a_titration_is_not_silent():
    given = {"components": 2, "initial": [0, 4], "source": [0.01, 0], "boundary": CLOSED}
    titration = hps.Problem(
        SLAB, hps.Operator(1e-6), implicit=lambda u: [-1e7 * u[0] * u[1]] * 2, **given
    )
    with pytest.warns(RuntimeWarning, match="a stiff term that lets go"):
        assert gap(hps.solve(titration, 1000, 20).u[-1], np.c_[[6, 0]]) < 1e-6
    with (
        pytest.warns(RuntimeWarning, match="too large"),
        pytest.warns(hps.ResolutionWarning, match="Component 1 has the wrong sign.*dt=None"),
    ):
        hps.solve(titration, 1000, 80)
    assert gap(hps.solve(titration, 1000).u[-1], np.c_[[6, 0]]) < 1e-6


@pytest.mark.parametrize("feedback", [0, 1e-9])
def test_a_component_that_another_has_pushed_below_0_is_no_fault(feedback):
    def terms(u):
        return [feedback * u[1] - u[0], -np.maximum(u[0] - 0.5, 0)]

    given = {"components": 2, "initial": [1, 0.1], "boundary": CLOSED, "implicit": terms}
    found = hps.solve(hps.Problem(SLAB, hps.Operator(1e-6), **given), 3).u[-1, 1]
    assert gap(found, 0.1 - 0.5 + 0.5 * np.log(2)) < 1e-5


@pytest.mark.parametrize("dt", [20, 10])
def test_a_constraint_that_drops_to_0_keeps_its_scale(dt):
    problem = hps.Problem(
        SLAB,
        [hps.Operator(1e-6), None],
        components=2,
        capacity=[1, 0],
        initial=0,
        boundary=[CLOSED, None],
        source=[lambda x: 0.01 * (1 + np.cos(np.pi * x / 0.1)), 0],
        implicit=lambda t, u: [-u[1], u[1] - 10 * (t < 400) * u[0]],
    )
    totals = hps.solve(problem, 1000, dt, discontinuities=[400]).total()[-1]
    assert totals / 0.1 == pytest.approx([6.001, 0], abs=1e-8)


@pytest.mark.parametrize("guess", [0, 1])
def test_a_constraint_that_is_0_until_a_threshold(backend, guess):
    def terms(u):
        return [-u[1], u[1] - 0.01 * np.maximum(u[0] - 5, 0)]

    problem = hps.Problem(
        SLAB,
        [hps.Operator(1e-6), None],
        components=2,
        capacity=[1, 0],
        initial=[1, guess],
        boundary=[CLOSED, None],
        source=[0.01, 0],
        implicit=terms,
    )
    found = hps.solve(problem, 1000, 20, backend=backend).u[-1, 0]
    assert gap(found, 6 - np.exp(-6)) < 1e-7
