"""Users' functions and arrays that would be misread."""

import functools

import numpy as np
import pytest
import xarray
from scipy import interpolate

import hpsgpu as hps
from tests.support.problems import SQUARE, gap

LINE, PLATE, CLOSED = hps.Grid((0, 1), 5, 14), hps.Grid(SQUARE, 2, 12), hps.Flux(0)


def run(grid=LINE, backend="cpu", diffusion=1, **changes):
    problem = hps.Problem(
        grid, hps.Operator(diffusion), **{"initial": 0, "boundary": CLOSED} | changes
    )
    return hps.solve(problem, 1, 0.05, backend=backend).u[-1]


LOGS = [
    interpolate.interp1d([0, 1], [20, 80]),
    interpolate.CubicSpline([0, 1], [20, 80]),
    interpolate.CubicSpline([0, 1], [20, 80]).__call__,
    functools.partial(np.interp, xp=[0, 1], fp=[20, 80]),
]


@pytest.mark.parametrize("log", LOGS)
def test_a_librarys_x_may_be_meant_as_time(log):
    with pytest.warns(RuntimeWarning, match=r"read as a function of position.*lambda t: f\(t\)"):
        assert gap(run(boundary=hps.Dirichlet(log))[[0, -1]], [20, 80]) < 1e-12
    assert gap(run(boundary=hps.Dirichlet(lambda t: log(t)))[[0, -1]], 80) < 1e-12
    assert (
        gap(run(boundary=hps.Dirichlet(lambda x: log(x)), initial=log), log(LINE.axes[0])) < 1e-10
    )


@pytest.mark.parametrize("term", ["nonlinear", "implicit"])
@pytest.mark.parametrize(
    "function",
    [
        lambda u: u.mean() - u,
        lambda u: np.roll(u, 1) - u,
        lambda u: 1e-3 * np.gradient(u, axis=-1),
        lambda u: -u / u.max(),
        lambda x, u: -x / x.max() * u,
    ],
)
def test_a_function_that_is_not_pointwise_is_found_out(function, term):
    with pytest.raises(RuntimeWarning, match=rf"{term} .* does not work point by point.*integral"):
        run(initial=1, **{term: function})


def test_integral_is_the_remedy():
    u = run(
        diffusion=1e-3,
        grid=hps.Grid((0, 1), 10, 17),
        initial=lambda x: x**8,
        nonlinear=lambda u, integral: integral(u) - u,
    )
    assert hps.Grid((0, 1), 10, 17).integrate(u) == pytest.approx(1 / 9, abs=1e-10)


def test_sums_over_components_are_pointwise(backend):
    u = run(backend=backend, initial=[1, 0], components=2, nonlinear=lambda u: u.mean(axis=0) - u)
    assert gap(u.T, (1 + np.exp(-1) * np.array([1, -1])) / 2) < 1e-7


@pytest.mark.parametrize("leaves", [2, 3])
@pytest.mark.parametrize("role", ["factors", "mesh", "source"])
def test_an_array_from_outside_is_explained(leaves, role):
    grid = hps.Grid(SQUARE, leaves, 8)
    mesh = grid.mesh()[0]
    changes = {
        "factors": {"nonlinear": lambda u: -np.array([2, 0.5]).reshape(2, 1, 1) * u},
        "mesh": {"nonlinear": lambda u: -mesh * u},
        "source": {"source": lambda x: [mesh * x, 0]},
    }[role]
    with pytest.raises(ValueError, match=r"array of another shape.*return a list.*grid\.mesh"):
        run(grid, initial=1, components=2, **changes)


def test_labelled_arrays_are_read_by_name():
    x, y = PLATE.mesh()
    plain = 2 + np.cos(np.pi * x) + y**2 * (3 - 2 * y)
    labelled = xarray.DataArray(plain, dict(zip("xy", PLATE.axes, strict=True)))
    turned = labelled.transpose("y", "x").isel(y=slice(None, None, -1))
    expected = run(PLATE, diffusion=plain, initial=plain, source=plain)
    assert gap(run(PLATE, diffusion=turned, initial=turned, source=turned), expected) == 0
    assert PLATE.interpolate(turned, 0.2, 0.7) == PLATE.interpolate(plain, 0.2, 0.7)
    inverse = hps.factorize(PLATE, hps.Operator(1, reaction=-1), CLOSED)
    assert gap(inverse.solve(turned), inverse.solve(plain)) == 0
    both = xarray.concat([turned, 0 * turned], "component").assign_coords(component=["b", "a"]).T
    assert (
        gap(
            run(PLATE, initial=both, components=["a", "b"]),
            np.array([0 * plain, run(PLATE, initial=plain)]),
        )
        < 1e-12
    )


def test_labels_that_are_not_the_grids_are_warned_of():
    even = xarray.DataArray(np.ones(LINE.shape), {"x": np.linspace(0, 1, LINE.shape[0])})
    with pytest.warns(hps.ResolutionWarning, match="x coordinates that are not the grid's"):
        run(initial=even)


def test_a_coordinate_that_is_changed_in_place_is_refused_on_both_backends(backend):
    def source(t, x):
        x -= 0.5
        return x

    with pytest.raises(ValueError, match="changes a coordinate in place"):
        run(backend=backend, source=source)


def test_a_coordinate_that_is_changed_only_later_does_no_harm_on_a_device():
    def source(t, x):
        if t > 0:
            x -= 0.5
            return x
        return x - 0.5

    problem = hps.Problem(LINE, hps.Operator(1), initial=0, boundary=CLOSED, source=source)
    stepper = hps.Stepper(problem, 0.05, backend="cuda")
    stepper.step(20)
    assert abs(LINE.integrate(stepper.u)) < 1e-12


@pytest.mark.parametrize(
    "source",
    [
        lambda t, xp: xp.where(t < 0.5, 1.0, 0.0),
        lambda t, x, xp: xp.where(t < 0.5, x, 0.0),
        lambda t, x, xp: xp.abs(t - 1) * xp.sin(t) * xp.maximum(t, x) ** 0,
        lambda t, x, xp: xp.interp(t, [0, 1], [2, 3]) + xp.interp(x, [0, 1], [2, 3]),
        lambda t, x, xp: xp.sum([t, 1]) * xp.ones_like(t) + xp.heaviside(t - 0.5, 1) * xp.pi,
    ],
)
def test_xp_takes_python_numbers_on_both_backends(source):
    assert run(backend="cuda", source=source) == pytest.approx(run(source=source), rel=1e-12)


def test_more_than_double_precision_is_not_taken_for_less():
    cooled = hps.Flux(lambda u: (1e-9 * (300.0**4 - u**4)).astype(np.longdouble))
    plain = hps.Flux(lambda u: 1e-9 * (300.0**4 - u**4))
    assert gap(run(initial=400, boundary=cooled), run(initial=400, boundary=plain)) < 1e-9
