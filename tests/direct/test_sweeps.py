"""Leaves without an inverse, rough Jacobians, and Jacobians of all members at once."""

import numpy as np
import pytest
from numpy import cos, exp, pi, sin

import hpsgpu as hps
from hpsgpu import Dirichlet, Flux, Grid, Operator
from hpsgpu.backend import host
from hpsgpu.direct.hps import kinds
from hpsgpu.iterative.rough import Rough
from tests.support.problems import SQUARE, coarse, gap

pytestmark = coarse
compiled = pytest.mark.skipif(not host().fuses, reason="sweeps need the compiled kernels")


def wavy(x, y, z=0):
    return 1 + sin(3 * x + 2 * y + z) / 2


def bump(x, y):
    return 1 + 20 * exp(-300 * ((x - 0.2) ** 2 + (y - 0.3) ** 2))


def bent(s, r):
    return [s + 0.01 * sin(3 * r), r]


BOX = Grid(SQUARE, (6, 5), 12)
WALLS = {"x": Dirichlet(lambda x, y: x - y), "*": hps.Robin(1, 2, 1)}
CASES = {
    "in the divergence": (BOX, Operator(wavy, reaction=-300), WALLS),
    "outside it": (BOX, Operator.from_coefficients(uxx=wavy, uyy=wavy, u=-1e4), WALLS),
    "without a reaction": (BOX, Operator(wavy), WALLS),
    "anisotropic": (BOX, Operator([[wavy, 0], [0, lambda x, y: 30 * exp(x * y)]]), WALLS),
    "with a flow": (BOX, Operator(wavy, [lambda y: y, 2], drift=[1, lambda x, y: x * y]), WALLS),
    "complex": (BOX, Operator(lambda x, y: (1 + 1j) * wavy(x, y), reaction=-5j), WALLS),
    "in SI units": (BOX, Operator(lambda x, y: 1e-19 * wavy(x, y), reaction=-1e-17), WALLS),
    "along one axis": (BOX, Operator(lambda x: 1 + x, reaction=lambda y: -y), WALLS),
    "mapped": (Grid(SQUARE, 5, 12, coordinates=bent), Operator(1), Dirichlet(lambda x: x)),
    "a disc": (
        Grid([(0, 1), (0, 2 * pi)], (4, 8), 12, coordinates="polar", periodic=(False, True)),
        Operator(wavy),
        Dirichlet(lambda x: x),
    ),
    "rough in places": (Grid(SQUARE, 8, 12), Operator(bump), WALLS),
    "3D": (Grid([(0, 0.5)] * 3, 2, 8), Operator(wavy), WALLS),
}


@compiled
@pytest.mark.parametrize("keeps_solutions", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_sweeps_solve_as_inverses_do_and_store_less(name, keeps_solutions, monkeypatch):
    monkeypatch.setattr(kinds, "_WORTH_STORING", np.inf if keeps_solutions else 0)
    found = []
    for read in (1e30, 1e-30):  # inverses cost nothing, and then everything
        monkeypatch.setattr(kinds, "_READ", read)
        monkeypatch.setattr(kinds, "_BUILT", read)
        found.append(hps.factorize(*CASES[name], solver="hps"))
    dense, swept = found
    size = 1e-17 if name == "in SI units" else 100
    rhs = size * cos(np.multiply.outer([1, 9], sum(dense.grid.mesh())))
    expected = dense.solve(rhs)
    assert gap(swept.solve(rhs), expected) < 1e-12 * abs(expected).max()
    if name != "along one axis":  # where equal leaves share their inverses
        assert swept.nbytes < (1 if keeps_solutions else 0.8) * dense.nbytes


@compiled
def test_a_large_smooth_material_stores_no_inverse_and_keeps_its_heat():
    grid = Grid(SQUARE, 24, 16)
    problem = hps.Problem(grid, Operator(wavy), initial=lambda x, y: 300 + x * y, boundary=Flux(0))
    stepper = hps.Stepper(problem, 0.01)
    stepper.step(20)
    inverses = 24**2 * 14**2 * (14**2 + 4 * 14)
    assert sum(a.size for a in stepper._scheme.stored) < inverses / 3
    assert grid.integrate(stepper.u) == pytest.approx(300.25, rel=1e-12)


def kirchhoff(grid, initial, **options):
    """With the diffusion `2 u` and this source, `u = 2 + exp(-t) cos(pi x) cos(pi y)`."""

    def source(t, x, y):
        w = exp(-t) * cos(pi * x) * cos(pi * y)
        slopes = (pi * exp(-t)) ** 2 * (
            (sin(pi * x) * cos(pi * y)) ** 2 + (cos(pi * x) * sin(pi * y)) ** 2
        )
        return -w + 4 * pi**2 * (2 + w) * w - 2 * slopes

    operator = Operator(lambda u: 2 * u)
    return hps.Problem(grid, operator, initial=initial, source=source, boundary=Flux(0), **options)


@compiled
@pytest.mark.parametrize("passes", [True, False])
def test_a_rough_jacobian_gives_all_digits_and_conserves(passes, monkeypatch):
    if not passes:
        monkeypatch.setattr("hpsgpu.iterative.rough._GOOD_ENOUGH", 0)
    grid = Grid(SQUARE, 8, 12)
    wave = cos(pi * np.array(grid.mesh())).prod(axis=0)
    stepper = hps.Stepper(kirchhoff(grid, 2 + wave), 1e-3)
    stepper.step(10)
    (group,) = stepper._scheme._newton.jacobian.groups
    assert isinstance(group.inverter, Rough)
    assert any(a.dtype == np.float32 for a in stepper._scheme.stored) == passes
    assert gap(stepper.u, 2 + exp(-0.01) * wave) < 1e-9
    assert grid.integrate(stepper.u) == pytest.approx(2, rel=1e-13)


def closed_box(size=1, capacity=1, growth=1):
    """One whose Jacobian is rough only in that it is rounded."""
    return hps.Problem(
        Grid([(0, size)] * 2, 4, 12),
        Operator(lambda u: capacity * size**2 * (1 + growth * u * u)),
        capacity=capacity,
        initial=lambda x, y: 1 + cos(pi * x / size) * cos(pi * y / size) / 2,
        boundary=Flux(0),
    )


@compiled
@pytest.mark.parametrize("growth", [1, 1e-6])
@pytest.mark.parametrize("steps", [{"dt": 0.01}, {"rtol": 1e-2}, {"rtol": 1e-6}], ids=str)
def test_a_jacobian_that_is_only_rounded_conserves(growth, steps):
    totals = hps.solve(closed_box(growth=growth), 0.1, **steps).total()
    assert totals[-1] == pytest.approx(totals[0], rel=1e-13, abs=0)


@compiled
@pytest.mark.parametrize(("size", "capacity"), [(1e-9, 1e6), (1e7, 1e45), (1e-3, 1e-45)])
def test_units_beyond_single_precision_do_not_harm_a_rounded_jacobian(size, capacity):
    plain, scaled = (hps.solve(closed_box(*how), 0.005, 1e-3) for how in ((), (size, capacity)))
    assert gap(scaled.u, plain.u) < 1e-9


ENSEMBLES = {
    "a line": (Grid((0, 1), 3, 10), Flux(0)),
    "one leaf": (Grid(SQUARE, 1, 10), Flux(lambda u: 1 - u**4)),
    "a tree": (Grid(SQUARE, (4, 3), 9), {"x": Dirichlet(1), "y": Flux(lambda u: 1 - u**4)}),
    "rough": (Grid(SQUARE, 4, 12), Flux(0)),
    "a hole": (Grid(SQUARE, 4, 8, holes={"gap": lambda x, y: (x < 0.5) & (y < 0.5)}), Flux(0)),
    "a disc": (
        Grid([(0, 1), (0, 2 * pi)], (2, 4), 8, coordinates="polar", periodic=(False, True)),
        Flux(0),
    ),
}


@pytest.mark.parametrize("name", ENSEMBLES)
@pytest.mark.parametrize("diffusion", [lambda u: 1 + u * u, 1])
def test_members_share_one_factorization_and_each_is_as_if_alone(backend, name, diffusion):
    grid, walls = ENSEMBLES[name]
    starts = 1 + np.multiply.outer([0.1, 0.3, -0.2], sin(pi * grid.mesh()[0]) ** 2)
    common = {"boundary": walls, "implicit": lambda u: 1 - u**3}

    def stepped(initial, ensemble=None):
        problem = hps.Problem(
            grid, Operator(diffusion), initial=initial, ensemble=ensemble, **common
        )
        stepper = hps.Stepper(problem, 1e-4, backend=backend, solver="hps")
        stepper.step()
        return stepper

    together = stepped(starts, 3)
    assert len(together._scheme._newton.jacobian.groups) == 1
    for u, start in zip(together.u, starts, strict=True):
        assert gap(np.nan_to_num(u), np.nan_to_num(stepped(start).u)) < 1e-9


def test_an_iterated_step_takes_few_launches_however_many_members(standin):
    grid, launches = Grid(SQUARE, 8, 12), []
    start = 1 + cos(pi * np.array(grid.mesh())).prod(axis=0) / 2
    for members in (None, 16):
        initial = start * np.linspace(1, 1.01, 16)[:, None, None] if members else start
        problem = hps.Problem(
            grid, Operator(lambda u: 1 + u * u), initial=initial, boundary=Flux(0), ensemble=members
        )
        stepper = hps.Stepper(problem, 1e-4, backend="cuda")
        stepper.step()
        standin.counts.clear()
        stepper.step()
        launches.append(standin.counts["launches"])
    assert launches[1] <= 1.2 * launches[0] <= 1.2 * 600
