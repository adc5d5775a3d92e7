"""Fronts with the other features."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import erfc

import hpsgpu as hps
from hpsgpu import Dirichlet, Flux, Grid, Neumann, Operator, Problem, Robin, solve, steady
from hpsgpu.direct.hps.matrices import MatrixTree
from tests.support.fronts import CLOSED, SOILS, Melting
from tests.support.meshes import square
from tests.support.problems import coarse, gap

pytestmark = coarse
ICE, SLAB, END = Melting(width=0.01), Grid((0, 0.06), 8, 8), 1800
X = np.linspace(0, 0.06, 61)


def is_neumanns(values, t=END, ice=ICE):
    """As far as a cell of `SLAB` allows."""
    return abs(values - ice.exact(X, t)).mean() < 0.15


def wet(mesh):
    walls = {"left": Dirichlet(1), "*": CLOSED}
    return Problem(mesh, Operator(lambda u: u), initial=0, boundary=walls)


@pytest.mark.parametrize(
    ("problem", "end", "options"),
    [
        (ICE.problem(SLAB), END, {}),
        (ICE.problem(SLAB), END, {"dt": END / 6, "refine": 2e-2}),
        (SOILS["clay"].problem(Grid((0, 1), 4, 8), -3, pond=0.01), 4e3, {"dt": 2e3}),
        (SOILS["sand"].problem(Grid((0, 1), 4, 8), -1, rain=1e-5), 1e3, {"dt": 250}),
        (wet(square("hanging", 5)), 0.01, {"dt": 0.005}),
    ],
    ids=["melting", "refining", "clay", "rain", "a mesh"],
)
def test_the_device_gives_the_same(problem, end, options):
    cpu, cuda = (solve(problem, end, backend=name, **options) for name in ("cpu", "cuda"))
    assert cuda.stats["monotone"] > 0
    assert gap(cpu.u, cuda.u) < 1e-4 * abs(cpu.u).max()


@pytest.mark.parametrize(
    ("grid", "area"),
    [
        (Grid((0, 0.06), 6, 8, coordinates="spherical"), 4 * np.pi * 0.06**2),
        (Grid([(0, 0.06)] * 2, 3, 8, coordinates="cylindrical"), 4 * np.pi * 0.06**2),
        (Grid([(0, 0.06)] * 2, 4, 6, holes={"gap": lambda x, y: (x < 0.03) & (y < 0.03)}), 0.24),
        (Grid([(0, 0.06)] * 3, 2, 6), 6 * 0.06**2),
        (square("hanging", 6), 4),
    ],
    ids=["a ball", "a cylinder", "a hole", "a cube", "a mesh"],
)
def test_the_enthalpy_grows_by_what_flows_in(grid, area):
    solution = solve(ICE.problem(grid, initial=-1, boundary=Flux(1e4)), END, END / 4)
    before, after = grid.integrate(ICE.enthalpy(solution.u), conserved=True)
    assert solution.stats["monotone"] > 0
    assert after - before == pytest.approx(1e4 * area * END, rel=1e-8)
    assert np.nanmin(solution.u) > -1.01


@pytest.mark.parametrize(
    "grid",
    [
        Grid([(0, 0.06)] * 2, (7, 5), 7, periodic=(False, True)),
        Grid([(0, 0.06)] * 2, 6, 7, holes={"gap": lambda x, y: (x > 0.03) & (y < 0.02)}),
        Grid([(0, 0.06)] * 3, (4, 2, 3), 5),
    ],
    ids=["periodic", "a hole", "a cube"],
)
def test_merging_only_the_boxes_that_change_gives_what_merging_all_does(grid, monkeypatch):
    problem = ICE.problem(grid, initial=lambda y: -3 + 2 * np.sin(y * np.pi / 0.03))
    lazily, merge, were_partial = solve(problem, END, END / 3).u, MatrixTree.merge, []

    def merge_all(tree, is_changed, contacts):
        were_partial.append(is_changed is not None and not is_changed.all())
        merge(tree, None, contacts)

    monkeypatch.setattr(MatrixTree, "merge", merge_all)
    np.testing.assert_array_equal(solve(problem, END, END / 3).u, lazily)
    assert sum(were_partial) > 5


def test_walls_that_say_the_same_give_the_same():
    def run(wall):
        return solve(ICE.problem(SLAB, boundary={"x-": wall, "x+": CLOSED}), END, END / 20).u[-1]

    assert gap(run(Flux(1e3)), run(Neumann(1e3 / 0.6))) < 1e-3
    assert gap(run(Flux(lambda u: 50 * (20 - u))), run(Robin(50, 0.6, 1e3))) < 1e-3


@pytest.mark.parametrize("options", [{}, {"refine": 2e-2}])
def test_a_straight_front_stays_straight_on_skewed_leaves(options):
    solution, x = solve(wet(square("hanging", 6)), 0.1, **options), np.linspace(0, 1, 41)
    line = Problem(
        Grid((0, 1), 32, 8),
        Operator(lambda u: u),
        initial=0,
        boundary={"x-": Dirichlet(1), "x+": CLOSED},
    )
    error = gap(solution.at(x, x[:, None])[-1], solve(line, 0.1).at(x)[-1])
    assert error < 3 * solution.stats["error"] < (0.09 if options else 0.3)
    assert solution.u.min() > -1e-7


def test_each_member_has_its_own_front():
    starts = [-5, -0.5]
    both = ICE.problem(SLAB, initial=np.c_[starts] + 0 * SLAB.axes[0], ensemble=2)
    for u, far in zip(solve(both, END).at(X)[-1], starts, strict=True):
        assert is_neumanns(u, ice=replace(ICE, far=far))


def test_other_components_go_along_at_their_own_scales():
    """The third is a potential, and the melt conducts ten times as well."""
    problem = Problem(
        SLAB,
        [Operator(0.6), Operator(1e-7), Operator(lambda u: 1 + 9 * np.clip(10 * u[0] + 0.5, 0, 1))],
        components=3,
        stored=lambda u: [ICE.enthalpy(u[0]), u[1], 0],
        initial=[-5, 0, 0],
        boundary=[
            {"x-": Dirichlet(v), "x+": w}
            for v, w in [(20, CLOSED), (1e20, CLOSED), (1, Dirichlet(0))]
        ],
    )
    (heat, salt, potential), front = solve(problem, END).at(X)[-1], ICE.position(END)
    assert is_neumanns(heat)
    assert gap(salt / 1e20, erfc(X / 2 / np.sqrt(1e-7 * END))) < 5e-3
    assert potential[30] == pytest.approx(0.03 / (0.06 - 0.9 * front), abs=0.02)


@pytest.mark.parametrize("options", [{}, {"dt": END / 10}, {"dt": 30, "method": "backward-euler"}])
def test_snapshots_between_steps_are_right_and_change_no_step(options):
    solution = solve(ICE.problem(SLAB), END, t_eval=[777, 1234, END], **options)
    assert all(map(is_neumanns, solution.at(X), solution.t))
    assert gap(solution.u[-1], solve(ICE.problem(SLAB), END, **options).u[-1]) < 0.05


def test_a_store_resumes_and_remembers_its_fronts(tmp_path):
    problem, path = ICE.problem(SLAB), tmp_path / "ice.zarr"
    solve(problem, END / 2, END / 20, output=path)
    solve(problem, END, END / 20, output=path, resume=True)
    loaded, whole = hps.load(path), solve(problem, END, END / 20)
    assert gap(loaded.at(X)[-1], whole.at(X)[-1]) < 1e-4  # the iteration's tolerance
    assert loaded.stats["monotone"] == pytest.approx(whole.stats["monotone"], abs=0.02)


def test_a_stepper_goes_on_from_a_pickle_and_from_new_values():
    stepper = hps.Stepper(ICE.problem(SLAB), END / 20)
    stepper.step(10)
    twin = pickle.loads(pickle.dumps(stepper))
    stepper.u = -5 + 0 * stepper.u
    stepper.step(20)
    twin.step(10)
    assert gap(twin.u, stepper.u) < 1e-6
    assert is_neumanns(SLAB.interpolate(twin.u, X))


@pytest.mark.parametrize("initial", [5, lambda x: 10 - 400 * x], ids=["liquid", "a front"])
def test_a_stepper_feels_a_source_that_is_switched_between_steps(initial):
    power, gains = [0], []
    problem = ICE.problem(SLAB, initial=initial, boundary=CLOSED, source=lambda t: power[0])
    stepper, powers = hps.Stepper(problem, 100), [1e4, 1e4, 0, 2e4, 0]
    for power[0] in powers:
        before = ICE.enthalpy(stepper.u)
        stepper.step()
        gains.append(SLAB.integrate(ICE.enthalpy(stepper.u) - before, conserved=True))
    assert gap(np.array(gains) / (100 * 0.06), powers) < 1e-2


@pytest.mark.parametrize("grid", [Grid((0, 1), 3, 10), square("both", 6)], ids=["a line", "a mesh"])
def test_pictures_do_not_swing(grid):
    import matplotlib.pyplot as plt

    wall = "x-" if isinstance(grid, Grid) else "left"
    dry = Problem(
        grid, Operator(lambda u: u**3), initial=0, boundary={wall: Dirichlet(1), "*": CLOSED}
    )
    ax = solve(dry, 0.05, 0.01).plot(t=0.05)
    shown = ax.lines[0].get_ydata() if ax.lines else ax.collections[0].get_array()
    plt.close(ax.figure)
    assert -1e-7 < shown.min() < shown.max() < 1.001


def test_a_closed_body_settles_within_its_melting_range():
    problem = ICE.problem(SLAB, initial=lambda x: np.where(x < 0.045, 20, -5), boundary=CLOSED)
    mean = (3 * ICE.enthalpy(20) + ICE.enthalpy(-5)) / 4
    assert gap(ICE.enthalpy(steady(problem).u), mean) < 1e-6 * mean


def test_a_steady_front_takes_monotone_fluxes(backend):
    walls = {"x-": Dirichlet(1), "x+": Dirichlet(0)}
    dry = Problem(Grid((0, 1), 4, 8), Operator(lambda u: u**3), initial=0, boundary=walls)
    solution = steady(dry, backend=backend)
    assert solution.at(0.5)[0] == pytest.approx(0.5**0.25, abs=5e-3)
    assert solution.stats["monotone"] > 0


def test_steady_rain_drains_under_gravity_alone():
    soil = SOILS["sand"]
    solution = steady(soil.problem(Grid((0, 1), 8, 10), -0.2, rain=0.3 * soil.saturated))
    assert soil.k(solution.at(0.2)[0] + 0.2) == pytest.approx(0.3 * soil.saturated, rel=1e-3)
