"""Elliptic problems with known solutions."""

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import hpsgpu as hps
from hpsgpu.backend import to_host
from tests.support.problems import SQUARE, coarse, gap

LAPLACIAN, ZERO = hps.Operator(1), hps.Dirichlet(0)


def ripple(x, y=0, z=0):
    return np.sin(3 * x + 2 * y - z + 1)


def ripple_slope(x, y=0, z=0):
    return np.cos(3 * x + 2 * y - z + 1)


def ripple_error(backend, leaves, p, dtype=None):
    """With diffusion `(1 + x) A`, a velocity, a reaction, and three kinds of wall."""
    d = len(leaves)
    A = np.array([[1, 0.3, 0.1], [0.3, 2, -0.2], [0.1, -0.2, 1.5]])[:d, :d]
    k, v = np.array([3, 2, -1])[:d], np.array([1, -2, 0.5])[:d]
    diffusion = [[lambda x, a=a: a * (1 + x) for a in row] for row in A]
    boundary = {
        "*": hps.Dirichlet(ripple),
        "x-": hps.Flux(lambda x, y=0, z=0: -(A @ k)[0] * ripple_slope(x, y, z)),
        "x+": hps.Robin(2, 1, lambda x, y=0, z=0: 2 * ripple(x, y, z) + 3 * ripple_slope(x, y, z)),
    }
    grid = hps.Grid([(0, 1)] * d, leaves, p)
    x = grid.mesh()
    rhs = -((1 + x[0]) * (k @ A @ k) + 1) * ripple(*x) + ((A @ k)[0] - v @ k) * ripple_slope(*x)
    operator = hps.Operator(diffusion, list(v), -1)
    u = hps.factorize(grid, operator, boundary, backend=backend, dtype=dtype).solve(rhs)
    assert u.dtype == (dtype or "float64")
    return gap(u, ripple(*x))


@coarse
@pytest.mark.parametrize("leaves", [(3,), (5, 3), (3, 2, 5)])
def test_errors_fall_spectrally_at_every_point_corners_included(backend, leaves):
    errors = np.array([ripple_error(backend, leaves, p) for p in (4, 6, 8, 10)])
    assert (errors[1:] < errors[:-1] / 40).all()
    assert errors[-1] < 2e-7


@pytest.mark.parametrize("leaves", [(1,), (1, 1), (5, 3)])
def test_rounding_error_is_reached(backend, leaves):
    assert ripple_error(backend, leaves, 22) < 2e-11


def test_single_precision(backend):
    assert ripple_error(backend, (4, 4), 10, "float32") < 1e-3


@pytest.mark.parametrize("as_array", [False, True])
@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_conductivity_1_meets_100_in_a_kink(backend, as_array, ndim):
    grid = hps.Grid([(0, 1)] * ndim, (4, 3, 2)[:ndim], 8)
    x = grid.mesh()[0]

    def conductivity(x):
        return np.where(x < 0.5, 1, 100)

    operator = hps.Operator(conductivity(x) if as_array else conductivity)
    boundary = {"x-": ZERO, "x+": hps.Dirichlet(1), "*": hps.Flux(0)}
    u = hps.factorize(grid, operator, boundary, backend=backend).solve(0)
    assert gap(u, np.where(x < 0.5, 100 * x, 49.5 + x) / 50.5) < 1e-10


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_digits_do_not_depend_on_units(backend, size):
    grid = hps.Grid([(0, size)] * 2, 3, 16)
    exact = ripple(*(c / size for c in grid.mesh()))
    robin = hps.Robin(1, size, lambda y: ripple(1, y / size) + 3 * ripple_slope(1, y / size))
    boundary = {"*": hps.Dirichlet(exact), "x+": robin}
    u = hps.factorize(grid, hps.Operator(size), boundary, backend=backend).solve(-13 * exact / size)
    assert gap(u, exact) < 1e-11


@coarse
@pytest.mark.parametrize("diffusion", [1, lambda x: 1 + 0 * x, lambda x, y: 2 + x * y])
def test_batches_and_complex_data_are_more_right_hand_sides(backend, diffusion):
    grid = hps.Grid(SQUARE, (3, 4), 15)
    solver = hps.factorize(grid, hps.Operator(diffusion), ZERO, backend=backend)
    size = solver.nbytes
    batch = np.random.default_rng(0).normal(size=(2, 3, *grid.shape, 2)) @ [1, 1j]
    found = to_host(solver.solve(batch))
    assert (found.shape, found.dtype, solver.nbytes) == (batch.shape, complex, size)
    for i in np.ndindex(2, 3):
        parts = to_host(solver.solve(batch[i].real)), to_host(solver.solve(batch[i].imag))
        assert gap(found[i], parts[0] + 1j * parts[1]) < 1e-14
    assert solver.solve(batch[:0]).shape == (0, 3, *grid.shape)


def test_new_boundary_values_serve_one_solve(backend):
    grid = hps.Grid(SQUARE, 2, 8)
    solver = hps.factorize(grid, LAPLACIAN, hps.Dirichlet(1), backend=backend)
    x, y = grid.mesh()
    assert gap(solver.solve(0, hps.Dirichlet(lambda x, y: x * y)), x * y) < 1e-13
    assert gap(solver.solve(0), 1) < 1e-13
    with pytest.raises(ValueError, match="Only the values may change"):
        solver.solve(0, hps.Neumann(0))


def test_equal_boxes_share_their_operators():
    grid = hps.Grid(SQUARE, 64, 11)
    assert hps.factorize(grid, hps.Operator(0.01, reaction=-1), ZERO).nbytes < 50e6


@coarse
@pytest.mark.parametrize("diffusion", [1, lambda x, y: 2 + x * y])
@pytest.mark.parametrize(("leaves", "p"), [((19, 17), 16), ((52, 49), 9), ((5, 4, 5), 9)])
def test_threads_change_nothing(diffusion, leaves, p):
    grid = hps.Grid([(0, 1)] * len(leaves), leaves, p)
    rhs = np.random.default_rng(0).normal(size=(2, *grid.shape))
    found = []
    for threads in (1, 5):
        with threadpool_limits(threads):
            solver = hps.factorize(
                grid, hps.Operator(diffusion), hps.Dirichlet(ripple), solver="hps"
            )
            found.append([solver.solve(rhs[0]), *solver.solve(rhs)])
    assert gap(*found) < 1e-11


@pytest.mark.parametrize("boundary", [hps.Neumann(0), hps.Flux(1), hps.Robin(0, 1, 0), None])
def test_laplace_without_a_level_is_singular(backend, boundary):
    grid = hps.Grid(SQUARE, 2, 8, periodic=boundary is None)
    with pytest.raises(hps.SingularOperatorError, match="any constant can be added"):
        hps.factorize(grid, LAPLACIAN, boundary, backend=backend)


@pytest.mark.parametrize("width", [1, 0.6, 0.35], ids=["the domain", "a box", "a leaf"])
@pytest.mark.usefixtures("binary_tree")
def test_resonance_is_an_error(backend, width):
    grid = hps.Grid.from_breaks([[0, 0.35, 0.6, 0.8, 1], [0, 1]], 16)
    operator = hps.Operator(1, reaction=np.pi**2 * (1 + width**-2))
    with pytest.raises(hps.SingularOperatorError, match="resonance"):
        hps.factorize(grid, operator, ZERO, backend=backend, solver="hps")


def test_helmholtz_off_resonance_is_solved(backend):
    grid = hps.Grid(SQUARE, 4, 16)
    solver = hps.factorize(
        grid, hps.Operator(1, reaction=150), hps.Dirichlet(ripple), backend=backend
    )
    assert gap(solver.solve(lambda x, y: 137 * ripple(x, y)), ripple(*grid.mesh())) < 1e-10


def test_a_jump_inside_a_leaf_is_pointed_out():
    operator = hps.Operator(lambda x: np.where(x < 0.6, 1, 3))
    with pytest.warns(hps.ResolutionWarning, match=r"diffusion jumps .* x in \[0.5, 0.75\]"):
        hps.factorize(hps.Grid(SQUARE, 4, 12), operator, ZERO)


@coarse
def test_a_neumann_wall_under_strong_anisotropy_points_to_flux():
    operator = hps.Operator([[1, 0.9], [0.9, 1]])
    with pytest.warns(RuntimeWarning, match="use Flux"):
        hps.factorize(hps.Grid(SQUARE, 2, 13), operator, {"*": ZERO, "x+": hps.Neumann(0)})


@pytest.mark.parametrize("lead", [(2, 1), (2, 3)])
def test_a_mean_is_kept_for_any_batch(backend, lead):
    grid, sizes = hps.Grid((0, 1), 2, 14), 1.0 + np.arange(np.prod(lead)).reshape(*lead, 1)
    wave = sizes * np.cos(np.pi * grid.axes[0])
    solver = hps.factorize(grid, hps.Operator(1), hps.Flux(0), mean=2, backend=backend)
    assert gap(solver.solve(wave), 2 - wave / np.pi**2) < 1e-10


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("how", [{"solver": "hps"}, {"solver": "separable"}], ids=str)
@pytest.mark.parametrize("diffusion", [1, lambda x, y: 1 + x * y])
def test_a_later_source_that_is_not_finite_is_refused_and_spoils_nothing(diffusion, how, bad):
    grid = hps.Grid([(0, 1)] * 2, 3, 12)
    x, y = grid.mesh()
    factors = hps.factorize(grid, hps.Operator(diffusion), hps.Dirichlet(0), **how)
    source = np.sin(np.pi * x) * np.sin(np.pi * y)
    first, spoilt = factors.solve(source), source.copy()
    spoilt[5, 6] = bad
    with pytest.raises(ValueError, match="rhs is not finite"):
        factors.solve(spoilt)
    assert np.abs(factors.solve(2 * source) - 2 * first).max() < 1e-11
