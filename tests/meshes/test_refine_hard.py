"""`refine=` where local errors tell too little: late data, growth, barriers and failed searches."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erf, erfc

import hpsgpu as hps
from hpsgpu import Dirichlet, Flux, Grid, Operator, Problem
from hpsgpu.drivers import cycles

CLOSED = Flux(0)


def error(solution, exact):
    """Of the last snapshot on a line, relative to its largest value."""
    right = exact(*solution.grid.points())
    return abs(solution.u[-1] - right).max() / abs(right).max()


def held(left, right):
    return {"x-": Dirichlet(left), "x+": Dirichlet(right)}


@pytest.mark.parametrize("declared", [[0.4, 0.8], []])
def test_a_narrow_heater_that_comes_on_late(declared):
    def heater(t, x, y):
        spot = np.maximum(1 - ((x - 0.337) ** 2 + (y - 0.25) ** 2) / 0.04**2, 0) ** 4
        return (0.4 < t < 0.8) / 0.4 * spot * 5 / np.pi / 0.04**2

    grid = Grid([(0, 1)] * 2, 2, 10)
    problem = Problem(grid, Operator(1e-2), initial=1, source=heater, boundary=CLOSED)
    solution = hps.solve(problem, 1, discontinuities=declared, refine=1e-3)
    assert solution.total()[-1] == pytest.approx(2, abs=1e-4)


def test_so_on_a_wall():
    def heater(t, x):
        return (0.4 < t < 0.41) * np.maximum(1 - ((x - 0.25) / 0.02) ** 2, 0) ** 2 * 75000 / 16

    walls = {"y-": Flux(heater), "*": CLOSED}
    problem = Problem(Grid([(0, 1)] * 2, 2, 10), Operator(1e-2), initial=1, boundary=walls)
    solution = hps.solve(problem, 1, discontinuities=[0.4, 0.41], refine=1e-3)
    assert solution.total()[-1] == pytest.approx(2, abs=1e-4)


def test_a_thin_layer_that_stops_conducting():
    valve = Operator(lambda t, x: np.where((abs(x - 0.337) < 0.005) & (t > 0.4), 1e-3, 1))
    problem = Problem(Grid((0, 1), 2), valve, initial=lambda x: x, boundary=held(0, 1))
    solution = hps.solve(problem, 10, discontinuities=[0.4], refine=1e-5)
    levels = np.cumsum([0, 0.332, 10, 0.658]) / 10.99
    assert error(solution, lambda x: np.interp(x, [0, 0.332, 0.342, 1], levels)) < 1e-4


def test_a_switch_of_a_wall_that_is_not_declared():
    walls = {"x-": Dirichlet(lambda t: 300 + 100 * (t > 7)), "x+": CLOSED}
    problem = Problem(Grid((0, 0.2), 2), Operator(45), capacity=3.7e6, initial=300, boundary=walls)
    solution = hps.solve(problem, 10, refine=1e-5)
    assert error(solution, lambda x: 300 + 100 * erfc(x / np.sqrt(12 * 45 / 3.7e6))) < 1e-5


def test_a_source_with_a_jump_that_moves_is_warned_of():
    problem = Problem(
        Grid((0, 1), 2),
        Operator(1e-2),
        initial=1,
        source=lambda t, x: 10.0 * (abs(x - 0.2 - t / 2) < 0.05),
        boundary=CLOSED,
    )
    with pytest.warns(hps.ResolutionWarning, match="the data jump"):
        solution = hps.solve(problem, 0.1, 1e-3, refine=1e-4)
    assert solution.total()[-1] == pytest.approx(1.1, abs=solution.stats["error"])


@pytest.mark.filterwarnings("ignore:The operator is ill-conditioned")
@pytest.mark.parametrize(("end", "tolerance"), [(0.13, 1e-6), (0.07, 1e-6), (0.11, 1e-8)])
def test_so_is_a_joint_inside_a_leaf(end, tolerance):
    """Copper on plastic. Leaves as narrow as the depth allows would make the solve singular."""

    def either(copper, plastic):
        return lambda x: np.where(x < 0, copper, plastic)

    problem = Problem(
        Grid((-0.2, end), 2),
        Operator(either(400, 0.2)),
        capacity=either(3.4e6, 1.5e6),
        initial=either(400, 300),
        boundary=CLOSED,
    )
    with pytest.warns(hps.ResolutionWarning, match="the data jump"):
        solution = hps.solve(problem, 1, refine=tolerance)
    joint = np.average([400, 300], weights=np.sqrt([400 * 3.4e6, 0.2 * 1.5e6]))
    rates = either(400 / 3.4e6, 0.2 / 1.5e6)

    def exact(x):
        return joint + (either(400, 300)(x) - joint) * erf(abs(x) / np.sqrt(4 * rates(x)))

    assert error(solution, exact) < 1e-5


@pytest.mark.parametrize(("end", "tolerance"), [(15, 1e-4), (30, 1e-4), (30, 1e-6)])
def test_a_front_into_an_unstable_state(end, tolerance):
    """An error ahead of it grows like exp(t)."""

    def wave(x, t=0):
        return (1 + np.exp((x - 5 * t / 6**0.5) / 6**0.5)) ** -2

    problem = Problem(
        Grid((-100, 300), 2),
        Operator(1),
        initial=lambda x: wave(x),
        nonlinear=lambda u: u * (1 - u),
        boundary=CLOSED,
    )
    solution = hps.solve(problem, end, refine=tolerance)
    assert error(solution, lambda x: wave(x, end)) < 10 * tolerance


def test_a_seed_below_the_tolerance_that_grows():
    def exact(x, t=7):
        spread = 1e-4 + 4e-4 * t
        return 300 + 1e-3 * np.exp(t - (x - 0.5) ** 2 / spread) / np.sqrt(spread)

    problem = Problem(
        Grid((-0.2, 1.4), 2),
        Operator(1e-4),
        initial=lambda x: exact(x, 0),
        nonlinear=lambda u: u - 300,
        boundary=CLOSED,
    )
    assert error(hps.solve(problem, 7, refine=1e-3), exact) < 1e-3


def test_a_constraint_with_steps_far_finer_than_the_mesh():
    def cahn_hilliard(leaves, **options):
        problem = Problem(
            Grid((0, 1), leaves),
            [{"mu": Operator(1)}, {"c": Operator(5e-4)}],
            components=["c", "mu"],
            capacity=[1, 0],
            implicit=lambda u: [0, u[1] - (u[0] ** 3 - u[0])],
            initial=[lambda x: 0.1 + 0.3 * np.cos(np.pi * x), 0],
            boundary=CLOSED,
        )
        return hps.solve(problem, 0.03, rtol=1e-8, **options).at(np.linspace(0, 1, 200))[-1, 0]

    assert abs(cahn_hilliard(2, refine=1e-3) - cahn_hilliard(32)).max() < 1e-3


@pytest.mark.parametrize(("p", "tolerance"), [(6, 1e-3), (8, 1e-6)])
def test_a_steady_state_near_a_resonance(p, tolerance):
    k = 10 * np.pi + 1e-3
    problem = Problem(
        Grid((0, 1), 3, p), Operator(1, reaction=k**2), initial=0, boundary=held(0, 1)
    )
    solution = hps.steady(problem, refine=tolerance)
    assert error(solution, lambda x: np.sin(k * x) / np.sin(k)) < 10 * tolerance


@pytest.mark.parametrize(("barrier", "tolerance"), [(12, 1e-3), (20, 1e-6), (22, 1e-3)])
def test_two_wells_share_the_mass_as_boltzmann_has_it(barrier, tolerance):
    def weight(x):
        return np.exp(-barrier * np.cos(4 * np.pi * x) / 2 - x)

    operator = Operator(1, drift=[lambda x: 2 * np.pi * barrier * np.sin(4 * np.pi * x) - 1])
    problem = Problem(Grid((0, 0.9), 2), operator, initial=1, boundary=CLOSED)
    mean = quad(weight, 0, 0.9, points=[0.25, 0.75])[0] / 0.9
    assert error(hps.steady(problem, refine=tolerance), lambda x: weight(x) / mean) < tolerance


def test_a_steady_layer_that_the_first_mesh_has_no_root_for():
    """A conductivity like that of a crystal, from 4 K to 300 K."""
    problem = Problem(Grid((0, 1), 2), Operator(lambda u: u**3), initial=300, boundary=held(4, 300))
    solution = hps.steady(problem, refine=1e-6)
    assert error(solution, lambda x: (4**4 + x * (300**4 - 4**4)) ** 0.25) < 1e-5


def burgers(initial):
    terms = {"initial": initial, "implicit": lambda u, ux: -u * ux, "boundary": held(0, -1)}
    return Problem(Grid((0, 1), 2), Operator(1e-3), **terms)


def test_so_for_a_shock_at_a_wall():
    solution = hps.steady(burgers(lambda x: -x), refine=1e-6)
    assert error(solution, lambda x: -np.tanh(x / 2e-3)) < 1e-5


def test_a_front_on_the_way_that_outruns_the_mesh_is_named(monkeypatch):
    monkeypatch.setattr(cycles, "_MOST_MARCHES", 2)
    with pytest.raises(hps.ConvergenceError, match="an initial that meets the walls' values"):
        hps.steady(burgers(0), refine=1e-6)


def test_a_lack_of_memory_gives_what_was_reached(monkeypatch):
    def limited(equation, *others, find=cycles.find_rest):
        if equation.layout.count > 12:
            raise MemoryError
        return find(equation, *others)

    monkeypatch.setattr(cycles, "find_rest", limited)
    problem = Problem(Grid((0, 1), 2), Operator(1e-7, [1]), initial=0, boundary=held(0, 1))
    with pytest.warns(hps.ResolutionWarning, match=r"near the limit of \d+ leaves"):
        assert hps.steady(problem, refine=1e-6).stats["error"] > 1e-3


@pytest.mark.parametrize(
    ("start", "steps"),
    [
        (700, {"dt": 0.5}),
        (700, {"max_step": 2}),
        (700, {"discontinuities": [700]}),
        (333.3, {"discontinuities": [333.3, 336.3]}),
    ],
    ids=str,
)
def test_a_short_and_narrow_pulse_in_a_quiet_run_is_found_and_kept(start, steps):
    def power(t):
        return (t > start) * (t < start + 3) * np.sin(np.pi * (t - start) / 3) ** 2

    def spot(x, age=0):
        spread = 1e-6 + 4e-8 * age
        return 1e-3 / np.sqrt(spread) * np.exp(-((x - 0.3712) ** 2) / spread)

    def exact(x):
        nodes, weights = np.polynomial.legendre.leggauss(40)
        times = start + 1.5 * (1 + nodes)
        return 1 + (1.5 * weights * power(times) * spot(x[..., None], 1000 - times)).sum(axis=-1)

    problem = Problem(
        Grid((0, 1), 2),
        Operator(1e-8),
        initial=1,
        boundary=CLOSED,
        source=lambda t, x: power(t) * spot(x),
    )
    assert error(hps.solve(problem, 1000, refine=1e-6, **steps), exact) < 1e-5


def test_a_spot_is_not_joined_away_while_a_quench_begins():
    def spot(x, t=0):
        spread = 1e-6 + 4e-8 * t
        return 1e-3 / np.sqrt(spread) * np.exp(-((x - 0.3712) ** 2) / spread)

    problem = Problem(
        Grid((0, 1), 2),
        Operator(1e-8),
        initial=lambda x: 1 + spot(x),
        boundary={"x-": Dirichlet(lambda t: 0 * t), "x+": CLOSED},
    )
    solution = hps.solve(problem, 100, refine=1e-6)
    assert error(solution, lambda x: erf(x / 2e-3) + spot(x, 100)) < 1e-5


def test_a_wall_that_jumps_so_late_that_no_step_can_follow_its_layer():
    wall = Dirichlet(lambda t: 300 + 800 * (t > 5000))
    boundary = {"x-": wall, "x+": CLOSED}
    slab = Problem(Grid((0, 0.2), 2), Operator(45), capacity=3.7e6, initial=300, boundary=boundary)
    solution = hps.solve(slab, 5000.001, t_eval=[5000.001], discontinuities=[5000], refine=1e-6)
    assert error(solution, lambda x: 1100 - 800 * erf(x / np.sqrt(4e-3 * 45 / 3.7e6))) < 1e-5


def test_a_front_at_rest_does_not_drift():
    def front(x):
        return np.tanh((x - 0.137) / 0.01)

    problem = Problem(
        Grid((-1, 1), 2),
        Operator(5e-5),
        initial=front,
        boundary=CLOSED,
        implicit=lambda u: u - u**3,
    )
    assert error(hps.solve(problem, 1e4, rtol=1e-8, refine=1e-3), front) < 1e-2


def test_nor_does_the_phase_of_a_breather():
    def breather(x, t=0):
        below = np.cosh(4 * x) + 4 * np.cosh(2 * x) + 3 * np.cos(4 * t)
        return 4 * np.exp(0.5j * t) * (np.cosh(3 * x) + 3 * np.exp(4j * t) * np.cosh(x)) / below

    problem = Problem(
        Grid((-30, 30), 2),
        Operator(0.5j),
        initial=breather,
        boundary=Dirichlet(0),
        nonlinear=lambda u: 1j * abs(u) ** 2 * u,
    )
    assert error(hps.solve(problem, 15, 4e-3, refine=1e-3), lambda x: breather(x, 15)) < 1e-2


def test_a_long_run_of_fishers_front_gets_leaves_for_its_tail():
    def front(x, t=0):
        return (1 + np.exp((x - 5 / 6**0.5 * t) / 6**0.5)) ** -2

    problem = Problem(
        Grid((-50, 400), 2),
        Operator(1),
        initial=front,
        boundary=CLOSED,
        nonlinear=lambda u: u * (1 - u),
    )
    assert error(hps.solve(problem, 60, refine=1e-4), lambda x: front(x, 60)) < 1e-3
