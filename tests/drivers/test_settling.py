"""`steady` gives the state that time would reach, unless the guess is near another one."""

import numpy as np
import pytest
from numpy import cos, exp, pi
from scipy.integrate import solve_bvp
from scipy.optimize import brentq

import hpsgpu as hps
from hpsgpu import Dirichlet, Flux, Grid, Operator, Problem, steady
from tests.support.problems import gap

LINE, CLOSED = Grid((0, 1), 4, 14), Flux(0)


def bump(x):
    return 1 + cos(pi * x) / 2


def closed(initial, diffusion=1, grid=LINE, **others):
    count = {"components": len(initial)} if isinstance(initial, list) else {}
    given = {"initial": initial, "boundary": CLOSED} | count | others
    return Problem(grid, Operator(diffusion), **given)


@pytest.mark.parametrize(("leaves", "p", "speed"), [(2, 10, 5), (400, 10, 1), (16, 16, -40)])
def test_closed_walls_keep_the_mass_under_a_drift(leaves, p, speed):
    grid = Grid((0, 1), leaves, p)
    u = steady(Problem(grid, Operator(1, drift=[speed]), initial=1, boundary=CLOSED)).u[0]
    assert grid.integrate(u) == pytest.approx(1, rel=1e-7)
    shape = exp(speed * grid.axes[0]) * speed / np.expm1(speed)
    assert gap(u, shape) < (1e-7 if leaves > 2 else 1e-5) * shape.max()


def test_a_stirred_square_mixes_what_it_holds(backend):
    flow = [
        lambda x, y: 9 * np.sin(pi * x) * cos(pi * y),
        lambda x, y: -9 * cos(pi * x) * np.sin(pi * y),
    ]
    problem = Problem(
        Grid([(0, 1)] * 2, 3, 14), Operator(1, drift=flow), initial=bump, boundary=CLOSED
    )
    assert gap(steady(problem, backend=backend).u, 1) < 1e-8


def test_a_ring_without_walls_keeps_its_mean():
    problem = Problem(Grid((0, 2), 4, 14, True), Operator(1e-3, 2), initial=bump)
    assert gap(steady(problem).u, 1) < 1e-8


def test_pieces_that_holes_cut_apart_keep_their_own_masses():
    grid = Grid([(0, 3), (0, 1)], (3, 1), 12, holes={"gap": lambda x: abs(x - 1.5) < 0.5})
    found = steady(closed(lambda x: x, grid=grid))
    assert found.at([0.3, 2.9], [0.5, 0.5])[0] == pytest.approx([0.5, 2.5], rel=1e-8)


@pytest.mark.parametrize("capacity", [lambda u: 1 + u * u, lambda x, u: (1 + u * u) * (1 + 0 * x)])
def test_the_energy_under_a_capacity_is_kept(capacity):
    u = steady(closed(lambda x: 1 + cos(pi * x), capacity=capacity)).u
    assert gap(u + u**3 / 3, 11 / 6) < 1e-7


def test_layers_share_their_heat_by_their_capacities():
    layers = lambda x: np.where(x < 0.5, 4e6, 1e3)  # noqa: E731
    u = steady(closed(lambda x: 300 + 40 * x, 0.5, capacity=layers)).u
    assert gap(u, (4e6 * 310 + 1e3 * 330) / 4.001e6) < 1e-6


@pytest.mark.parametrize("rate", [1e-12, 1e-8, 1e-4, 1, 1e4, 1e8, 1e12])
def test_an_exchange_at_any_rate_keeps_the_sum(rate):
    exchange = lambda u: [rate * (u[1] - 3 * u[0]), rate * (3 * u[0] - u[1])]  # noqa: E731
    found = steady(closed([bump, 0], implicit=exchange))
    assert gap(found.u[0], np.c_[[0.25, 0.75]]) < 1e-7


def test_binding_keeps_both_totals(backend):
    def binding(u):
        rate = 1e3 * u[0] * u[1] - u[2]
        return [-rate, -rate, rate]

    bound = brentq(lambda c: 1e3 * (1 - c) * (0.4 - c) - c, 0, 0.4, xtol=1e-15)
    found = steady(closed([bump, 0.4, 0], implicit=binding), backend=backend).u[0]
    assert gap(found / np.c_[[1 - bound, 0.4 - bound, bound]], 1) < 1e-8


def test_a_reactant_that_is_used_up():
    found = steady(closed([bump, 0], implicit=lambda u: [-2 * u[0] ** 2, u[0] ** 2])).u[0]
    assert gap(found, np.c_[[0, 0.5]]) < 1e-7


@pytest.mark.parametrize("rate", [1e-5, 1e-12])
def test_a_slow_reaction_in_a_small_ball_still_decides(rate):
    ball = Grid((0, 1e-6), 4, 12, coordinates="spherical")
    assert gap(steady(closed(1, 1e-5, ball, implicit=lambda u: rate * (2 - u))).u, 2) < 1e-8


def test_one_component_is_closed_and_one_is_open():
    found = steady(closed([bump, 0], boundary=[CLOSED, Dirichlet(1)]))
    assert gap(found.u, 1) < 1e-8


def test_recombination_finds_the_positive_root():
    problem = closed(0, grid=Grid((0, 9), 12, 16), implicit=lambda u: -u * u,
                     boundary={"x-": Dirichlet(1), "x+": CLOSED})  # fmt: skip
    x = np.linspace(0, 9, 50)
    peer = solve_bvp(
        lambda x, y: [y[1], y[0] ** 2], lambda a, b: [a[0] - 1, b[1]], x,
        [6 / (x + 6**0.5) ** 2, 0 * x], tol=1e-10, max_nodes=10**5,
    )  # fmt: skip
    assert gap(steady(problem).at(x)[0], peer.sol(x)[0]) < 1e-8


@pytest.mark.parametrize(
    ("start", "end"),
    [(250, 290), (305, 290), (309.9, 310), (310, 310), (315, 330), (329, 330), (900, 330)],
)
def test_an_offset_does_not_bring_a_root_near(start, end):
    reaction = lambda u: -(u - 290) * (u - 310) * (u - 330)  # noqa: E731
    assert gap(steady(closed(start, implicit=reaction)).u, end) < 1e-7


@pytest.mark.parametrize("start", [1e-9, 1e-3, 0.3, 0.5, 0.99, 5, 1e6])
@pytest.mark.parametrize("term", [lambda u: u * (1 - u), lambda u, integral: u * (1 - integral(u))])
def test_a_population_grows_to_its_capacity(start, term):
    assert gap(steady(closed(start, nonlinear=term)).u, 1) < 1e-8


@pytest.mark.parametrize("start", [0.02, 0.19, 0.205, 0.27, 0.4, 0.56, 0.7, 0.93, 3])
@pytest.mark.parametrize("sign", [1, -1])
def test_newtons_method_does_not_skip_a_root(start, sign):
    roots = np.array([0, 0.25, 0.31, 0.33, 0.5, 0.8, 1])

    def term(u):
        return -sign * np.prod([sign * u - root for root in roots], axis=0)

    end = roots[0::2][np.searchsorted(roots[1::2], start)]
    assert gap(steady(closed(sign * start, implicit=term)).u, sign * end) < 1e-7


def test_members_reach_roots_of_their_own():
    starts = np.outer([0.2, 0.4, 0.3, 2], np.ones(LINE.shape))
    problem = closed(starts, ensemble=4, implicit=lambda u: u * (u - 0.3) * (1 - u))
    assert gap(steady(problem).u[0], np.c_[[0, 1, 0.3, 1]]) < 1e-9


def test_a_guess_near_the_unstable_branch_of_bratu_gets_it():
    theta = brentq(lambda a: a - 2**0.5 * np.cosh(a / 4), 5, 20)
    upper = -2 * np.log(np.cosh((LINE.axes[0] - 0.5) * theta / 2) / np.cosh(theta / 4))
    found = steady(closed(1.02 * upper, boundary=Dirichlet(0), implicit=lambda u: exp(u)))
    assert gap(found.u, upper) < 1e-6
    assert found.stats["route"] == "newton"


def test_a_soliton_is_found_from_near_it():
    grid = Grid((-20, 20), 16, 20)
    problem = Problem(
        grid, Operator(0.5j, reaction=-0.5j), initial=lambda x: 1.02 / np.cosh(x) + 0j,
        boundary=Dirichlet(0), nonlinear=lambda u: 1j * abs(u) ** 2 * u,
    )  # fmt: skip
    assert gap(abs(steady(problem).u[0]), 1 / np.cosh(grid.axes[0])) < 1e-7


def test_a_blend_parts_and_keeps_its_mass():
    grid = Grid((0, 1), 8, 16)
    problem = Problem(
        grid, [{1: Operator(1)}, {0: Operator(0.002)}], components=2, capacity=[1, 0],
        initial=[lambda x: 0.2 + 0.1 * cos(pi * x), 0], boundary=CLOSED,
        implicit=lambda u: [0, u[1] - u[0] ** 3 + u[0]],
    )  # fmt: skip
    u = steady(problem).u[0, 0]
    assert grid.integrate(u) == pytest.approx(0.2, abs=1e-8)
    assert gap(u, np.tanh((0.6 - grid.axes[0]) / 0.004**0.5)) < 1e-4


@pytest.mark.parametrize("power", [1, 3])
@pytest.mark.parametrize("start", [0, 1])
def test_a_diffusion_may_vanish_in_the_guess(power, start):
    walls = {"x-": Dirichlet(1), "x+": Dirichlet(1.5)}
    found = steady(closed(start, lambda u: u**power, boundary=walls))
    exact = (1 + (1.5 ** (power + 1) - 1) * LINE.axes[0]) ** (1 / (power + 1))
    assert gap(found.u, exact) < 1e-8


@pytest.mark.parametrize(("half", "leaves", "p"), [(1e-3, 6, 12), (1e-4, 8, 16)])
def test_an_uptake_stays_on_this_side_of_its_pole(monkeypatch, half, leaves, p):
    ball = Grid((0, 4e-4), leaves, p, coordinates="spherical")
    problem = closed(
        0.2, 2e-9, ball, boundary=Dirichlet(0.2), implicit=lambda u: -0.02 * u / (half + u)
    )
    assert gap(steady(problem).u[0], hps.solve(problem, 2000).u[-1]) < 1e-7
    assert gap(hps.solve(problem, 200, 20).u[-1], hps.solve(problem, 200).u[-1]) < 1e-5
    monkeypatch.setattr("hpsgpu.iterative.confinement.Confinement.impose", lambda *_, **__: False)
    with pytest.warns() as seen:
        assert hps.solve(problem, 200, 20).stats["error"] > 0.1
    assert any("wrong sign" in str(each.message) for each in seen)


@pytest.mark.parametrize("size", [58, 1000, 2e4])
def test_a_far_guess_does_not_pass_the_first_root(size):
    problem = closed(
        lambda x: size * (1 + 0.4 * np.cos(100 * np.pi * x)),
        1e-5,
        Grid((0, 0.01), 3, 12),
        implicit=lambda u: u * (u - 0.3) * (1 - u),
    )
    assert gap(steady(problem).u, 1) < 1e-8


@pytest.mark.parametrize("feedback", [0, 1e-9])
def test_a_decay_chain_ends_in_its_stable_product(feedback):
    rates = np.log(2) / np.array([1.4e17, 7.7e12, 2.4e12, 5e10, 3.3e5, np.inf])

    def chain(u):
        decays = [
            rate * each * (1 + feedback * u[0] / 1e24) for rate, each in zip(rates, u, strict=True)
        ]
        return [gain - loss for gain, loss in zip([0, *decays], decays, strict=False)]

    found = steady(closed([lambda x: 1e24 * bump(x), 0, 0, 0, 0, 0], 1e-13, implicit=chain))
    assert gap(found.u[0] / 1e24, np.c_[[0, 0, 0, 0, 0, 1]]) < 1e-7


def test_a_guess_that_is_forgotten_may_be_rough():
    walls = {"x-": Dirichlet(0), "x+": Dirichlet(1)}
    found = steady(closed(lambda x: 1.0 * (x > 0.4), lambda u: 9 + u, boundary=walls))
    assert gap(found.u, np.sqrt(81 + 19 * LINE.axes[0]) - 9) < 1e-10
    assert found.stats["error"] < 1e-10
    with pytest.warns(hps.ResolutionWarning, match="cannot see all of initial"):
        steady(closed(lambda x: 1.0 * (x > 0.4)))


def test_a_cycle_is_said():
    brusselator = lambda u: [1 - 4 * u[0] + u[0] ** 2 * u[1], 3 * u[0] - u[0] ** 2 * u[1]]  # noqa: E731
    grid = Grid((0, 1), 1, 6)
    with pytest.warns(RuntimeWarning, match="does not settle: it keeps oscillating"):
        found = steady(closed([2, 1], grid=grid, implicit=brusselator))
    assert gap(found.u[0], np.c_[[1, 3]]) < 1e-9
    assert (
        gap(steady(closed([1.01, 3], grid=grid, implicit=brusselator)).u[0], np.c_[[1, 3]]) < 1e-9
    )


@pytest.mark.parametrize(
    "changes",
    [
        {"initial": 0, "source": 1},
        {"initial": 300, "source": 1e-3},
        {"initial": 1, "source": lambda x: cos(pi * x) + 1e-4},
        {"initial": 1, "boundary": {"x-": Flux(1), "x+": Flux(-0.99)}},
        *({"initial": 1, "source": q, "diffusion": lambda u: 1 + u} for q in (1, 7 / 11, 13 / 11)),
        {"initial": [bump, 0], "source": [1, 0], "implicit": lambda u: [u[1] - u[0], u[0] - u[1]]},
    ],
)
def test_sources_that_nothing_balances_have_no_steady_state(changes):
    with pytest.raises(hps.ConvergenceError, match="grows without bound"):
        steady(closed(**changes))


def test_sources_that_balance_keep_the_mean():
    found = steady(closed(5, source=lambda x: pi**2 * cos(pi * x)))
    assert gap(found.u, 5 + cos(pi * LINE.axes[0])) < 1e-9
    coarse = Grid((0, 1), 1, 9)
    found = steady(closed(5, grid=coarse, source=lambda x: exp(x) - (np.e - 1)))
    x = coarse.axes[0]
    exact = (np.e - 1) * x**2 / 2 + x - exp(x)
    assert gap(found.u, 5 + exact - coarse.integrate(exact)) < 1e-6


def test_a_blow_up_is_said():
    with pytest.raises(hps.ConvergenceError, match="does not settle: it blows up") as caught:
        steady(closed(0, boundary=Dirichlet(0), implicit=lambda u: 4 * exp(u)))
    assert caught.value.solution.stats["steps"] > 0


def test_the_stats_give_the_route_and_the_residual():
    linear = steady(closed(0, boundary=Dirichlet(1))).stats
    assert (linear["route"], linear["steps"]) == ("newton", 0)
    pushed = steady(closed(0, boundary=Dirichlet(0), implicit=lambda u: 3 * exp(u))).stats
    assert (pushed["route"], pushed["steps"]) == ("newton", 0)
    far = steady(closed(0.01, implicit=lambda u: u * (1 - u))).stats
    assert far["route"] == "pseudo-time"
    assert far["steps"] > 0
    assert max(linear["residual"], far["residual"]) <= 1e-10


@pytest.mark.parametrize(("half", "level"), [(1e-4, 0), (1e-4, 5)])
def test_a_root_beyond_a_pole_is_not_taken_for_the_way_there(half, level):
    """Newton's method finds one at -1.05, and samples of the way to it miss the pole."""
    walls = {"x-": CLOSED, "x+": Dirichlet(level + 0.2)}

    def uptake(u):
        return -0.02 * (u - level) / (half + u - level)

    film = closed(level + 0.2, 2e-9, Grid((0, 5e-4), 4, 12), boundary=walls, implicit=uptake)
    assert abs(steady(film).u[0, 0] - level) < 1e-6
