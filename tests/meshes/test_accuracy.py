"""Convergence, conservation and stability on meshes, against exact solutions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import jn_zeros

import hpsgpu as hps
from hpsgpu import Grid, Mesh, Operator
from tests.support.meshes import (
    CELLS,
    KINDS,
    L_RATE,
    POINTS,
    SIDES,
    ball,
    disc,
    fan,
    first_rate,
    harmonic_error,
    l_shape,
    square,
)
from tests.support.problems import coarse, gap

pytestmark = coarse
ZERO, CLOSED = hps.Dirichlet(0), hps.Flux(0)


def wave(t, x, y):
    return np.exp(-0.5 * t) * np.sin(3 * x + 2 * y + t)


def slope(t, x, y):
    return np.exp(-0.5 * t) * np.cos(3 * x + 2 * y + t)


def with_every_wall(mesh):
    """`wave` solves it, under the diffusion 2."""
    boundary = {
        "left": hps.Dirichlet(wave),
        "right": hps.Neumann(lambda t, x, y: 3 * slope(t, x, y)),
        "bottom": hps.Flux(lambda t, x, y: -4 * slope(t, x, y)),
        "top": hps.Robin(3, 1, lambda t, x, y: 3 * wave(t, x, y) + 2 * slope(t, x, y)),
        "inside": hps.Dirichlet(wave),
    }
    return hps.Problem(
        mesh,
        Operator(2),
        initial=lambda x, y: wave(0, x, y),
        boundary=boundary,
        source=lambda t, x, y: 25.5 * wave(t, x, y) + slope(t, x, y),
    )


def error(mesh, end, dt, **options):
    u = hps.solve(with_every_wall(mesh), end, dt, **options).u[-1]
    return gap(u, wave(end, *mesh.points()))


@pytest.mark.parametrize("kind", KINDS)
def test_the_error_falls_spectrally(kind):
    errors = [error(square(kind, p), 0.02, 0.002) for p in (6, 9, 12, 15)]
    assert errors[0] < 1e-2
    assert all(errors[k + 1] < errors[k] / 1000 for k in range(2))
    assert errors[-1] < 1e-12


@pytest.mark.parametrize("kind", KINDS)
def test_the_order_in_time_is_four(kind):
    long, short = (error(square(kind, 16), 1, dt) for dt in (1 / 20, 1 / 40))
    assert np.log2(long / short) > 3.8


def test_so_it_is_on_each_backend(backend):
    assert error(square("hanging", 13), 0.01, 0.005, backend=backend) < 1e-8


@pytest.mark.parametrize("p", [5, 8])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("diffusion", [lambda x: 1 + x, lambda u: 1 + u**2], ids=["x", "u"])
def test_mass_is_kept_to_rounding_however_coarse(kind, p, diffusion):
    operator = Operator(diffusion, drift=[lambda y: 2 * y, -1])
    problem = hps.Problem(
        square(kind, p), operator, initial=lambda x, y: 2 + np.sin(9 * x * y), boundary=CLOSED
    )
    before, after = hps.solve(problem, 0.1, 0.02).total()
    assert abs(after / before - 1) < 2e-13


def test_a_wall_inside_cuts_only_if_it_has_a_condition():
    mesh = square("hanging", 10)
    is_left = mesh.points()[0].mean(axis=(1, 2)) < 0.5
    initial = np.broadcast_to(1.0 * is_left[:, None, None], mesh.shape)

    def at_rest(boundary):
        return hps.steady(hps.Problem(mesh, Operator(1), initial=initial, boundary=boundary)).u[0]

    assert gap(at_rest({"inside": CLOSED, "*": CLOSED}), initial) < 1e-10
    assert np.ptp(at_rest({"*": CLOSED})) < 1e-10


def test_a_flux_through_a_wall_inside_goes_into_both_sides():
    boundary = {"inside": hps.Flux(3), "*": CLOSED}
    problem = hps.Problem(square("both", 7), Operator(1), initial=0, boundary=boundary)
    length = np.linalg.norm(np.diff(POINTS[[1, 4, 7]], axis=0), axis=1).sum()
    assert hps.solve(problem, 0.5, 0.25).total()[-1] == pytest.approx(2 * 3 * length * 0.5, 1e-12)


@settings(max_examples=6)
@given(seed=st.integers(0, 99), kind=st.sampled_from(list(CELLS)))
def test_numbering_and_orientation_change_no_digit(seed, kind):
    rng = np.random.default_rng(seed)
    number = rng.permutation(len(POINTS))
    cells = [np.roll(number[list(c)], rng.integers(4))[:: rng.choice([1, -1])] for c in CELLS[kind]]
    cells = [cells[k] for k in rng.permutation(len(cells))]
    walls = SIDES | {"inside": number[[(1, 4), (7, 4)]]}
    meshes = square(kind, 7), Mesh(POINTS[number.argsort()], cells, 7, walls=walls)
    probes = rng.uniform(size=(2, 50))
    graded = (mesh.graded((0.57, 0.42), 2).refined(lambda x: x > 0.9) for mesh in meshes)
    first, second = (hps.solve(with_every_wall(mesh), 0.1, 0.05).at(*probes) for mesh in graded)
    assert gap(first, second) < 1e-12


GRIDS = [
    Grid.from_breaks([0, 0.2, 0.5, 1], 8),
    Grid([(0, 1), (0, 2)], (3, 1), 7, periodic=(False, True)),
    Grid([(0, 1), (0, 1)], 3, 6, holes={"gap": lambda x, y: (x > 2 / 3) & (y < 1 / 3)}),
    Grid([(0, 1)] * 3, 2, 5, periodic=(True, False, False)),
    Grid([(0, 1), (0, 2 * np.pi)], (2, 3), 7, periodic=(False, True), coordinates="polar"),
    Grid([(0, 1), (0, 1)], 2, 7, coordinates=lambda a, b: [a + b * b / 5, b + a / 4]),
]


@pytest.mark.parametrize("grid", GRIDS, ids=str)
def test_from_grid_gives_its_grids_numbers(grid):
    mesh = Mesh.from_grid(grid)
    rng = np.random.default_rng(0)
    probes = [rng.uniform(edges[0], edges[-1], 40) for edges in grid.breaks]
    first, second = (
        hps.solve(
            hps.Problem(
                each,
                Operator(lambda u: 1 + u**2),
                initial=lambda x: 1 + np.sin(2 * np.pi * x) / 2,
                boundary={"*": hps.Robin(1, 2, 1)},
                source=1,
            ),
            0.04,
            0.02,
        )
        for each in (grid, mesh)
    )
    # Between the points, corners count, and on a mesh each leaf has its own.
    inner = grid._domain.nodes(first.u, np.argwhere(grid._domain.present).T)
    inside = (..., *[slice(1, -1)] * grid.ndim)
    assert gap(second.u[inside], inner[inside]) < 1e-11
    assert gap(second.total(), first.total()) < 1e-11
    assert np.nanmax(abs(second.at(*probes) - first.at(*probes))[0]) < 1e-12
    assert mesh.walls == tuple(k[0] for k in grid._domain.wall_names.keys if k[0] in mesh.walls)


@pytest.mark.parametrize("grid", GRIDS, ids=str)
def test_its_hanging_faces_conserve_and_converge(grid):
    def run(mesh):
        problem = hps.Problem(
            mesh, Operator(1), initial=lambda x: np.sin(2 * np.pi * x) + 2, boundary={"*": CLOSED}
        )
        return hps.solve(problem, 0.02, 0.01)

    mesh = Mesh.from_grid(grid)
    hanging = mesh.refined(lambda x: abs(x - 0.1) < 0.05)
    assert mesh.shape[0] < hanging.shape[0] < 2**grid.ndim * mesh.shape[0]
    before, after = run(hanging).total()
    assert abs(after / before - 1) < 1e-13


@pytest.mark.parametrize("ndim", [2, 3])
def test_hanging_faces_in_a_box_keep_the_digits(ndim):
    def exact(x, y, z=0):
        return np.exp(x) * np.sin(y) + x * z

    mesh = Mesh.from_grid(Grid([(0, 1)] * ndim, 2, 10 + 2 * (ndim == 2)))
    mesh = mesh.graded([0] * ndim, 1).refined(lambda x, y: (x > 0.9) & (y < 0.1))
    u = hps.factorize(mesh, Operator(1), hps.Dirichlet(exact)).solve(0)
    assert gap(u, exact(*mesh.points())) < 1e-9


def test_sides_that_do_not_nest_are_cut_until_they_do():
    mesh = square("both", 12).graded((1, 0), 3).graded((1, 1), 2).refined().graded((0.6, 1), 2)
    assert mesh.shape[0] < 250
    assert mesh.integrate(np.ones(mesh.shape)) == pytest.approx(1, abs=1e-14)
    assert harmonic_error(mesh) < 1e-11


SLIVERS = Mesh([(0, 0), (1, 0), (1, 0.0875), (0, 1)], [(0, 1, 2), (0, 2, 3)], 6)
STABLE = {
    **{kind: square(kind, 6) for kind in KINDS},
    "32 to 1": square("quadrilaterals", 5).refined(
        lambda x, y: (x < 0.45) & (np.hypot(x - 0.45, y) < 1e-3), 5
    ),
    "5 degrees": SLIVERS,
    "ball": ball(7),
    "ball, p even": ball(8).refined(lambda x, y: (x < 0.2) & (y > 0.8)),
}


@pytest.mark.parametrize("name", STABLE)
@pytest.mark.parametrize("wall", [ZERO, CLOSED], ids=repr)
def test_no_mode_grows(name, wall):
    mesh = STABLE[name]
    size = mesh.shape[0] * (mesh.p - 2) ** 2
    initial = np.pad(
        np.eye(size).reshape(size, -1, mesh.p - 2, mesh.p - 2), [(0, 0)] * 2 + [(1, 1)] * 2
    )
    problem = hps.Problem(mesh, Operator(1), initial=initial, boundary=wall, ensemble=size)
    stepper = hps.Stepper(problem, 1e-3, method="backward-euler")
    stepper.step()
    factors = np.linalg.eigvals(stepper.u[..., 1:-1, 1:-1].reshape(size, size))
    assert (1 - 1 / factors).real.max() / 1e-3 < 1e-6


def test_the_first_eigenvalue_of_a_disc_from_a_dozen_triangles():
    assert first_rate(disc(12)) == pytest.approx(-(jn_zeros(0, 1)[0] ** 2), abs=1e-10)


def test_curves_move_points_onto_the_wall_and_work_in_any_units():
    angles, radius = np.arange(5) * 2 * np.pi / 5, 3e-9
    points = radius * np.array([(0, 0), *zip(np.cos(angles), np.sin(angles), strict=True)]).round(3)
    cells = [(0, 1 + k, 1 + (k + 1) % 5) for k in range(5)]
    mesh = Mesh(points, cells, 16, curves={"*": lambda x, y: np.hypot(x, y) - radius})
    assert first_rate(mesh) * radius**2 == pytest.approx(-(jn_zeros(0, 1)[0] ** 2), abs=1e-9)


def test_a_ball_from_half_a_disc_follows_its_series():
    radius, diffusion, end = 0.02, 1.2e-5, 3.0
    problem = hps.Problem(ball(14, radius), Operator(diffusion), initial=1, boundary={"rim": ZERO})
    solution = hps.solve(problem, end, rtol=1e-8, refine=1e-8)
    r, n = np.hypot(*solution.grid.points())[..., None] / radius, np.arange(1, 30)
    terms = (
        -2 * (-1.0) ** n * np.sinc(n * r) * np.exp(-((n * np.pi / radius) ** 2) * diffusion * end)
    )
    assert gap(solution.u[-1], terms.sum(axis=-1)) < 1e-7
    assert solution.total()[0] == pytest.approx(4 / 3 * np.pi * radius**3, 1e-10)


def test_its_modes_are_those_of_a_ball():
    problem = hps.Problem(ball(14), Operator(1), initial=0, boundary=ZERO)
    expected = [np.pi**2, 4.493409457909064**2, 5.763459196894550**2]  # zeros of j0, j1 and j2
    assert -hps.eigenmodes(problem, 3)[0] == pytest.approx(expected, rel=1e-9)


def test_a_cylindrical_mesh_has_both_names_for_its_axes():
    mesh = fan(np.linspace(0, np.pi / 2, 3), 12, coordinates="cylindrical")
    solver = hps.factorize(mesh, Operator(1), hps.Dirichlet(lambda r, y: r * r - 2 * y * y))
    (r, z), u = mesh.points(), solver.solve(0)
    assert gap(u, r * r - 2 * z * z) < 1e-9
    assert gap(np.array(mesh.gradient(u)), np.array([2 * r, -4 * z])) < 1e-7


def test_the_first_eigenvalue_of_the_l_shape():
    mesh = l_shape(12, 8)
    assert mesh.shape[0] <= 90
    assert first_rate(mesh) == pytest.approx(L_RATE, abs=1e-8)


def test_a_strip_with_one_side_conserves():
    angles = np.arange(8) * np.pi / 4
    rings = [(2 + s * np.cos(angles / 2), s * np.sin(angles / 2)) for s in (-0.4, 0.4)]
    points = np.hstack([[r * np.cos(angles), r * np.sin(angles), z] for r, z in rings]).T
    cells = [(k, k + 1, k + 9, k + 8) for k in range(7)] + [(7, 8, 0, 15)]
    mesh = Mesh(points, cells, 8).refined(lambda x, y: (x > 1) & (y > 0))
    problem = hps.Problem(mesh, Operator(1), initial=lambda x, z: 3 + x + z, boundary=CLOSED)
    solution = hps.solve(problem, 200, 10)
    assert solution.total()[1] == pytest.approx(solution.total()[0], 1e-12)
    assert np.ptp(solution.u[-1]) < 1e-9
    short = hps.solve(problem, 0.5, 0.1)  # across the seam, u is continuous
    seam = points[0] + (points[8] - points[0]) * np.array([[0.2], [0.7]])
    sides = (short.at(*(seam + np.array([0, gap_, 0])).T)[-1] for gap_ in (-1e-7, 1e-7))
    assert gap(*sides) < 1e-3


BOX = [(0, 0), (1, 0), (1, 1), (0, 1)]


@pytest.mark.parametrize(
    ("top", "area"), [(lambda x: 0.1 * x, 1.05), (lambda x: 0.1 * np.sin(np.pi * x) ** 2, 1.05)]
)
def test_a_curve_leaves_the_next_wall_straight_and_may_be_a_wave(top, area):
    curves = {"top": lambda x, y: y - 1 - top(x)}
    mesh = Mesh(BOX, [(0, 1, 2, 3)], 20, walls={"top": [(2, 3)]}, curves=curves)
    assert mesh.integrate(np.ones(mesh.shape)) == pytest.approx(area, 1e-13)


@pytest.mark.parametrize("miss", [-1e-4, 1e-4])
def test_it_leaves_the_axis_closed(miss):
    points, curves = (
        [(1e-12, 0), (1, 0), (0, 1 + miss), (0, -1)],
        {"*": lambda r, z: np.hypot(r - 0.0, z) - 1},
    )
    mesh = Mesh(points, [(0, 1, 2), (0, 1, 3)], 16, curves=curves, coordinates="cylindrical")
    assert first_rate(mesh) == pytest.approx(-(np.pi**2), 1e-9)


def test_slivers_and_an_extreme_anisotropy_draw_a_warning():
    points = [(0, 0), (0.4, 0), (1, 0), (0, 1e-5), (0.6, 1e-5), (1, 1e-5)]
    oblique = Operator([[1, 1 - 1e-6], [1 - 1e-6, 1]])
    for space, operator in (
        (Mesh(points, [(0, 1, 4, 3), (1, 2, 5, 4)], 6), Operator(1)),
        (Grid([(0, 1), (0, 1)], 2, 6), oblique),
    ):
        with pytest.warns(RuntimeWarning, match="too skewed"):
            hps.factorize(space, operator, ZERO)
