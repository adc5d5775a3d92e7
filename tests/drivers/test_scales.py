"""Problems whose numbers are far from 1, or from one another."""

import itertools

import numpy as np
import pytest
from numpy import cos, exp, pi, sin

import hpsgpu as hps
from hpsgpu import Dirichlet, Flux, Grid, Operator, Problem, eigenmodes, solve
from tests.support.problems import coarse, gap

LINE, CLOSED, ZERO = Grid((0, 1), 4, 14), Flux(0), Dirichlet(0)


@pytest.mark.parametrize(("large", "trace"), [(300, 1e-9), (1e22, 1), (1, 1e-30)])
def test_a_trace_beside_a_large_component_keeps_its_digits(backend, large, trace):
    operators, wave = [Operator(1), Operator(1e-3, 1)], lambda x: trace * sin(2 * pi * x)
    pair = Problem(Grid((0, 1), 8, 14, True), operators, components=2, initial=[large, wave])
    found = solve(pair, 2, backend=backend).at(0.25)[-1, 1]
    assert found == pytest.approx(trace * exp(-0.008 * pi**2), rel=1e-4, abs=0)


@pytest.mark.parametrize("half", [1e-20, 1e-6, 1e12])
@pytest.mark.parametrize("share", [0, 1])
def test_modes_under_an_uptake_that_saturates(half, share):
    uptake = {"initial": share * half, "implicit": lambda u: -5 * half * u / (half + u)}
    rate = eigenmodes(Problem(LINE, Operator(1), boundary=ZERO, **uptake), 1)[0][0]
    assert rate == pytest.approx(-5 / (1 + share) ** 2 - pi**2, rel=1e-8)


@pytest.mark.parametrize("start", [0, 1e-300, 1e-17, lambda x: 1e-12 * sin(pi * x)])
@pytest.mark.parametrize("term", [lambda u: 12 * (exp(u) - 1), lambda u: 12 * np.log(1 + u)])
def test_modes_about_rounding_noise(start, term):
    problem = Problem(LINE, Operator(1), initial=start, boundary=ZERO, implicit=term)
    assert eigenmodes(problem, 1)[0][0] == pytest.approx(12 - pi**2, rel=1e-7)


def carried(peclet, leaves):
    problem = Problem(Grid((0, 1), leaves, 16), Operator(1, peclet), initial=0, boundary=ZERO)
    return eigenmodes(problem, 1)[0][0]


def test_a_rate_under_a_flow_is_right_or_said_to_be_sensitive():
    assert carried(40, 16) == pytest.approx(-400 - pi**2, rel=1e-7)
    for peclet, leaves in (100, 16), (150, 32):
        with pytest.warns(RuntimeWarning) as seen:
            carried(peclet, leaves)
        assert any("too sensitive" in str(each.message) for each in seen)


def nerve(leaves):
    return Problem(
        Grid((0, 10), leaves, 14), [Operator(1), None], components=2, initial=0,
        boundary=[CLOSED, None],
        implicit=lambda u: [u[0] * (u[0] - 0.1) * (1 - u[0]) - u[1], 0.01 * (u[0] - 0.5 * u[1])],
    )  # fmt: skip


@pytest.mark.parametrize("leaves", [4, 40])
def test_a_nerve_names_the_rates_that_crowd_and_gives_the_others(leaves):
    with pytest.raises((hps.ConvergenceError, RuntimeWarning), match=r"diffuse.*crowd at -0.005"):
        eigenmodes(nerve(leaves))
    uniform = np.linalg.eigvals([[-0.1, -1], [0.01, -0.005]]).max()
    rate = eigenmodes(nerve(leaves), 1, near=-0.05 + 0.1j)[0][0]
    assert rate == pytest.approx(uniform, rel=1e-8)


@pytest.mark.parametrize(("front", "rate"), [(1e23, 1e-20), (1e-6, 1e9)])
def test_recombination_on_a_wall(front, rate):
    walls, speed = {"x-": Dirichlet(front), "x+": Flux(lambda u: -rate * u**2)}, 1e-6
    problem = Problem(Grid((0, 1e-3), 4, 12), Operator(1e-9), initial=0, boundary=walls)
    back = 2 * speed * front / (speed + (speed**2 + 4 * rate * speed * front) ** 0.5)
    assert solve(problem, 1e4).at(1e-3)[-1] == pytest.approx(back, rel=1e-4, abs=0)


@pytest.mark.parametrize("end", [1e4, 12_875, 1.3e4, 1.7e4])
def test_the_precursor_of_a_front_does_not_lead_a_wall_to_its_negative_root(end):
    walls = {"x-": Dirichlet(1e23), "x+": Flux(lambda u: -1e-20 * u**2)}
    problem = Problem(Grid((0, 1e-3), 4, 12), Operator(1e-9), initial=0, boundary=walls)
    # A stage that stays on that root from step to step would keep the steps short for ever.
    steps = itertools.count()
    found = solve(problem, end, stop_when=lambda t, u: next(steps) > 400)
    assert found.t[-1] == end
    assert found.at(1e-3)[-1] == pytest.approx(3.16223e18, rel=1e-4)


def drop(width):
    def capacity(u):
        return 2.4e6 + 1e9 / (width * pi**0.5) * exp(-(((u - 933) / width) ** 2))

    ball = Grid((0, 1e-3), 4, 12, coordinates="spherical")
    return Problem(ball, Operator(200), capacity=capacity, initial=1100, boundary=Flux(-5e4))


@coarse
def test_adaptive_steps_do_not_jump_a_peak_of_the_capacity():
    with pytest.warns(RuntimeWarning, match="narrow peak of the capacity near u = 933"):
        solution = solve(drop(0.5), 12)
    assert gap(solution.u[-1], 1100 - (12 * 1.5e8 - 1e9) / 2.4e6) < 0.3


def test_a_fixed_step_that_jumps_it_is_said():
    with pytest.warns(RuntimeWarning, match="too large for a peak of the capacity"):
        solve(drop(0.05), 12, 1.3)


@pytest.mark.parametrize("dt", [None, 0.005])
def test_a_switch_at_the_last_instant_has_no_time_to_act(dt):
    walls = {"x-": CLOSED, "x+": Flux(lambda t: 1 if t % 2 < 1 else -1)}
    problem = Problem(Grid((0, 1), 4, 12), Operator(0.01), initial=0, boundary=walls)
    found = solve(problem, 2, dt, discontinuities=[1]).at(1)[-1]
    assert found == pytest.approx((2**0.5 - 2) * 20 / pi**0.5, rel=1e-4)


def test_a_constraint_beside_an_explicit_term_does_not_shorten_the_steps():
    def flame(term):
        operators = [
            {0: Operator(-1), 1: Operator(-1)},
            {0: Operator(1), 1: Operator(0, reaction=-1)},
        ]
        return Problem(
            Grid((0, 32 * pi), 32, 16, True), operators, components=2, capacity=[1, 0],
            initial=[lambda x: cos(x / 16) * (1 + sin((x - 1) / 16)), 0],
            **{term: lambda u, ux: [-u[0] * ux[0], 0]},
        )  # fmt: skip

    adaptive = solve(flame("nonlinear"), 20)
    assert adaptive.stats["steps"] < 100
    assert gap(adaptive.u[-1, 0], solve(flame("nonlinear"), 20, 0.05).u[-1, 0]) < 1e-4


@pytest.mark.parametrize(
    ("term", "end"),
    [
        (lambda u: -1e5 * (u - np.conj(u)), 1),
        (lambda u: -1e7 * u.real, 1j),
        (lambda u: 1e5 * (8 - abs(u) ** 2) * u, 2 + 2j),
    ],
)
def test_a_stiff_term_in_the_conjugate(backend, term, end):
    problem = Problem(LINE, Operator(1), initial=1 + 1j, boundary=CLOSED, implicit=term)
    found = solve(problem, 1, backend=backend)
    assert gap(found.u[-1], end) < 1e-6
    assert found.stats["steps"] < 200


def test_a_blend_on_the_scale_of_a_micrometre():
    def blend(length, time, energy):
        operators = [
            {1: Operator(length**2 / time / energy)},
            {0: Operator(0.02 * energy * length**2)},
        ]
        problem = Problem(
            Grid((0, length), 4, 14), operators, components=2, capacity=[1, 0], boundary=CLOSED,
            initial=[lambda x: 0.1 * cos(pi * x / length), 0],
            implicit=lambda u: [0, u[1] - energy * (u[0] ** 3 - u[0])],
        )  # fmt: skip
        return solve(problem, 5 * time).u[-1, 0]

    assert gap(blend(1e-6, 1e3, 1e8), blend(1, 1, 1)) < 1e-7
    assert gap(blend(1e-6, 1e3, 1e8), np.tanh((0.5 - LINE.axes[0]) / 0.2)) < 0.03


@pytest.mark.parametrize("rate", [1e6, 1e10, 1e14])
@pytest.mark.parametrize("dt", [None, 0.1])
def test_a_fast_reaction_that_stops_lets_go(backend, rate, dt):
    def held(t, u):
        return [1 - rate * (t < 1) * (u[0] - 1), -u[1]]

    pair = Problem(
        Grid((0, 1), 2, 8), Operator(1), components=2, initial=1, boundary=CLOSED, implicit=held
    )
    found = solve(pair, 2, dt, discontinuities=[1], backend=backend).u[-1]
    assert gap(found, np.c_[[2, exp(-2)]]) < 1e-5


def test_a_failed_step_leaves_no_jacobian_that_freezes_the_run():
    def switch(u):
        return -21.5686 * (u - 300.18525) * (u - 300.31324) * (u - 300.93855)

    for start in 300 + np.linspace(0.59, 0.61, 5):
        problem = Problem(
            Grid((0, 1), 1, 6), Operator(0.15), initial=start, boundary=CLOSED, implicit=switch
        )
        assert gap(solve(problem, 1e7, rtol=1e-8).u[-1], 300.93855) < 1e-5


@pytest.mark.parametrize(("width", "dt"), [(0.05, 37), (0.2, 60)])
def test_a_peak_is_found_also_where_a_step_begins_on_it_or_has_it_at_a_third(width, dt):
    def capacity(u):
        return 2e6 + 2e8 * exp(-(((u - 330) / width) ** 2)) / (width * pi**0.5)

    wax = {"capacity": capacity, "initial": 300, "source": 1e5, "boundary": CLOSED}
    with pytest.raises(RuntimeWarning, match="too large for a peak of the capacity"):
        solve(Problem(Grid((0, 0.01), 2, 8), Operator(0.2), **wax), 4000, dt)


@pytest.mark.parametrize("dt", [48, 54, 58.2, 60.6, 66])
def test_a_peak_is_named_even_if_the_iteration_fails_on_it(dt):
    def capacity(u):
        return 2e6 + 2e8 * exp(-(((u - 330) / 0.2) ** 2)) / (0.2 * pi**0.5)

    wax = {"capacity": capacity, "initial": 300, "source": 1e5, "boundary": CLOSED}
    with pytest.raises(RuntimeWarning, match="too large for a peak of the capacity"):
        solve(Problem(Grid((0, 0.01), 2, 8), Operator(0.2), **wax), 4000, dt)


def test_a_first_step_is_as_short_as_the_fastest_reaction_needs():
    pairing = {"initial": 1, "boundary": CLOSED, "implicit": lambda u: -1e12 * u * u}
    times = np.array([1e-12, 1e-9, 1e6])
    found = solve(Problem(Grid((0, 1e-3), 1, 4), Operator(1e-9), **pairing), 1e6, t_eval=times)
    assert found.u[:, 0] == pytest.approx(1 / (1 + 1e12 * times), rel=1e-5, abs=1e-9)
