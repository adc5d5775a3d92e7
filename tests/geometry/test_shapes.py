"""Cylinders, spheres, mapped domains, holes and parts of walls."""

import numpy as np
import pytest
from scipy import special

import hpsgpu as hps
from hpsgpu import Grid, Operator
from hpsgpu.backend import to_host
from tests.support.problems import SQUARE, coarse, gap, orders
from tests.support.shapes import SHAPES, TURN, disc, l_shape, sphere, torus

ZERO, CLOSED = hps.Dirichlet(0), hps.Flux(0)


@pytest.mark.parametrize(("ndim", "p", "tolerance"), [(1, 16, 1e-8), (2, 12, 1e-6), (3, 10, 1e-6)])
def test_a_ball_cools(backend, ndim, p, tolerance):
    breaks = [[0, 0.4, 0.75, 1], [0, np.pi / 2, np.pi], [0, TURN]][:ndim]
    grid = Grid.from_breaks(breaks, p, (False, False, True)[:ndim], coordinates="spherical")
    problem = hps.Problem(grid, Operator(1), initial=1, boundary=hps.Robin(5, 1, 0))
    solution = hps.solve(problem, 0.3, 0.003 if ndim == 1 else 0.01, backend=backend)
    assert gap(solution.u[-1][0], 0.2459506041) < tolerance
    assert grid.integrate(solution.u[0]) == pytest.approx(4 * np.pi / 3, rel=1e-9)


def test_a_disc_has_bessels_eigenvalues(backend):
    rates, _ = hps.eigenmodes(
        hps.Problem(disc(2, 6, 18), Operator(1), initial=0, boundary=ZERO), 8, backend=backend
    )
    zeros = [
        special.jn_zeros(n, m)[-1]
        for n, m in [(0, 1), (1, 1), (1, 1), (2, 1), (2, 1), (0, 2), (3, 1), (3, 1)]
    ]
    assert rates == pytest.approx(-np.square(zeros), rel=1e-10)


@coarse
@pytest.mark.parametrize("mapped", [False, True])
def test_a_blob_crosses_the_centre(mapped):
    def exact(t, x, y):
        spread = 0.05 + 0.08 * t
        return 0.05 / spread * np.exp(-((x + 0.2 - t) ** 2 + y**2) / spread)

    velocity = [1, 0] if mapped else [lambda theta: np.cos(theta), lambda theta: -np.sin(theta)]
    errors = []
    for p in (8, 12, 16):
        grid = disc(3, 6, p, mapped)
        problem = hps.Problem(
            grid,
            Operator(0.02, velocity),
            initial=lambda x, y: exact(0, x, y),
            boundary=hps.Dirichlet(exact),
        )
        errors.append(gap(hps.solve(problem, 0.4, 0.004).u[-1], exact(0.4, *grid.points())))
    assert errors[2] < errors[1] / 30 < errors[0] / 900
    assert errors[2] < 1e-7


@pytest.mark.parametrize("ndim", [2, 3])
@coarse
def test_a_finite_cylinder_follows_its_series(backend, ndim):
    bounds = [(0, 1), (0, TURN), (0, 2)] if ndim == 3 else [(0, 1), (0, 2)]
    grid = Grid(
        bounds,
        (2, 1, 2) if ndim == 3 else 2,
        12,
        (False, ndim == 3, False)[:ndim],
        coordinates="cylindrical",
    )
    solution = hps.solve(
        hps.Problem(grid, Operator(1), initial=1, boundary=ZERO), 0.2, 0.005, backend=backend
    )
    r, z, j, k = 0.3, 0.7, special.jn_zeros(0, 20), np.pi / 2 * np.arange(1, 40, 2)
    radial = np.sum(2 / (j * special.j1(j)) * special.j0(j * r) * np.exp(-0.2 * j**2))
    axial = np.sum(2 / k * np.sin(k * z) * np.exp(-0.2 * k**2))
    assert solution.at(*[r, 1, z][:: 1 if ndim == 3 else 2])[-1] == pytest.approx(
        radial * axial, abs=1e-7
    )
    assert grid.integrate(solution.u[0]) == pytest.approx(TURN, rel=1e-12)
    assert ndim == 3 or solution.stats["solver"] == "separable"


@pytest.mark.parametrize(
    ("grid", "volume"),
    [
        (Grid((0, 2), 2, 8, coordinates="polar"), 4 * np.pi),
        (Grid((1, 2), 2, 8, coordinates="cylindrical"), 3 * np.pi),
        (Grid([(0, 1), (0, np.pi / 2)], 2, 8, coordinates="polar"), np.pi / 4),
        (disc(2, 4, 16, mapped=True), np.pi),
        (sphere(16), 4 * np.pi),
        (torus(16), 8 * np.pi**2),
        (l_shape(3, 6), 3),
        (SHAPES["round hole"](16), 4 - np.pi / 4),
    ],
)
def test_integrals_give_true_volumes(grid, volume):
    assert grid.integrate(np.ones(grid.shape)) == pytest.approx(volume, rel=1e-10)
    problem = hps.Problem(
        grid, None, initial=0, nonlinear=lambda u, integral: integral(1 + 0 * u) + integral(1)
    )
    assert np.nanmax(hps.solve(problem, 1, 1).u[-1]) == pytest.approx(2 * volume, rel=1e-8)


@coarse
def test_the_first_eigenvalue_of_the_l_shape():
    problem = hps.Problem(l_shape(8, 12), Operator(1), initial=0, boundary=ZERO)
    rates, modes = hps.eigenmodes(problem, 1)
    assert rates[0] == pytest.approx(-9.6397238440219, abs=1e-8)
    assert np.isnan(problem.grid.interpolate(modes[0], 0.5, -0.5))


@coarse
def test_motz(backend):
    near = 0.25 ** np.arange(8)
    grid = Grid.from_breaks([[*-near, 0, *near[::-1]], [0, *near[::-1]]], 10)
    boundary = {
        "y-": [hps.Dirichlet(0, where=lambda x: x < 0), hps.Neumann(0)],
        "x+": hps.Dirichlet(500),
        "*": CLOSED,
    }
    u = hps.factorize(grid, Operator(1), boundary, backend=backend).solve(0)
    assert grid.interpolate(u, 0.5, 0.5) == pytest.approx(330.75528395, rel=1e-6)


def moving(t, x, y):
    return np.cos(3 * t + x + 2 * y)


def moving_problem(name, p, live=False):
    """Under a diffusion of 2, with each kind of wall; `slope` is along the outward normal."""

    def slope(t, x, y, nx, ny):
        return -np.sin(3 * t + x + 2 * y) * (nx + 2 * ny) / np.hypot(nx, ny)

    def flux(normal):
        return hps.Flux(lambda t, x, y: 2 * slope(t, x, y, *normal(x, y)))

    def robin(normal):
        return hps.Robin(3, 1, lambda t, x, y: 3 * moving(t, x, y) + slope(t, x, y, *normal(x, y)))

    walls = {
        "square hole": {"x+": flux(lambda x, y: (1, 0)), "y-": robin(lambda x, y: (0, -1))},
        "round hole": {"s-": robin(lambda x, y: (-x, -y))},
        "channel": {
            "s+": flux(lambda x, y: (-0.2 * np.pi * np.cos(np.pi * x), 1)),
            "s-": robin(lambda x, y: (0, -1)),
        },
    }[name]
    return hps.Problem(
        SHAPES[name](p),
        Operator((lambda t: 2) if live else 2),
        initial=lambda x, y: moving(0, x, y),
        boundary={"*": hps.Dirichlet(moving)} | walls,
        source=lambda t, x, y: 10 * moving(t, x, y) - 3 * np.sin(3 * t + x + 2 * y),
    )


def moving_error(problem, end, dt, **options):
    u = hps.solve(problem, end, dt, **options).u[-1]
    return np.nanmax(np.abs(u - moving(end, *problem.grid.points())))


@coarse
@pytest.mark.parametrize("name", SHAPES)
def test_spectral_in_space_and_fourth_order_in_time(name):
    errors = [moving_error(moving_problem(name, p), 0.02, 0.002) for p in (6, 10, 14)]
    assert errors[2] < errors[1] / 30 < errors[0] / 900
    problem = moving_problem(name, 22)
    assert orders([moving_error(problem, 0.5, 1 / n) for n in (20, 40)]) >= 3.8


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("name", SHAPES)
def test_shapes_on_either_backend_and_through_the_iteration(backend, name, live):
    assert moving_error(moving_problem(name, 14, live), 0.02, 0.01, backend=backend) < 1e-6


@pytest.mark.parametrize("name", SHAPES)
def test_closed_walls_keep_the_mass(name):
    grid = SHAPES[name](21)
    problem = hps.Problem(
        grid, Operator(1), initial=lambda x, y: 1 + np.sin(x + 2 * y), boundary=CLOSED
    )
    u = hps.solve(problem, 30, 0.25).u
    assert np.ptp(grid.integrate(u)) < 1e-9


@pytest.mark.parametrize("live", [False, True])
def test_a_spheres_surface_against_harmonics(backend, live):
    def exact(t, x, y, z):
        return (
            np.exp(-2 * t) * x
            + np.exp(-6 * t) * (y * z + 3 * z**2 - 1)
            + np.exp(-12 * t) * x * y * z
        )

    grid = sphere(18)
    problem = hps.Problem(
        grid, Operator((lambda t: 1) if live else 1), initial=lambda x, y, z: exact(0, x, y, z)
    )
    assert (
        gap(hps.solve(problem, 0.03, 0.003, backend=backend).u[-1], exact(0.03, *grid.points()))
        < 1e-8
    )


def test_a_torus_against_a_manufactured_solution():
    def exact(t, a, b):
        return np.cos(t) * np.cos(a) * np.sin(b)

    def source(t, a, b):
        rho = 2 + np.cos(a)
        laplacian = (-np.cos(a) + np.sin(a) ** 2 / rho - np.cos(a) / rho**2) * np.sin(b)
        return -np.sin(t) * np.cos(a) * np.sin(b) - np.cos(t) * laplacian

    problem = hps.Problem(
        torus(18), Operator(1), initial=lambda a, b: exact(0, a, b), source=source
    )
    assert gap(hps.solve(problem, 1, 0.025).u[-1], exact(1, *problem.grid.mesh())) < 1e-8


@pytest.mark.parametrize("live", [False, True])
def test_a_european_put(backend, live):
    grid = Grid.from_breaks([0, 40, 70, 90, 100, 110, 140, 200, 400, 800], 16)
    rate = (lambda t: -0.05) if live else -0.05
    operator = Operator.from_coefficients(uxx=lambda x: 0.02 * x**2, ux=lambda x: 0.05 * x, u=rate)
    problem = hps.Problem(
        grid,
        operator,
        initial=lambda x: np.maximum(100 - x, 0),
        boundary={"x-": hps.Regular(), "x+": ZERO},
    )
    prices = hps.solve(problem, 1, 0.02, backend=backend).at([100, 0])[-1]
    assert gap(prices, [5.5735260223, 100 * np.exp(-0.05)]) < 1e-6


@pytest.mark.parametrize("term", ["nonlinear", "implicit"])
@pytest.mark.parametrize("mapped", [False, True])
def test_derivatives_are_physical(mapped, term):
    """A rigid rotation of `x` on a disc."""
    turn = (lambda x, y, ux, uy: y * ux - x * uy) if mapped else (lambda r, utheta: -r * utheta)
    exact = lambda t, x, y: x * np.cos(t) + y * np.sin(t)  # noqa: E731
    grid = disc(1, 4, 14, mapped)
    problem = hps.Problem(
        grid, Operator(0.1), initial=lambda x: x, boundary=hps.Dirichlet(exact), **{term: turn}
    )
    assert gap(hps.solve(problem, 0.1, 0.005).u[-1], exact(0.1, *grid.points())) < 1e-6
    theta = grid.mesh()[1]
    expected = [1 + 0 * theta, 0 * theta] if mapped else [np.cos(theta), -np.sin(theta)]
    assert gap(np.array(grid.gradient(grid.points()[0])), np.array(expected)) < 1e-8


@pytest.mark.parametrize(
    "grid", [disc(2, 4, 14), sphere(16), SHAPES["round hole"](14), SHAPES["channel"](12)]
)
def test_locate_inverts_points(grid):
    points = [c[::5, ::3] for c in grid.points()]
    found = grid.locate(*points)
    assert (
        gap(np.array([grid.interpolate(c, *found) for c in grid.points()]), np.array(points)) < 1e-9
    )
    with pytest.raises(ValueError, match="outside the grid"):
        grid.locate(*[9] * len(points))


def test_holes_are_nan_in_results_and_ignored_in_input(backend):
    grid = l_shape(0, 8)
    x, y = grid.mesh()
    hole = (x > 0) & (y < 0)
    given = np.where(hole, np.nan, 1.0)
    problem = hps.Problem(grid, Operator(given), initial=given, source=given, boundary=CLOSED)
    u = hps.solve(problem, 1, 0.5, backend=backend).u
    assert (np.isnan(u) == hole).all()
    assert gap(u[-1][~hole], 2) < 1e-12
    assert grid.interpolate(u[-1], [0.5, 0, 0.5], [0, -0.5, -0.5]) == pytest.approx(
        [2, 2, np.nan], nan_ok=True
    )


@coarse
def test_removed_leaves_store_nothing():
    sizes = [
        hps.factorize(
            Grid(SQUARE, 8, 12, holes=holes), Operator(lambda x, y: 1 + x * y), ZERO
        ).nbytes
        for holes in (None, {"core": lambda x, y: (abs(x - 0.5) < 0.375) & (abs(y - 0.5) < 0.375)})
    ]
    assert sizes[1] < 28 / 64 * sizes[0]


def test_holes_in_three_dimensions_and_across_a_seam(backend):
    def exact(x, y, z):
        return np.sin(2 * np.pi * x) * np.exp(y + z)

    hole = {"bar": lambda x, y, z: (x < 0.25) & (y > 0.5) & (z > 0.5)}
    grid = Grid([(0, 1)] * 3, (4, 2, 2), 11, (True, False, False), holes=hole)
    inverse = hps.factorize(grid, Operator(1), hps.Dirichlet(exact), backend=backend)
    u = to_host(inverse.solve(lambda x, y, z: (2 - 4 * np.pi**2) * exact(x, y, z)))
    assert np.nanmax(abs(u - exact(*grid.mesh()))) < 1e-8


def solved(grid, boundary):
    return hps.factorize(grid, Operator(1), boundary).solve(1)


BAR = {"bar": lambda x: abs(x - 0.5) < 0.25}
BAD = {
    "folds over": lambda: Grid(SQUARE, 2, 8, coordinates=lambda a, b: [(a - 0.3) ** 2, b]),
    r"kink.* along a inside the leaf at a in \[0, 0.5\]": lambda: Grid(
        SQUARE, 2, 8, coordinates=lambda a, b: [a, b + abs(a - 0.3)]
    ),
    "seam of theta does not close": lambda: Grid(
        [(0, 1), (0, 6.28)], 2, 8, (False, True), coordinates="polar"
    ),
    "seam of b does not close": lambda: Grid(
        [(1, 2), (0, 6)],
        4,
        8,
        (False, True),
        coordinates=lambda a, b: [a * np.cos(b), a * np.sin(b)],
    ),
    r"full turn.*periodic=\(False, True\)": lambda: Grid(
        [(0, 1), (0, TURN)], 2, 8, coordinates="polar"
    ),
    "cannot be negative": lambda: Grid((-1, 1), 2, 8, coordinates="spherical"),
    "hole 'notch' cuts through.*edges at x = 0.3 and y = 0.62": lambda: Grid(
        SQUARE, 4, 8, holes={"notch": lambda x, y: (x < 0.3) & (y > 0.62)}
    ),
    "curved or slanted": lambda: Grid(
        SQUARE, 4, 8, holes={"bore": lambda x, y: np.hypot(x, y) < 0.6}
    ),
    "removes no leaf": lambda: Grid(SQUARE, 4, 8, holes={"far": lambda x: x > 2}),
    "where= .* cuts through.*edges at x = 0.1": lambda: solved(
        Grid(SQUARE, 2, 8), {"y-": [hps.Flux(0, where=lambda x: x < 0.1), ZERO], "*": ZERO}
    ),
    "no condition for the part of 'y-'": lambda: solved(
        Grid(SQUARE, 2, 8), {"y-": hps.Flux(0, where=lambda x: x < 0.5), "*": ZERO}
    ),
    "no condition for the wall of the hole 'bar'": lambda: solved(
        Grid(SQUARE, 4, 8, holes=BAR), {"x": ZERO, "y": ZERO}
    ),
    r"cut off a piece.*x in \[0.75, 1\]": lambda: solved(
        Grid(SQUARE, 4, 8, holes=BAR), {"x-": ZERO, "*": CLOSED}
    ),
    "does not vanish": lambda: solved(Grid((0, 1), 2, 8), {"x-": hps.Regular(), "x+": ZERO}),
    "Give that side Regular": lambda: hps.factorize(
        Grid((0, 1), 2, 8), Operator(lambda x: x), {"x-": hps.Neumann(0), "x+": ZERO}
    ),
    "'r-', but that side collapses": lambda: solved(disc(2, 4, 8), {"r-": ZERO, "r+": ZERO}),
    "for Cartesian grids": lambda: hps.factorize(
        disc(2, 4, 8), Operator.from_coefficients(uxx=1, uyy=1), ZERO
    ),
    "'x', but the valid names on this spherical grid": lambda: hps.factorize(
        Grid((0, 1), 2, 8, coordinates="spherical"), Operator(lambda x: x), ZERO
    ),
    "does not fit this problem: the grid has holes": lambda: hps.factorize(
        l_shape(0, 8), Operator(1), ZERO, solver="separable"
    ),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused_with_the_cause(message):
    with pytest.raises((ValueError, TypeError, hps.SingularOperatorError), match=message):
        BAD[message]()
