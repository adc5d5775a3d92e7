"""`outflow`, `mean` and `total`."""

import numpy as np
import pytest
from scipy.optimize import brentq

import hpsgpu as hps
from tests.support.layers import Layers, inverted
from tests.support.problems import SQUARE, coarse, gap

PIERCED = hps.Grid(
    SQUARE, 3, 6, holes={"core": lambda x, y: np.maximum(abs(x - 0.5), abs(y - 0.5)) < 1 / 6}
)
STORED = {
    "u": None,
    "smooth": lambda u: u + u**3,
    "latent": lambda u: u + 5 * np.clip((u - 1.2) / 0.01, 0, 1),
}


@coarse
@pytest.mark.parametrize("dt", [0.02, None])
@pytest.mark.parametrize("kind", STORED)
def test_the_balance_closes_on_a_coarse_grid(kind, dt):
    problem = hps.Problem(
        PIERCED,
        hps.Operator(lambda u: 1 + u * u, drift=[1, lambda x: x]),
        stored=STORED[kind],
        initial=1,
        boundary={
            "x-": hps.Dirichlet(lambda t, y: 2 + t * y),
            "x+": hps.Robin(1, 1, 1),
            "core": hps.Flux(lambda u: 1 - u**4),
            "*": hps.Flux(0),
        },
        scalars={"lost": hps.Scalar(0, lambda state: state.outflow())},
    )
    run = hps.solve(problem, 0.06, dt, t_eval=[0, 0.033, 0.06], **{} if dt else {"rtol": 1e-3})
    held = PIERCED.integrate((STORED[kind] or np.array)(run.u), conserved=True)
    assert held[-1] - held[0] > 0.1
    assert gap(held + run.scalars["lost"], held[0]) < 1e-10
    parts = sum(run.outflow(key) for key in ("x-", "x+", "core", "*"))
    assert gap(parts, run.outflow()) < 1e-10


@pytest.mark.parametrize(
    "how", [{}, {"solver": "hps"}, {"solver": "separable"}, {"formulation": "slope"}]
)
def test_a_walls_heat_loss_in_time(how, backend):
    k, c, h, width, height = 0.8, 1.6e6, 25, 0.2, 3

    def loss(s):
        m = np.sqrt(s * c / k)
        return height * h * 30 / s / (np.cosh(m * width) + h / (k * m) * np.sinh(m * width))

    walls = {"x-": hps.Dirichlet(30), "x+": hps.Robin(h, k, 0), "y": hps.Flux(0)}
    grid = hps.Grid([(0, width), (0, height)], (2, 1), 14)
    wall = hps.Problem(grid, hps.Operator(k), capacity=c, initial=0, boundary=walls)
    run = hps.solve(wall, 4e4, 200, t_eval=[31234, 4e4], backend=backend, **how)
    assert run.outflow("x+") == pytest.approx([inverted(loss, t) for t in run.t], 1e-9)
    rest = hps.steady(wall, backend=backend)
    assert rest.outflow("x+") == pytest.approx(height * 30 / (width / k + 1 / h), 1e-11)
    assert rest.outflow("x-") == pytest.approx(-rest.outflow("x+"), 1e-11)


def test_means_and_totals_are_over_the_true_shape():
    layers = Layers(is_round=True)
    start = {"initial": lambda x: 1 + x * x, "interfaces": None}
    problem = layers.problem(layers.rings(12), boundary=hps.Flux(0), **start)
    run = hps.solve(problem, 1e-9, 1e-9, t_eval=[0])
    area, moment = np.pi * (0.03**2 - 0.02**2), np.pi * (0.03**4 - 0.02**4) / 4
    assert run.total("steel") == pytest.approx(area + moment, 1e-10)
    assert run.mean("steel") == pytest.approx(1 + moment / area, 1e-12)
    assert run.mean("bore") == pytest.approx(1 + 0.02**2 / 2, 1e-12)
    assert run.total("skin") == pytest.approx(2 * np.pi * 0.05 * (1 + 0.05**2 / 2), 1e-10)
    assert run.mean() == pytest.approx(1 + (0.05**2 + 0.02**2) / 4, 1e-12)


def test_each_member_and_component_has_its_own(backend):
    ball = hps.Grid((0, 2), 2, 8, coordinates="spherical")
    problem = hps.Problem(
        ball,
        [hps.Operator(1), hps.Operator(5), None],
        components=3,
        ensemble=2,
        initial=0,
        source=[lambda q: q, lambda q: 2 * q, 0],
        boundary=[hps.Dirichlet(0), hps.Robin(1, 1, 0), None],
        scalars={"q": hps.Scalar([1, 3], 0)},
    )
    run = hps.solve(problem, 40, 2, backend=backend)
    assert gap(run.outflow("r+")[-1], np.outer([1, 3], [1, 2, 0]) * 32 * np.pi / 3) < 1e-7


@pytest.mark.parametrize("film", [1e-3, 10, 1e5, 1e12])
def test_the_outflow_of_a_wall_in_u_however_stiff(film):
    walls = {"x-": hps.Dirichlet(400), "x+": hps.Flux(lambda u: film * (300 - u * u / 300))}
    bar = hps.Problem(hps.Grid((0, 0.1), 2, 8), hps.Operator(50), initial=400, boundary=walls)
    wall = brentq(lambda u: 500 * (400 - u) / film + 300 - u * u / 300, 300, 400, xtol=1e-13)
    exact = 500 * (400 - wall) if film > 1 else film * (wall**2 / 300 - 300)
    for found in hps.steady(bar), hps.solve(bar, 0.1):
        assert found.outflow("x+")[-1] == pytest.approx(exact, 1e-7)
