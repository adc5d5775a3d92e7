"""Jumps between regions, against closed forms and the Laplace transform."""

import numpy as np
import pytest
from scipy.optimize import brentq

import hpsgpu as hps
from tests.support.layers import Layers
from tests.support.problems import coarse, gap

X = np.array([0.022, 0.03 - 1e-9, 0.03 + 1e-9, 0.043])
LAWS = {"resistance": {"resistance": 4e-4}, "membrane": {"ratio": 1000}}
each_law = pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)


def off(found, exact):
    """Relative to the largest value of each layer."""
    sizes = np.repeat([abs(exact[:2]).max(), abs(exact[2:]).max()], 2)
    return gap(found / sizes, exact / sizes)


def along(solution):
    return solution.at(X, *[0.007] * (solution.grid.ndim - 1))[-1]


@each_law
@pytest.mark.parametrize(("ndim", "is_round"), [(1, False), (2, False), (1, True), (2, True)])
def test_two_layers_at_rest_and_on_the_way(law, ndim, is_round):
    layers = Layers(**law, is_round=is_round)
    problem = layers.problem(layers.grid(ndim))
    assert off(along(hps.steady(problem)), layers.at_rest(X)) < 1e-9
    run = hps.solve(problem, 20, 0.02)
    assert off(along(run), layers.at(20, X)) < 1e-9
    assert (run.stats["iterations"], run.stats["factorizations"]) == (0, 1)
    assert isinstance(run.grid, hps.Mesh)


@each_law
def test_two_rings_of_a_mesh(law):
    layers = Layers(**law, is_round=True)
    problem = layers.problem(layers.rings(), walls=("bore", "skin"))
    points = X * np.cos(1), X * np.sin(1)
    rest = hps.steady(problem)
    assert off(rest.at(*points)[0], layers.at_rest(X)) < 1e-9
    assert rest.outflow("skin")[0] == pytest.approx(2 * np.pi * layers.flow, 1e-9)
    assert off(hps.solve(problem, 20, 0.02).at(*points)[-1], layers.at(20, X)) < 1e-9


@pytest.mark.parametrize("shape", ["solid", "hanging", "periodic"])
def test_other_shapes(shape, backend):
    layers = Layers(4e-4, 3)
    grid, walls = layers.grid(3 if shape == "solid" else 2, 6), None
    if shape == "hanging":
        grid = hps.Mesh.from_grid(grid).refined(lambda x, y: (x - 0.03) * (y - 0.01) > 1e-6)
    if shape == "periodic":
        regions = {"steel": lambda x: x < 0.03, "ceramic": lambda x: x > 0.03}
        grid = hps.Grid([(0.02, 0.05), (0, 0.01)], (3, 1), 6, (False, True), regions=regions)
        walls = "x-", "x+"
    run = hps.solve(layers.problem(grid, walls=walls), 1e4, 500, backend=backend)
    assert off(along(run), layers.at_rest(X)) < 1e-9


@pytest.mark.parametrize(
    "contact",
    [
        hps.Contact(flux=lambda u, v: (u - v / 3) / 4e-4),
        hps.Contact(lambda u: 4e-4 + 0 * u, lambda t: 3),
        hps.Contact(lambda x: 4e-4 * x / 0.03, 3),
    ],
)
def test_a_law_as_a_function(contact):
    layers = Layers(4e-4, 3)
    run = hps.solve(layers.problem(layers.grid(), contact), 20, rtol=1e-9)
    assert off(along(run), layers.at(20, X)) < 1e-8


def test_the_order_of_a_pair_says_which_side_is_first():
    layers = Layers(4e-4, 3)
    turned = {("*", "steel"): hps.Contact(3 * 4e-4, 1 / 3)}
    rest = hps.steady(layers.problem(layers.grid(), interfaces=turned))
    assert off(along(rest), layers.at_rest(X)) < 1e-12


def test_a_square_root_law(backend):
    layers, drops = Layers(), (0.01 / 45, 0.02 / 12)
    flow = brentq(lambda q: 2e3 * (3 * np.sqrt(100 - q * drops[0]) - q * drops[1]) - q, 0, 1e5)
    exact = np.where(X < 0.03, 100 - flow * (X - 0.02) / 45, flow * (0.05 - X) / 12)
    contact = hps.Contact(flux=lambda u, v: 2e3 * (3 * np.sqrt(u) - v))
    problem = layers.problem(layers.grid(p=8), contact, initial=layers.by_region((50, 0)))
    assert off(along(hps.steady(problem, backend=backend)), exact) < 1e-9
    assert off(along(hps.solve(problem, 3e3, 100, backend=backend)), exact) < 1e-9


def test_a_source_is_released_half_on_each_side():
    layers, source = Layers(), 2e4
    run = hps.solve(layers.problem(layers.grid(p=6), hps.Contact(4e-4, source=source)), 1e4, 500)
    first, second = 0.01 / 45, 0.02 / 12
    across = (100 + (first - second) * source / 2) / (first + 4e-4 + second)
    assert run.outflow("x-")[-1] == pytest.approx(source / 2 - across, 1e-10)
    assert run.outflow("x+")[-1] == pytest.approx(source / 2 + across, 1e-10)
    assert run.stats["iterations"] == 0


@coarse
def test_what_leaves_one_region_enters_the_other_on_a_coarse_mesh(backend):
    layers = Layers()
    mesh = layers.rings(5, 5).refined(lambda x, y: (np.hypot(x, y) > 0.04) & (x > 0))
    contact = hps.Contact(flux=lambda x, u, v: 1e-6 * (1 + 10 * x) * (u**4 - v**4))
    start = layers.by_region((lambda y: 900 + 1e3 * y, 300))
    problem = layers.problem(mesh, contact, initial=start, boundary=hps.Flux(0))
    run = hps.solve(problem, 20, 4, backend=backend)
    steel, ceramic = 3.6e6 * run.total("steel"), 2e6 * run.total("ceramic")
    assert np.diff(ceramic) > 0.1 * ceramic[0]
    assert np.diff(steel) == pytest.approx(-np.diff(ceramic), 1e-10)


def test_components_and_members_each_have_their_own(backend):
    laws = Layers(4e-4), Layers(), Layers(ratio=0.01)
    contacts = [hps.Contact(4e-4), None, hps.Contact(ratio=0.01)]
    grid = laws[0].grid(p=6)
    start = np.ones((2, 3, *grid.shape))
    problem = laws[0].problem(grid, contacts, components=3, ensemble=2, initial=start)
    for found in (
        hps.steady(problem, backend=backend),
        hps.solve(problem, 1e6, 5e4, backend=backend),
    ):
        for i, layers in enumerate(laws):
            assert off(along(found)[1, i], layers.at_rest(X)) < 1e-9


def test_a_complex_field_and_single_precision():
    layers = Layers(4e-4, 3)
    walls = {"x-": hps.Dirichlet(100j), "x+": hps.Dirichlet(0)}
    run = hps.solve(layers.problem(layers.grid(), boundary=walls), 20, 0.1)
    assert off(along(run), 1j * layers.at(20, X)) < 1e-7
    run = hps.solve(layers.problem(layers.grid(p=8)), 20, 0.5, dtype="float32")
    assert off(along(run), layers.at(20, X)) < 1e-3


def test_stored_and_refine():
    layers = Layers(4e-4, 3)
    stored = layers.by_region((lambda u: 3.6e6 * u, lambda u: 2e6 * u))
    run = hps.solve(layers.problem(layers.grid(), capacity=1, stored=stored), 20, 0.5)
    assert off(along(run), layers.at(20, X)) < 1e-5
    run = hps.solve(layers.problem(layers.grid(p=5)), 20, refine=1e-6, rtol=1e-8)
    assert off(along(run), layers.at(20, X)) < 3e-6


def test_the_rate_at_which_two_like_slabs_even_out():
    grid = hps.Grid((-1, 1), 2, 14, regions={"left": [0], "right": [1]})
    interfaces = {("left", "right"): hps.Contact(3)}
    closed = hps.Problem(
        grid, hps.Operator(1), initial=0, boundary=hps.Flux(0), interfaces=interfaces
    )
    root = brentq(lambda m: m * np.tan(m) - 2 / 3, 0, 1.5, xtol=1e-14)
    assert hps.eigenmodes(closed, 1, near=-0.6)[0][0] == pytest.approx(-(root**2), 1e-9)


@pytest.mark.parametrize(
    "ratio",
    [lambda u: 1e6 / (1 + 1e6 * u), lambda u: (abs(u) + 1e-12) ** -0.5],
    ids=["Langmuir", "Freundlich"],
)
def test_an_isotherm_has_no_false_root(ratio):
    grid = hps.Grid((0, 2), 2, 10, regions={"a": [0], "b": [1]})
    walls = {"x-": hps.Dirichlet(5), "x+": hps.Dirichlet(0)}
    contact = {("a", "b"): hps.Contact(0.5, ratio)}
    problem = hps.Problem(grid, hps.Operator(1), initial=0, boundary=walls, interfaces=contact)
    flow = brentq(lambda q: q - ratio(5 - q) * (5 - 1.5 * q), 0, 3.3, xtol=1e-14)
    assert hps.steady(problem).outflow("x+") == pytest.approx(flow, 1e-9)


@pytest.mark.parametrize(
    "contact", [hps.Contact(ratio=1e-7), hps.Contact(flux=lambda u, v: 1e3 * (1e-7 * u - v))]
)
def test_errors_behind_a_small_ratio_are_relative_to_that_side(contact, backend):
    def barrier(p):
        return hps.Problem(
            hps.Grid((0, 2e-3), 2, p, regions={"metal": [0], "oxide": [1]}),
            hps.Operator(hps.ByRegion({"metal": 1e-2, "oxide": 1e-10})),
            initial=hps.ByRegion({"metal": 1, "oxide": 0}),
            boundary={"x-": hps.Dirichlet(1), "x+": hps.Dirichlet(0)},
            interfaces={("metal", "oxide"): contact},
        )

    def uptake(t):
        return pytest.approx(2e-7 * np.sqrt(1e-10 * t / np.pi), 1e-4, 0)

    with pytest.warns(hps.ResolutionWarning, match="under-resolved"):
        hps.solve(barrier(8), 10, 1, backend=backend)
    if backend == "cpu":
        assert hps.solve(barrier(8), 10, refine=1e-4).total("oxide")[-1] == uptake(10)
    assert hps.solve(barrier(20), 200, rtol=1e-5, backend=backend).total("oxide")[-1] == uptake(200)
