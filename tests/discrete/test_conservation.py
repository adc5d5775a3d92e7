"""Problems that a scheme gets wrong in silence unless it is one scheme, in flux form."""

import numpy as np
import pytest
from scipy import special
from scipy.optimize import brentq

import hpsgpu as hps
from hpsgpu import Dirichlet, Flux, Grid, Operator, Problem
from hpsgpu.backend import to_host
from tests.support.problems import SQUARE, coarse, gap
from tests.support.shapes import TURN, disc

ZERO, CLOSED = Dirichlet(0), Flux(0)


@pytest.mark.parametrize(("leaves", "p"), [(4, 16), (4, 15), (2, 8)])
@coarse
def test_closed_walls_make_no_ions(leaves, p):
    grid = Grid((0, 10), leaves, p)
    ions = Problem(
        grid,
        [
            {0: Operator(1), 2: Operator(lambda u: u[0])},
            {1: Operator(1), 2: Operator(lambda u: -u[1])},
            Operator(1),
        ],
        components=3,
        capacity=[1, 1, 0],
        initial=[1, 1, 0],
        implicit=lambda u: [0, 0, u[0] - u[1]],
        boundary=[CLOSED, CLOSED, {"x-": Dirichlet(-1), "x+": Dirichlet(1)}],
    )
    solution = hps.solve(ions, 1e5)
    assert gap(solution.total()[:, :2], 10) < 1e-8  # after 100,000 times the time of diffusion
    assert p < 15 or gap(grid.integrate(solution.u[-1, :2]), 10) < 1e-5


@coarse
@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("options", [{"dt": 0.01}, {"rtol": 1e-3}])
def test_an_approximate_inverse_conserves_too(backend, ndim, options):
    grid = Grid.from_breaks([[0, 0.3, 1]] * ndim, 6)
    start = 1 + np.cos(sum(grid.mesh())) / 4
    problem = Problem(
        grid,
        Operator(lambda u, x: 1 + u**2 + x, drift=[1] * ndim),
        initial=[start, 2 * start],
        ensemble=2,
        boundary={"x-": Flux(2), "*": CLOSED},
    )
    solution = hps.solve(problem, 0.02, solver="separable", backend=backend, **options)
    assert gap(np.diff(solution.total(), axis=0), 2 * 0.02) < 1e-13


FLOW = 4.2e5  # of water at 0.1 m/s, times its heat capacity
DUCTS = {
    "velocity": {"operator": Operator(0.6, [FLOW])},
    "velocity in t": {"operator": Operator(0.6, [lambda t: FLOW])},
    "drift": {"operator": Operator(0.6, drift=[FLOW])},
    "coefficients": {"operator": Operator.from_coefficients(uxx=0.6, ux=-FLOW)},
    "implicit": {"operator": Operator(0.6), "implicit": lambda ux: -FLOW * ux},
    "nonlinear": {"operator": Operator(0.6), "nonlinear": lambda ux: -FLOW * ux},
}


@pytest.mark.parametrize("p", [11, 12])
@pytest.mark.parametrize("name", DUCTS)
@coarse
def test_all_heat_leaves_a_duct_whose_outlet_layer_is_not_resolved(name, p):
    walls = {"x-": Dirichlet(10), "x+": hps.Neumann(0)}
    duct = Problem(
        Grid((0, 1), 4, p), capacity=4.2e6, source=1e6, initial=10, boundary=walls, **DUCTS[name]
    )
    assert hps.steady(duct).at(1)[0] - 10 == pytest.approx(1e6 / FLOW, rel=1e-5)


@pytest.mark.parametrize(("leaves", "p"), [(3, 11), (4, 13)])
def test_a_fast_flow_round_a_closed_loop_settles(leaves, p):
    loop = Problem(
        Grid([(0, 0.1), (0, 1e-3)], leaves, p, periodic=(True, False)),
        Operator(1e-9, drift=[1e-4, 0]),
        initial=lambda x, y: 1 + np.cos(np.pi * y / 1e-3) + np.sin(20 * np.pi * x) / 2,
        boundary=CLOSED,
    )
    assert gap(hps.steady(loop).u, 1) < 1e-8


@pytest.mark.parametrize("p", [11, 12, 16])
@pytest.mark.parametrize("backend", ["cpu", "cuda"])
@coarse
def test_the_tree_keeps_its_digits_in_a_long_heated_pipe(backend, p):
    radius, length, flow, heating = 0.005, 20, 4.18e5, 1000
    grid = Grid([(0, radius), (0, length)], (2, 4), p, coordinates="cylindrical")
    water = Operator(0.6, [0, lambda r: 2 * flow * (1 - (r / radius) ** 2)])
    walls = {"z-": Dirichlet(293), "z+": hps.Neumann(0), "r+": Flux(heating)}
    tree, separable = (
        to_host(hps.factorize(grid, water, walls, solver=name, backend=backend).solve(0))
        for name in ("hps", "separable")
    )
    bulk = 293 + 2 * heating * length / (flow * radius)
    assert gap(tree[-1, -1], bulk + 11 / 24 * heating * radius / 0.6) < 1e-4  # Nu = 48 / 11
    assert gap(tree, separable) < 1e-8


def ellipse(p):
    mapping = lambda a, b: [2 * a * np.cos(b), a * np.sin(b)]  # noqa: E731
    return Grid([(0, 1), (0, TURN)], (2, 6), p, (False, True), coordinates=mapping)


def triangle(p):
    return Grid(SQUARE, 2, p, coordinates=lambda a, b: [a, a * b])


def ellipsoid(p):
    def mapping(r, a, b):
        return [1.5 * r * np.sin(a) * np.cos(b), r * np.sin(a) * np.sin(b), 0.8 * r * np.cos(a)]

    return Grid(
        [(0, 1), (0, np.pi), (0, TURN)], (1, 2, 4), p, (False, False, True), coordinates=mapping
    )


def turning(xx, xy, yy):
    """A constant Cartesian matrix, along the unit vectors of polar coordinates."""
    mean, half = (xx + yy) / 2, (xx - yy) / 2

    def mixed(theta):
        return xy * np.cos(2 * theta) - half * np.sin(2 * theta)

    def radial(theta):
        return mean + half * np.cos(2 * theta) + xy * np.sin(2 * theta)

    return [[radial, mixed], [mixed, lambda theta: 2 * mean - radial(theta)]]


# Each with its diffusion, and the sum of the entries of that matrix.
COLLAPSED = {
    "ellipse": (lambda: ellipse(16), 1, 2, 1e-8),
    "triangle": (lambda: triangle(12), 1, 2, 1e-10),
    "anisotropic disc": (lambda: disc(2, 6, 16), turning(2, 0.5, 1), 4, 1e-8),
    "mapped disc": (lambda: disc(2, 6, 16, mapped=True), [[2, 0.5], [0.5, 1]], 4, 1e-8),
    "ellipsoid": (lambda: ellipsoid(11), 1, 3, 1e-5),
}


@pytest.mark.parametrize("name", COLLAPSED)
def test_a_collapsed_side_with_mixed_derivatives(name):
    make, diffusion, total, tolerance = COLLAPSED[name]
    grid = make()

    def exact(t, x, y, z=0):
        return np.exp(-total * t / 4) * np.sin((x + y + z) / 2 + 1)

    start = exact(0, *grid.points())
    inverse = hps.factorize(grid, Operator(diffusion), Dirichlet(start))
    assert gap(inverse.solve(-total / 4 * start), start) < tolerance
    problem = Problem(grid, Operator(diffusion), initial=start, boundary=Dirichlet(exact))
    assert gap(hps.solve(problem, 0.02, 0.01).u[-1], exact(0.02, *grid.points())) < tolerance


def mathieu_rate(a, b):
    """The first eigenvalue of the ellipse with the half axes `a > b`."""
    focus = np.sqrt(a * a - b * b)
    q = brentq(lambda q: special.mathieu_modcem1(0, q, np.arccosh(a / focus))[0], 1, 4)
    return 4 * q / focus**2


@pytest.mark.parametrize(
    ("grid", "diffusion", "rate"),
    [
        (ellipse(16), 1, mathieu_rate(2, 1)),
        (disc(2, 6, 16), turning(0.25, 0, 1), mathieu_rate(2, 1)),
        (triangle(14), 1, 5 * np.pi**2),
        (ellipsoid(10), np.diag([2.25, 1, 0.64]).tolist(), np.pi**2),
    ],
    ids=["ellipse", "anisotropic disc", "triangle", "ellipsoid"],
)
def test_its_first_mode(grid, diffusion, rate):
    rates, _ = hps.eigenmodes(Problem(grid, Operator(diffusion), initial=0, boundary=ZERO), 1)
    assert rates[0] == pytest.approx(-rate, rel=1e-8 if grid.ndim == 2 else 1e-6)


def test_one_leaf_may_run_from_pole_to_pole():
    grid = Grid([(0, 1), (0, np.pi)], 1, 18, coordinates="spherical")
    u = hps.factorize(grid, Operator(1), Dirichlet(lambda theta: np.cos(theta))).solve(0)
    assert gap(u, grid.points()[1]) < 1e-10


@pytest.mark.parametrize("wall", [hps.Robin(1, 1, lambda x: 2 * x), Flux(lambda x, u: 2 * x - u)])
def test_a_mapping_whose_jacobian_vanishes_at_corners(wall):
    def to_disc(a, b):
        return [a * np.sqrt(1 - b * b / 2), b * np.sqrt(1 - a * a / 2)]

    grid = Grid([(-1, 1)] * 2, 4, 16, coordinates=to_disc)
    found = hps.steady(Problem(grid, Operator(1), initial=0, boundary=wall))
    assert gap(found.u[0], grid.points()[0]) < 1e-9


WITH_AND_WITHOUT_T = {
    "diffusion": lambda k: {"operator": Operator(k)},
    "drift": lambda k: {"operator": Operator(1, drift=k)},
    "velocity": lambda k: {"operator": Operator(1, k)},
    "capacity": lambda k: {"operator": Operator(1), "capacity": k},
    "uxx": lambda k: {"operator": Operator.from_coefficients(uxx=k)},
    "robin": lambda k: {"operator": Operator(1), "boundary": hps.Robin(k, 1, 1)},
}


@coarse
@pytest.mark.parametrize("name", WITH_AND_WITHOUT_T)
def test_an_unused_t_changes_nothing(name):
    def run(k):
        stated = {"boundary": CLOSED} | WITH_AND_WITHOUT_T[name](k)
        problem = Problem(Grid((0, 1), 2, 8), initial=lambda x: np.cos(np.pi * x), **stated)
        return hps.solve(problem, 0.05, 0.005).u[-1]

    assert gap(run(lambda x: 1.2 + np.sin(9 * x)), run(lambda x, t: 1.2 + np.sin(9 * x))) < 1e-11


def as_matrix(own, mixed):
    return Operator([[own, mixed], [mixed, 1]])


GUARDED = {
    "positive definite": lambda f: {"operator": as_matrix(f(1), 2)},
    "must be positive .* negative or zero": lambda f: {"operator": as_matrix(1, f(-1.5))},
    r"uxx.*positive definite": lambda f: {"operator": Operator.from_coefficients(f(1), 3, 1)},
    "no negative real part": lambda f: {"operator": Operator(f(-0.5 + 1j))},
    "if complex": lambda f: {"operator": as_matrix(f(1 + 3j), 2)},
    "capacity must be positive": lambda f: {"capacity": f(-1)},
    "Give that side Regular": lambda f: {"operator": Operator(f("x")), "boundary": Flux(1)},
    "does not vanish": lambda f: {"operator": Operator(f(1)), "boundary": hps.Regular()},
    "alpha and beta are both zero": lambda f: {"boundary": hps.Robin(f(0), 0, 1)},
}


@pytest.mark.parametrize("takes", ["x", "x, t"])
@pytest.mark.parametrize("message", GUARDED)
def test_each_guard_holds_on_every_path(backend, message, takes):
    stated = GUARDED[message](lambda value: eval(f"lambda {takes}: {value} + 0 * x"))
    problem = Problem(
        Grid(SQUARE, 2, 8), **{"operator": Operator(1), "initial": 0, "boundary": ZERO} | stated
    )
    for run in (
        lambda **o: hps.solve(problem, 0.01, 0.01, **o),
        lambda **o: hps.steady(problem, **o),
    ):
        with pytest.raises(ValueError, match=message):
            run(backend=backend)


@pytest.mark.parametrize("mixed", [lambda t: 4 * t, lambda u: u])
def test_a_matrix_that_stops_being_definite_ends_the_run(backend, mixed):
    problem = Problem(Grid(SQUARE, 2, 6), as_matrix(1, mixed), initial=0, source=4, boundary=CLOSED)
    with pytest.raises(hps.DivergenceError, match=r"positive definite.* at t = 0\.27"):
        hps.solve(problem, 0.9, 0.03, backend=backend)


@pytest.mark.parametrize("takes", ["x", "x, t"])
@coarse
def test_an_oblique_wall_is_warned_of_on_every_path(takes):
    operator = as_matrix(eval(f"lambda {takes}: 1 + 0 * x"), 0.9)
    problem = Problem(
        Grid(SQUARE, 2, 8), operator, initial=0, boundary={"*": ZERO, "x+": hps.Neumann(0)}
    )
    with pytest.warns(RuntimeWarning, match="use Flux"):
        hps.solve(problem, 0.01, 0.01)


POINT_MASSES = {
    "matrix": (Grid(SQUARE, 3, 12), [[1, 0.5], [0.5, 1]], (1 / 3, 1 / 3)),
    "variable": (Grid(SQUARE, 3, 12), lambda x, y: np.exp(2 * x * y), (0.4, 0.9)),
    "wall": (Grid(SQUARE, 3, 10), [[1, 0.5], [0.5, 1]], (0, 0.5)),
    "centre of an ellipse": (ellipse(12), 1, (0, 0)),
    "ball": (Grid((0, 1), 3, 12, coordinates="spherical"), 1, (0.2,)),
}


@coarse
@pytest.mark.parametrize("name", POINT_MASSES)
def test_a_point_mass_stays_one(name):
    grid, diffusion, point = POINT_MASSES[name]
    mass = grid.delta(*point)
    solution = hps.solve(Problem(grid, Operator(diffusion), initial=mass, boundary=CLOSED), 1, 0.02)
    assert gap(solution.total(), 1) < 1e-11
    assert gap(grid.integrate(solution.u), 1) < 1e-8
    fed = hps.solve(
        Problem(grid, Operator(diffusion), initial=0, source=mass, boundary=CLOSED), 1, 0.1
    )
    assert gap(fed.total(), fed.t) < 1e-11


PIECES = {
    "corner": Grid([(0, 2)] * 2, 2, 8, holes={"gap": lambda x, y: (x - 1) * (y - 1) < 0}),
    "edge": Grid([(0, 2)] * 3, 2, 6, holes={"gap": lambda x, y: (x - 1) * (y - 1) < 0}),
    "vertex": Grid(
        [(0, 2)] * 3,
        2,
        6,
        holes={"gap": lambda x, y, z: ((x > 1) != (y > 1)) | ((x > 1) != (z > 1))},
    ),
    "seam": Grid([(0, 2)] * 2, 2, 8, True, holes={"gap": lambda x, y: (x - 1) * (y - 1) < 0}),
}


@coarse
@pytest.mark.parametrize("name", PIECES)
def test_pieces_that_only_touch_stay_apart(name):
    grid = PIECES[name]
    problem = Problem(grid, Operator(1), initial=lambda x: 1.0 * (x > 1), boundary=CLOSED)
    solution = hps.solve(problem, 1, 0.5)
    diagonal = np.array([0.01, 0.99, 1.01, 1.99])
    assert gap(solution.at(*[diagonal] * grid.ndim)[-1], [0, 0, 1, 1]) < 1e-11
    assert gap(solution.at(0.99, *[1] * (grid.ndim - 1))[-1], 0) < 1e-11  # on a wall
    assert grid.integrate(solution.u[-1]) == pytest.approx(solution.total()[0], rel=1e-11)
    assert np.nanmax(np.abs(grid.gradient(solution.u[-1]))) < 1e-9


def test_initial_data_need_not_be_periodic_for_an_iteration():
    def run(diffusion):
        problem = Problem(
            Grid((0, 1), 4, 12, periodic=True), Operator(diffusion), initial=lambda x: x
        )
        return hps.solve(problem, 1, 0.02).u[-1]

    assert gap([run(1), run(lambda t: 1), run(lambda u: 1 + u)], 0.5) < 1e-9


@pytest.mark.parametrize(("leaves", "p"), [(2, 8), (3, 10), (4, 12), (4, 13)])
@pytest.mark.parametrize("capacity", [1, lambda y: 1 + y])
def test_the_tree_keeps_its_digits_in_a_very_fast_flow_round_a_periodic_axis(leaves, p, capacity):
    grid = Grid([(0, 1), (0, 0.1)], leaves, p, periodic=(True, False))
    operator, y = Operator(lambda y: 1e-8 * (1 + 0 * y), [1, 0]), 10 * grid.axes[1]
    exact, cold = 4 * y * (1 - y), hps.Dirichlet(0)
    assert gap(hps.factorize(grid, operator, cold, solver="hps").solve(-8e-6), exact) < 1e-8
    duct = hps.Problem(grid, operator, initial=0, source=8e-6, capacity=capacity, boundary=cold)
    assert gap(hps.solve(duct, 1e8, 1e7, solver="hps", method="backward-euler").u[-1], exact) < 1e-7
