"""Meshes with the other features, and their own calculus."""

import pickle

import numpy as np
import pytest

import hpsgpu as hps
from hpsgpu import Grid, Mesh, Operator
from hpsgpu.backend import to_host
from tests.support.meshes import KINDS, POINTS, disc, harmonic, harmonic_error, l_shape, square
from tests.support.problems import coarse, gap

ZERO, CLOSED = hps.Dirichlet(0), hps.Flux(0)


@pytest.mark.parametrize("kind", KINDS)
def test_the_calculus_of_a_smooth_function(kind):
    mesh = square(kind, 14)
    (x, y), probes = mesh.points(), np.random.default_rng(0).uniform(size=(2, 3, 30))
    u = harmonic(x, y)
    assert mesh.integrate([u, 2 * u]) == pytest.approx(
        (np.e - 1) * (np.cos(0.3) - np.cos(1.3)) * np.array([1, 2]), 1e-13
    )
    assert gap(np.array(mesh.gradient(u)), np.array([u, np.exp(x) * np.cos(y + 0.3)])) < 1e-10
    assert gap(mesh.interpolate(u, *probes), harmonic(*probes)) < 1e-12
    assert gap(mesh.interpolate(u, *POINTS.T), harmonic(*POINTS.T)) < 1e-13
    for point in (0.3, 0.3), (0.57, 0.42), (1, 0.2):
        assert mesh.integrate(mesh.delta(*point) * u) == pytest.approx(harmonic(*point), 1e-7)


def test_a_point_in_a_notch_is_nan_and_one_beyond_the_bounds_an_error():
    mesh = l_shape(6, 2)
    found = mesh.interpolate(mesh.points()[0], [0.5, 0.5, 1], [-0.5, 0, 1])
    assert np.isnan(found[0])
    assert found[1:] == pytest.approx([0.5, 1])
    with pytest.raises(ValueError, match=r"x = 40, y = 0 is outside the mesh, x in \[-1, 1\]"):
        mesh.interpolate(mesh.points()[0], 40, 0)


def test_points_on_a_curved_wall_are_found():
    mesh, angles = disc(12, 1e-3), np.linspace(0, 7, 50)
    found = mesh.interpolate(mesh.points()[1], 1e-3 * np.cos(angles), 1e-3 * np.sin(angles))
    assert gap(found, 1e-3 * np.sin(angles)) < 1e-12


def test_a_point_source_gives_the_greens_function():
    mesh = disc(14).graded((0, 0), 2)
    with pytest.warns(hps.ResolutionWarning):
        u = hps.factorize(mesh, Operator(1), ZERO).solve(-mesh.delta(0, 0))
    assert mesh.interpolate(u, 0.3, 0.4) == pytest.approx(np.log(2) / (2 * np.pi), abs=2e-7)


def cable(p):
    """A core of radius 2 mm in a sleeve of 5 mm."""
    angles = np.arange(6) * np.pi / 3
    ring = np.array([np.cos(angles), np.sin(angles)]).T
    inner = [(1 + k, 1 + (k + 1) % 6) for k in range(6)]
    cells = [(0, a, b) for a, b in inner] + [(a, b, b + 6, a + 6) for a, b in inner]
    walls = {"joint": inner, "skin": [(a + 6, b + 6) for a, b in inner]}
    curves = {
        "joint": lambda x, y: np.hypot(x, y) - 2e-3,
        "skin": lambda x, y: np.hypot(x, y) - 5e-3,
    }
    points = np.vstack([(0, 0), 2e-3 * ring, 5e-3 * ring])
    return Mesh(points, cells, p, walls=walls, curves=curves, regions={"core": range(6)})


@pytest.mark.parametrize("takes_u", [False, True])
def test_two_materials_meet_on_a_curve(takes_u):
    def conductivity(x, y):
        return np.where(np.hypot(x, y) < 2e-3, 400, 0.2)

    mesh = cable(16)
    problem = hps.Problem(
        mesh,
        Operator((lambda x, y, u: conductivity(x, y) + 0 * u) if takes_u else conductivity),
        initial=300,
        source=lambda x, y: 1e6 * (np.hypot(x, y) < 2e-3),
        boundary={"skin": hps.Dirichlet(300)},
    )
    rise = 1e6 * 2e-3**2 * (np.log(2.5) / (2 * 0.2) + 1 / (4 * 400))
    assert hps.steady(problem).at(0, 0)[0] - 300 == pytest.approx(rise, 1e-8)
    assert (mesh.walls, mesh.regions) == (("joint", "skin"), ("core",))


def test_coupled_components_with_a_constraint(backend):
    mesh = square("hanging", 11)
    mode = np.prod(np.cos(np.pi * np.array(mesh.points())), axis=0)
    problem = hps.Problem(
        mesh,
        [{1: Operator(1)}, {0: Operator(1)}],
        components=2,
        capacity=[1, 0],
        implicit=lambda u: [0, u[1]],
        initial=[mode, 0],
        boundary=CLOSED,
    )
    u = hps.solve(problem, 1e-3, 1e-4, backend=backend).u[-1]
    assert gap(u[0], mode * np.exp(-4 * np.pi**4 * 1e-3)) < 1e-6


@coarse
@pytest.mark.parametrize("diffusion", [1, lambda u: 1 + u**2], ids=["linear", "iterated"])
def test_the_members_of_an_ensemble_are_their_own_runs(diffusion, backend):
    mesh = square("hanging", 6)
    initial = np.multiply.outer([1, 1.5, 2], np.sin(3 * mesh.points()[0]))

    def run(initial, **more):
        problem = hps.Problem(mesh, Operator(diffusion), initial=initial, boundary=CLOSED, **more)
        return hps.solve(problem, 0.02, 0.01, backend=backend).u[-1]

    assert gap(run(initial, ensemble=3), np.array(list(map(run, initial)))) < 1e-7


@pytest.mark.parametrize(
    "options", [{"formulation": "slope"}, {"factor_dtype": "float32"}, {"dt": None}], ids=str
)
def test_other_ways_to_step_and_a_complex_field(options, backend):
    mesh = square("hanging", 11)
    mode = np.prod(np.sin(np.pi * np.array(mesh.points())), axis=0)
    problem = hps.Problem(mesh, Operator(0.1j), initial=mode, boundary=ZERO)
    u = hps.solve(problem, 0.1, **{"dt": 0.02} | options, backend=backend).u[-1]
    assert gap(u, mode * np.exp(-0.02j * np.pi**2)) < 1e-6


def test_single_precision(backend):
    assert harmonic_error(square("hanging", 8), dtype="float32", backend=backend) < 1e-4


def test_a_fixed_mean_batches_and_new_wall_values():
    mesh = square("hanging", 13)
    mode = np.cos(np.pi * mesh.points()[0])
    solver = hps.factorize(mesh, Operator(1), CLOSED, mean=2)
    assert gap(solver.solve(np.array([mode, -mode])), 2 - np.array([mode, -mode]) / np.pi**2) < 1e-9
    held = hps.factorize(mesh, Operator(1), ZERO)
    assert gap(held.solve(0, hps.Dirichlet(harmonic)), harmonic(*mesh.points())) < 1e-10
    with pytest.raises(ValueError, match="wall inside, but this was factorized without"):
        held.solve(0, {"inside": ZERO, "*": ZERO})


def test_a_piece_that_a_wall_cuts_off_needs_its_own_level():
    with pytest.raises(hps.SingularOperatorError, match="cut off a piece"):
        hps.factorize(square("both", 6), Operator(1), {"left": ZERO, "inside": CLOSED, "*": CLOSED})


@coarse
def test_a_stepper_is_pickled_and_assigned_to(backend):
    mesh = square("hanging", 6)
    problem = hps.Problem(
        mesh, Operator(1), initial=harmonic, boundary={"inside": ZERO, "*": CLOSED}
    )
    stepper = hps.Stepper(problem, 0.01, backend=backend)
    stepper.step()
    twin = pickle.loads(pickle.dumps(stepper))
    twin.u = 2 * twin.u
    for each in (stepper, twin):
        each.step(2)
    assert gap(to_host(twin.u), 2 * to_host(stepper.u)) < 1e-13
    assert pickle.loads(pickle.dumps(mesh)) == mesh != mesh.refined()


def test_the_narrower_of_two_names_wins():
    mesh = Mesh(
        POINTS, [(0, 2, 8, 6)], 8, walls={"all": lambda x: x < 9, "left": lambda x: x < 0.1}
    )
    boundary = {"all": hps.Dirichlet(lambda x: x), "left": hps.Flux(-1)}
    assert gap(hps.factorize(mesh, Operator(1), boundary).solve(0), mesh.points()[0]) < 1e-12


def test_a_grid_hands_its_regions_on():
    grid = Grid([(0, 1), (0, 1)], 2, 4, regions={"left": lambda x: x < 0.5, "last": [3]})
    assert Mesh.from_grid(grid).refined().regions == grid.regions == ("left", "last")
    assert grid != Grid([(0, 1), (0, 1)], 2, 4)


@coarse
def test_a_devices_launches_grow_with_the_depth_alone(standin):
    launches = []
    for levels in (1, 2, 3):
        mesh = square("hanging", 4).refined(levels=levels)
        solver = hps.factorize(mesh, Operator(1), ZERO, backend="cuda")
        rhs = solver.solve(standin.ones(mesh.shape))
        standin.counts.clear()
        solver.solve(rhs)
        launches.append(standin.counts["launches"])
        assert not standin.counts["uploads"] + standin.counts["downloads"]
    assert max(np.diff(launches)) <= 2 * 3  # two more levels, each up and down
