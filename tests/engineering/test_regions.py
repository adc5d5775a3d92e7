"""`ByRegion`, point sources, and diffusions that take the gradient."""

import numpy as np
import pytest
from scipy.integrate import quad

import hpsgpu as hps
from tests.support.problems import coarse, gap


@coarse
def test_each_argument_by_region_is_the_same_as_by_position(backend):
    grid = hps.Grid([(0, 2), (0, 1)], (4, 2), 7, regions={"left": lambda x: x < 1})

    def halves(left, right):
        return hps.ByRegion({"left": left, "*": right})

    named = hps.Problem(
        grid,
        hps.Operator(halves(lambda u: 1 + u * u, 3), drift=[halves(0.5, 0), 0]),
        capacity=halves(2, lambda y: 1 + y),
        initial=halves(1, lambda x: 2 - x),
        source=halves(lambda t, x: t * x, 0),
        implicit=halves(0, lambda u, ux: -u * ux),
        nonlinear=halves(lambda integral, u: -integral(u), 1),
        boundary=hps.Flux(0),
    )
    placed = hps.Problem(
        grid,
        hps.Operator(lambda x, u: np.where(x < 1, 1 + u * u, 3), drift=[lambda x: (x < 1) / 2, 0]),
        capacity=lambda x, y: np.where(x < 1, 2, 1 + y),
        initial=lambda x: np.where(x < 1, 1, 2 - x),
        source=lambda t, x: np.where(x < 1, t * x, 0),
        implicit=lambda x, u, ux: np.where(x < 1, 0, -u * ux),
        nonlinear=lambda x, u, integral: np.where(x < 1, -integral(u), 1),
        boundary=hps.Flux(0),
    )
    assert (
        gap(hps.solve(named, 0.03, 0.01, backend=backend).u, hps.solve(placed, 0.03, 0.01).u) < 1e-7
    )


@pytest.mark.parametrize("term", ["implicit", "nonlinear"])
@pytest.mark.parametrize("shape", ["line", "square", "mesh"])
def test_what_does_not_diffuse_has_no_overshoot_beside_its_region(shape, term, backend):
    ndim = 1 + (shape != "line")
    grid = hps.Grid([(0, 1)] * ndim, 2, 7, regions={"traps": lambda x: x > 0.5})
    problem = hps.Problem(
        hps.Mesh.from_grid(grid) if shape == "mesh" else grid,
        [hps.Operator(1), None],
        components=["free", "trapped"],
        initial=[1, 0],
        boundary=[hps.Flux(0), None],
        **{term: hps.ByRegion({"traps": lambda u: [0, u[0] - u[1]], "*": 0})},
    )
    run, x = hps.solve(problem, 1, 0.05, backend=backend), np.linspace(0.001, 0.999, 200)
    filled = 1 - np.exp(-1)
    assert gap(run.at(x, *[0.3] * (ndim - 1))[-1, 1], filled * (x > 0.5)) < 1e-7
    assert -1e-12 < run.u[-1, 1].min() < run.u[-1, 1].max() < filled + 1e-7
    assert run.mean("traps")[-1, 1] == pytest.approx(filled, 1e-6)


def test_scherks_minimal_surface():
    def height(x, y):
        return np.log(np.cos(y) / np.cos(x))

    grid = hps.Grid([(-1, 1)] * 2, 4, 14)
    tension = hps.Operator(lambda ux, uy: (1 + ux**2 + uy**2) ** -0.5)
    film = hps.steady(hps.Problem(grid, tension, initial=0, boundary=hps.Dirichlet(height)))
    assert gap(film.u[0], height(*grid.points())) < 1e-9


@pytest.mark.parametrize("n", [1 / 2, 1 / 3])
def test_a_power_law_fluid_in_a_channel(n):
    grid = hps.Grid((-1, 1), 2, 10)
    viscosity = hps.Operator(lambda ux: (ux**2 + 1e-20) ** ((n - 1) / 2))
    problem = hps.Problem(
        grid, viscosity, initial=lambda x: 1 - x * x, source=1, boundary=hps.Dirichlet(0)
    )
    exact = n / (n + 1) * (1 - abs(grid.axes[0]) ** (1 + 1 / n))
    assert gap(hps.steady(problem).u[0], exact) < 1e-9


def test_cartesian_derivatives_on_a_polar_grid(backend):
    def exact(x, y):
        return np.exp(x) + y * y

    grid = hps.Grid([(0, 1), (0, 2 * np.pi)], (1, 4), 16, (False, True), coordinates="polar")
    problem = hps.Problem(
        grid,
        hps.Operator(lambda ux: 2 + ux),
        initial=exact,
        implicit=lambda x, y, uy: uy - 2 * y - np.exp(x) * (4 + 2 * np.exp(x)) - 4,
        boundary=hps.Dirichlet(exact),
    )
    assert gap(hps.steady(problem, backend=backend).u[0], exact(*grid.points())) < 1e-7


@coarse  # beside the point
@pytest.mark.parametrize(("ndim", "tolerance"), [(1, 1e-10), (2, 1e-8)])
def test_a_pulsed_point_source_against_the_heat_kernel(ndim, tolerance):
    def strength(t):
        return np.sin(5 * t) ** 2

    def felt(t):
        return strength(1 - t) * np.exp(-(1.5**2) / (4 * t)) / (4 * np.pi * t) ** (ndim / 2)

    away = np.array([1 / 16, 1 / 4, 1, 2, 4, 9])
    grid = hps.Grid.from_breaks([[*-away[::-1], 0, *away]] * ndim, 14)
    source = hps.PointSource([0] * ndim, strength) + (lambda t: 2 * t)
    problem = hps.Problem(grid, hps.Operator(1), initial=0, boundary=hps.Flux(0), source=source)
    found = hps.solve(problem, 1, 0.005).at(1.5, *[0] * (ndim - 1))[-1]
    assert abs(found - 1 - quad(felt, 0, 1, epsabs=1e-13)[0]) < tolerance
