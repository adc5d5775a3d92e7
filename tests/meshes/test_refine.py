"""`refine=`, from two leaves an axis and no other hint, against exact solutions."""

import numpy as np
import pytest
from scipy.special import erf, erfc, expit

import hpsgpu as hps
from hpsgpu import Grid, Mesh, Operator
from hpsgpu.drivers import refiner
from tests.support.meshes import disc, l_shape, square
from tests.support.problems import gap

ZERO, CLOSED = hps.Dirichlet(0), hps.Flux(0)
TOLERANCES = pytest.mark.parametrize("tolerance", [1e-4, 1e-6, 1e-9])


def unit(ndim, p=16):
    return Grid([(0, 1)] * ndim, 2, p)


def require_within(solution, exact, tolerance):
    """Each snapshot, relative to its own largest value."""
    assert isinstance(solution.grid, Mesh)
    assert solution.stats["error"] <= tolerance
    for t, u in zip(solution.t, solution.u, strict=True):
        assert abs(u - exact(t, *solution.grid.points())).max() < 10 * tolerance * abs(u).max()


@TOLERANCES
@pytest.mark.parametrize("ndim", [1, 2])
def test_a_boundary_layer_of_width_1e_6(ndim, tolerance):
    boundary = {"x-": ZERO, "x+": hps.Dirichlet(1), "*": CLOSED}
    grid = unit(ndim, 16 if ndim == 1 else 11)
    problem = hps.Problem(grid, Operator(1e-6, [1, 0][:ndim]), initial=0, boundary=boundary)
    solution = hps.steady(problem, refine=tolerance)
    require_within(solution, lambda t, x, *_: np.exp((x - 1) / 1e-6), tolerance)
    assert solution.grid.shape[0] < 100  # leaves are halved along one axis alone


@pytest.mark.parametrize("tolerance", [1e-4, 1e-6])
def test_motzs_problem(tolerance):
    boundary = {
        "y-": [hps.Dirichlet(0, where=lambda x: x < 0), hps.Neumann(0)],
        "x+": hps.Dirichlet(500),
        "*": hps.Neumann(0),
    }
    problem = hps.Problem(Grid([(-1, 1), (0, 1)], 2, 12), Operator(1), initial=0, boundary=boundary)
    solution = hps.steady(problem, refine=tolerance)

    # The series of r^(n + 1/2) cos((n + 1/2) theta), fitted to the other three walls.
    powers, s = np.arange(50) + 0.5, (1 - np.cos(np.linspace(0, np.pi, 150)))[:, None] / 2
    right, top, left = 1 + 1j * s, 2 * s - 1 + 1j, -1 + 1j * s
    rows = (
        (right**powers).real,
        (powers * top ** (powers - 1)).imag,
        (powers * left ** (powers - 1)).real,
    )
    scaled = np.vstack(rows) / 2 ** (powers / 2)
    series = np.linalg.lstsq(scaled, np.repeat([500, 0, 0], 150))[0] / 2 ** (powers / 2)
    assert series[0] == pytest.approx(401.162453745234, abs=1e-7)  # as published by Lu, Hu and Li
    x, y = solution.grid.points()
    exact = ((x + 1j * abs(y))[..., None] ** powers).real @ series
    assert abs(solution.u[0] - exact)[np.hypot(x, y) > 1e-3].max() < 10 * tolerance * 500


def spot(t, x, y):
    """It is 1/500 wide at `1 / e` of its height, at first."""
    spread = 1e-6 + 4 * t
    return 1e-6 / spread * np.exp(-((x - 0.5) ** 2 + (y - 0.5) ** 2) / spread)


@TOLERANCES
def test_a_narrow_source_at_a_vertex(tolerance):
    def source(x, y):
        return 4e6 * (1 - 1e6 * ((x - 0.5) ** 2 + (y - 0.5) ** 2)) * spot(0, x, y)

    problem = hps.Problem(unit(2), Operator(1), initial=0, boundary=ZERO, source=source)
    require_within(hps.steady(problem, refine=tolerance), spot, tolerance)


@TOLERANCES
def test_a_narrow_spot_that_spreads(tolerance):
    problem = hps.Problem(unit(2), Operator(1), initial=lambda x, y: spot(0, x, y), boundary=ZERO)
    require_within(
        hps.solve(problem, 1e-4, t_eval=[0, 1e-5, 1e-4], refine=tolerance), spot, tolerance
    )


def shock(t, x):
    """Cole and Hopf's integral for `u = 0.5 - sin(pi x)` at the start."""
    offset, moved = np.linspace(-1.2, 1.2, 3001), x[..., None] - 0.5 * t
    exponent = -np.cos(np.pi * (moved - offset)) / (2e-3 * np.pi) - offset**2 / (4e-3 * t)
    weights = np.exp(exponent - exponent.max(axis=-1, keepdims=True))
    return 0.5 - (np.sin(np.pi * (moved - offset)) * weights).sum(axis=-1) / weights.sum(axis=-1)


def burgers():
    return hps.Problem(
        Grid((-1, 1), 2, periodic=True),
        Operator(1e-3),
        initial=lambda x: 0.5 - np.sin(np.pi * x),
        nonlinear=lambda u, ux: -u * ux,
    )


@TOLERANCES
@pytest.mark.long
def test_a_shock_that_forms_and_moves(tolerance):
    require_within(
        hps.solve(burgers(), 0.5, t_eval=[0.3, 0.4, 0.5], refine=tolerance), shock, tolerance
    )


@pytest.mark.long
def test_leaves_are_joined_behind_it():
    counts = []
    solution = hps.solve(
        burgers(), 1, t_eval=[1], refine=1e-4, stop_when=lambda u: counts.append(len(u))
    )
    low, high = solution.grid.points()[0][:, [0, -1]].T
    assert max(counts) < 30
    assert (high - low)[high < 0.3].min() > 20 * (high - low).min()


@pytest.mark.parametrize("space", [unit(2, 12), square("both", 12)], ids=str)
def test_a_mesh_lasts_while_a_front_crosses_its_leaves(space):
    """Nagumo's front moves by 20 of its widths, and each mesh takes one factorization."""

    def exact(t, x, y):
        return expit((0.3 - 0.8 * x - 0.6 * y) / 0.008 + 0.4 * t)

    problem = hps.Problem(
        space,
        Operator(0.008**2 / 2),
        initial=lambda x, y: exact(0, x, y),
        nonlinear=lambda u: u * (1 - u) * (u - 0.1),
        boundary=hps.Dirichlet(exact),
    )
    solution = hps.solve(problem, 50, 0.25, t_eval=[50], refine=1e-4)
    require_within(solution, exact, 1e-4)
    assert solution.stats["factorizations"] <= 8


def quenched(t, *point):
    return np.prod([erf(x / np.sqrt(4 * t)) - erfc((1 - x) / np.sqrt(4 * t)) for x in point], 0)


@pytest.mark.parametrize(
    ("ndim", "tolerance"), [(1, 1e-4), (1, 1e-6), (1, 1e-9), (2, 1e-4), (2, 1e-7)]
)
def test_a_quench(ndim, tolerance):
    problem = hps.Problem(unit(ndim), Operator(1), initial=1, boundary=ZERO)
    solution = hps.solve(problem, 1e-3, t_eval=[1e-5, 1e-3][ndim - 1 :], refine=tolerance)
    require_within(solution, quenched, tolerance)


@pytest.mark.parametrize("tolerance", [1e-4, 1e-7])
def test_a_quench_of_a_nonlinear_material_in_si_units(tolerance):
    """With capacity and conductivity in proportion, their integral over `u` diffuses linearly."""
    problem = hps.Problem(
        Grid((0, 0.1), 2),
        Operator(lambda u: u / 20),
        capacity=lambda u: 5e3 * u,
        initial=1000,
        boundary=hps.Dirichlet(300),
    )
    solution = hps.solve(problem, 1, t_eval=[1], refine=tolerance)
    require_within(
        solution, lambda t, x: np.sqrt(300**2 + 910_000 * quenched(1e-3, 10 * x)), tolerance
    )


@pytest.mark.parametrize(("p", "tolerance"), [(8, 1e-4), (12, 1e-9)])
def test_a_peak_in_a_cube(p, tolerance):
    width = 0.15 if tolerance > 1e-5 else 0.3

    def peak(t, x, y, z):
        return np.exp(-(x * x + y * y + z * z) / width**2)

    def source(x, y, z):
        return (6 - 4 * (x * x + y * y + z * z) / width**2) / width**2 * peak(0, x, y, z)

    problem = hps.Problem(
        unit(3, p), Operator(1), initial=0, boundary=hps.Dirichlet(peak), source=source
    )
    solution = hps.steady(problem, refine=tolerance)
    assert solution.grid.shape[0] > 8
    require_within(solution, peak, tolerance)


@pytest.mark.parametrize("space", [unit(1, 8), unit(2, 8), square("both", 8)], ids=str)
@pytest.mark.parametrize(
    "diffusion", [1e-2, lambda u: 1e-2 + u * u / 100], ids=["linear", "iterated"]
)
def test_splitting_and_joining_conserve(space, diffusion):
    counts = set()
    problem = hps.Problem(
        space,
        Operator(diffusion, drift=[0.3, 0.1][: space.ndim]),
        initial=lambda x: np.exp(-400 * (x - 0.3) ** 2),
        boundary=CLOSED,
    )
    solution = hps.solve(
        problem,
        0.6,
        0.02,
        t_eval=[0, 0.1, 0.6],
        refine=1e-3,
        stop_when=lambda u: counts.add(len(u)),
    )
    assert len(counts) > 2
    assert np.ptp(solution.total()) < 1e-12 * solution.total()[0]


def test_so_they_do_what_a_capacity_stores():
    problem = hps.Problem(
        unit(1, 8),
        Operator(1),
        capacity=lambda x: 1 + 9 * x,
        initial=lambda x: x < 0.5,
        boundary=CLOSED,
    )
    solution = hps.solve(problem, 200, t_eval=[1e-3, 200], refine=1e-3)
    assert solution.u[-1] == pytest.approx(1.625 / 5.5, 1e-9)


def test_a_corner_and_a_curved_wall():
    def exact(t, x, y):
        return np.hypot(x, y) ** (2 / 3) * np.sin(2 / 3 * (np.arctan2(y - 0 * x, x) % (2 * np.pi)))

    boundary = [hps.Dirichlet(0, where=lambda x, y: abs(x * y) < 1e-30), hps.Dirichlet(exact)]
    problem = hps.Problem(l_shape(10, 0), Operator(1), initial=0, boundary={"*": boundary})
    found = hps.steady(problem, refine=1e-6).at([-0.3, 0.01], [0.2, 0.02])[0]
    assert gap(found, exact(0, np.array([-0.3, 0.01]), np.array([0.2, 0.02]))) < 1e-5

    def skin(t, x, y):
        from scipy.special import i0e

        return i0e(60 * np.hypot(x, y)) / i0e(60) * np.exp(60 * (np.hypot(x, y) - 1))

    problem = hps.Problem(
        disc(10), Operator(1, reaction=-3600), initial=0, boundary=hps.Dirichlet(1)
    )
    require_within(hps.steady(problem, refine=1e-6), skin, 1e-6)


def test_a_source_that_comes_on_and_moves_is_followed(backend):
    def exact(t, x):
        return t**3 * np.exp(-((x - 0.3 - 0.2 * t) ** 2) / 1e-4)

    def source(t, x):
        s = (x - 0.3 - 0.2 * t) / 1e-2
        return t**2 * np.exp(-s * s) * (3 + 40 * t * s - t * (4 * s * s - 2))

    problem = hps.Problem(unit(1), Operator(1e-4), initial=0, source=source, boundary=CLOSED)
    require_within(hps.solve(problem, 0.5, t_eval=[0.5], refine=1e-5, backend=backend), exact, 1e-5)


def test_components_members_and_arrays_on_the_grid():
    grid = unit(1, 12)
    (x,) = grid.points()
    problem = hps.Problem(
        grid,
        [Operator(np.where(x < 0.5, 1.0, 1 + 0 * x)), Operator(1e-2)],
        initial=np.multiply.outer([[1, 1e-9], [2, 3e-9]], 1 + 0 * x),
        components=2,
        ensemble=2,
        boundary=ZERO,
    )
    solution = hps.solve(problem, 1e-3, t_eval=[1e-3], refine=1e-6)
    (x,) = solution.grid.points()
    assert gap(solution.u[0, 1, 0], 2 * quenched(1e-3, x)) < 1e-5
    assert gap(solution.u[0, 0, 1] / 1e-9, quenched(1e-5, x)) < 1e-5


def test_an_array_that_jumps_on_a_leaf_edge_keeps_its_jump():
    grid = unit(1, 8)
    conductivity = np.where(grid.points()[0] < 0.5, 1.0, 100)
    boundary = {"x-": hps.Dirichlet(1), "x+": ZERO}
    problem = hps.Problem(grid, Operator(conductivity, reaction=-400), initial=0, boundary=boundary)
    expected = 1 / (np.cosh(10) + 10 * np.sinh(10) / np.tanh(1))
    assert hps.steady(problem, refine=1e-9).at(0.5)[0] == pytest.approx(expected, abs=1e-8)


def test_a_switch_starts_a_new_layer():
    wall = hps.Dirichlet(lambda t: 1.0 * (t > 1))
    problem = hps.Problem(unit(1), Operator(1), initial=0, boundary=wall)
    solution = hps.solve(problem, 1.0001, t_eval=[1.0001], discontinuities=[1], refine=1e-5)
    require_within(solution, lambda t, x: 1 - quenched(t - 1, x), 1e-5)


def test_a_tolerance_out_of_reach_gives_what_was_reached():
    boundary = {"x-": hps.Dirichlet(1), "*": ZERO}
    problem = hps.Problem(unit(2, 6), Operator(1), initial=0, boundary=boundary)
    with pytest.warns(
        hps.ResolutionWarning, match=r"refine=0.001 is out of reach: .* estimated \d"
    ) as said:
        solution = hps.steady(problem, refine=1e-3)
    assert len(said) == 1
    assert solution.at(0.5, 0.5)[0] == pytest.approx(0.25, abs=1e-3)


def test_so_does_the_limit_of_size(monkeypatch):
    monkeypatch.setitem(refiner.MOST_POINTS, 2, 5000)
    problem = hps.Problem(unit(2, 8), Operator(1), initial=1, boundary=ZERO)
    with pytest.warns(hps.ResolutionWarning, match="near the limit of 78 leaves"):
        solution = hps.solve(problem, 1e-4, 2e-5, refine=1e-8)
    assert solution.stats["error"] > 1e-8


def test_a_failure_keeps_the_snapshots():
    problem = hps.Problem(
        unit(1, 8),
        Operator(1e-2),
        initial=lambda x: 1 + x,
        boundary=CLOSED,
        nonlinear=lambda u: u * u,
    )
    with pytest.raises(hps.DivergenceError) as caught:
        hps.solve(problem, 1, t_eval=[0, 0.3, 1], refine=1e-3, rtol=1e-3)
    assert caught.value.solution.t.tolist() == [0, 0.3]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"refine": 0}, "between 0 and 1"),
        ({"refine": True}, "between 0 and 1"),
        ({"refine": 1e-3, "output": "never.zarr"}, "refine cannot be combined with output"),
        ({"refine": 1e-3, "solver": "separable"}, "cannot be combined with refine"),
    ],
)
def test_what_it_cannot_take_is_refused_by_name(options, message):
    problem = hps.Problem(unit(2, 6), Operator(1), initial=1, boundary=ZERO)
    with pytest.raises(ValueError, match=message):
        hps.solve(problem, 1, **options)


def test_so_is_a_point_mass():
    grid = unit(1)
    problem = hps.Problem(grid, Operator(1), initial=grid.delta(0.3), boundary=ZERO)
    with pytest.raises(ValueError, match="cannot take the point mass in initial"):
        hps.solve(problem, 1, refine=1e-4)
