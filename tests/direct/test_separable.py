"""The separable solver against the tree: alone, and as a preconditioner."""

import tracemalloc
from functools import partial
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpsgpu as hps
from hpsgpu import Operator
from hpsgpu.backend import host
from hpsgpu.direct.separable.symmetry import Symmetry
from hpsgpu.direct.separable.transform import Transform
from hpsgpu.stepping.modal import ModalScheme
from tests.direct.test_assembly import SIDES
from tests.support.problems import ARK, SQUARE, busy, coarse, gap

pytestmark = coarse
CUBE, ZERO = [(0, 1)] * 3, hps.Dirichlet(0)


def difference(grid, operator, boundary, rhs=lambda x: np.cos(3 * x), **options):
    tree = hps.factorize(grid, operator, boundary, solver="hps")
    other = hps.factorize(grid, operator, boundary, solver="separable", **options)
    assert (tree.solver, other.solver) == ("hps", "separable")
    return gap(tree.solve(rhs), other.solve(rhs)) / np.abs(tree.solve(rhs)).max()


def along(axis, mean, swing):
    return lambda x, y=0, z=0: mean + swing * np.sin(2 * np.pi * (x, y, z)[axis])


@pytest.mark.parametrize(("ndim", "most", "highest"), [(1, 12, 20), (2, 6, 14), (3, 3, 7)])
def test_both_solve_the_same_system(backend, ndim, most, highest, monkeypatch):
    monkeypatch.setattr("hpsgpu.direct.separable.plans.FOLDED_FROM", 6)

    @settings(max_examples=30 if backend == "cpu" else 8)
    @given(
        seed=st.integers(0, 10**6),
        leaves=st.tuples(*[st.integers(1, most)] * ndim),
        p=st.integers(5, highest),
        kinds=st.tuples(*[SIDES] * ndim),
        graded=st.booleans(),
        varies=st.booleans(),
        turn=st.sampled_from([1, 1j, 1 + 1j]),
    )
    def check(seed, leaves, p, kinds, graded, varies, turn):
        rng = np.random.default_rng(seed)
        widths = [rng.uniform(0.2, 1, n) if graded else np.ones(n) for n in leaves]
        breaks = [np.append(0, np.cumsum(w) / w.sum()) for w in widths]
        grid = hps.Grid.from_breaks(breaks, p, [kind == "periodic" for kind in kinds])
        diffusion = np.zeros((ndim, ndim)).tolist()
        for a in range(ndim):
            diffusion[a][a] = along(a, turn, 0.3 * turn) if varies else turn * rng.uniform(0.5, 2)
        velocity = [along(a, 1, 1) if varies else 0 for a in range(ndim)]
        value = along(ndim - 1, 1, 1)
        walls = {"D": hps.Dirichlet(value), "N": hps.Neumann(value), "F": hps.Flux(value)}
        walls["R"] = hps.Robin(2, 0.5, value)
        boundary = {
            axis + end: walls[kind]
            for axis, pair in zip("xyz", kinds, strict=False)
            for end, kind in zip("-+", pair.removeprefix("periodic"), strict=False)
        }
        rhs = np.multiply.outer([1, 2j], np.cos(sum(grid.mesh())))
        operator = Operator(diffusion, velocity, -3)
        assert difference(grid, operator, boundary, rhs, backend=backend) < 1e-10

    check()


@pytest.mark.parametrize("formulation", ["corrected", "slope"])
@pytest.mark.parametrize(("leaves", "p"), [((3, 2), 7), ((2, 3), 8), ((1, 2, 3), 5)])
@pytest.mark.parametrize("periodic", [False, True])
def test_mirrored_halves_give_the_trees_steps(monkeypatch, formulation, leaves, p, periodic):
    monkeypatch.setattr("hpsgpu.direct.separable.plans.FOLDED_FROM", 0)
    grid = hps.Grid(CUBE[: len(leaves)], leaves, p, (False, periodic, False)[: len(leaves)])
    walls = {"x": hps.Dirichlet(lambda x, y: x + y), "*": hps.Robin(1, 2, lambda x, y: x * y)}
    problem = busy(grid, operator=Operator(1), boundary=walls)
    tree, other = (
        hps.solve(problem, 0.04, 0.02, formulation=formulation, solver=name).u
        for name in ("hps", "separable")
    )
    assert gap(tree, other) < 1e-10


@pytest.mark.parametrize(
    ("leaves", "p", "cells"),
    [
        (1, 20, (1, 1, 1)),
        (2, 15, (2, 1, 2)),
        (3, 14, (3, 1, 1)),
        (3, 13, (3, 1, 1)),
        (4, 12, (2, 1, 2)),
        (6, 9, (2, 1, 2)),
        (5, 15, (5, 1, 1)),
        (12, 11, (6, 1, 2)),
        (16, 12, (8, 1, 2)),
    ],
)
@pytest.mark.parametrize("waves", [0, 1, 2])
def test_a_periodic_axis_is_folded_as_its_material_allows(monkeypatch, leaves, p, cells, waves):
    monkeypatch.setattr("hpsgpu.direct.separable.plans.FOLDED_FROM", 0)
    grid = hps.Grid(SQUARE, (leaves, 2), p, (True, False))
    operator = Operator([[lambda x: 2 + np.cos(2 * np.pi * waves * x), 0], [0, 1]])
    start = {"initial": lambda x, y: np.exp(np.sin(2 * np.pi * x + 1)) * y * (1 - y)}
    problem = hps.Problem(grid, operator, boundary=ZERO, nonlinear=lambda u: -u * u, **start)
    tree, other = (hps.Stepper(problem, 0.01, solver=name) for name in ("hps", "separable"))
    tree.step(2), other.step(2)
    assert gap(tree.u, other.u) < 1e-11
    (inverter,) = other._scheme.linear.inverters.values()
    assert inverter._inverter.spectra[0].symmetry.cells == cells[waves]


@pytest.mark.parametrize("cells", range(1, 9))
@pytest.mark.parametrize("length", [1, 2, 5, 6])
def test_the_waves_of_a_symmetry_part_an_operator_into_its_classes(cells, length):
    size = cells * length
    rows = np.random.default_rng(0).normal(size=(length, size))
    matrix = np.vstack([np.roll(rows, length * cell, 1) for cell in range(cells)])
    basis, classes = Symmetry(size, cells).basis()
    assert gap(basis @ basis.T, np.eye(size)) < 1e-14
    parted = basis @ (matrix + matrix[::-1, ::-1]) @ basis.T
    assert np.abs(parted * (classes != classes[:, None])).max() < 1e-13


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", [(6, 7), (2, 13), (5, 3, 6)])
def test_strips_of_coupled_members_give_the_trees_steps(monkeypatch, periodic, shape):
    monkeypatch.setattr("hpsgpu.direct.separable.plans.FOLDED_FROM", 0)
    grid = hps.Grid(CUBE[: len(shape)], shape, 18 - 4 * len(shape), periodic)
    wave = np.exp(np.sin(2 * np.pi * sum(grid.mesh()) + 1))
    problem = hps.Problem(
        grid,
        [{0: Operator(1), 1: Operator(0.3)}, {0: Operator(-0.2), 1: Operator(2)}],
        initial=np.multiply.outer([[1, 2], [3, 4], [5, 6]], wave),
        boundary=None if periodic else hps.Flux(lambda x: x),
        components=2,
        ensemble=3,
    )
    tree, other = (hps.Stepper(problem, 1e-3, solver=name) for name in ("hps", "separable"))
    with mock.patch.object(Transform, "on", autospec=True, side_effect=Transform.on) as uploads:
        tree.step(1), other.step(1)
    assert gap(tree.u, other.u) < 1e-9
    assert {len(call.args[0].forward) for call in uploads.call_args_list} == {2}


@pytest.mark.parametrize("contrast", [3, 100])
@pytest.mark.parametrize("boundary", [ZERO, {"x": hps.Flux(1), "*": hps.Robin(1, 1, 2)}])
def test_the_iteration_in_3d_gives_the_trees_answer(backend, contrast, boundary):
    operator = Operator(lambda x, y, z: contrast ** (x * y * z), [1, 0, 0], -1)
    assert difference(hps.Grid(CUBE, (2, 3, 2), 8), operator, boundary, backend=backend) < 1e-10


def test_so_do_its_steps():
    problem = busy(hps.Grid(CUBE, 2, 7))
    tree, other = (hps.solve(problem, 0.04, 0.02, solver=name) for name in ("hps", "separable"))
    assert other.stats["iterations"] > tree.stats["iterations"] == 0
    assert gap(tree.u, other.u) < 1e-10


def test_its_memory_is_in_proportion_to_the_points():
    per_point = []
    for leaves in (3, 6):
        grid = hps.Grid(CUBE, leaves, 7)
        tracemalloc.start()
        operator = Operator(lambda x, y, z: 1 + x * y * z)
        hps.factorize(grid, operator, ZERO, solver="separable").solve(1)
        per_point.append(tracemalloc.get_traced_memory()[1] / np.prod(grid.shape))
        tracemalloc.stop()
    assert per_point[1] < 1.1 * per_point[0] < 1000


def test_an_iteration_that_stalls_is_an_error():
    grid = hps.Grid(SQUARE, 4, 10)
    waves = Operator(lambda x, y: 1 + x * y, reaction=lambda x, y: 3000 * x * y)
    with pytest.raises(hps.ConvergenceError, match=r"stalled.*solver='hps'"):
        hps.factorize(grid, waves, ZERO, solver="separable").solve(1)


MISFITS = {
    "convection": (hps.Grid(SQUARE, 4, 14), Operator(1, [90, 0]), ZERO),
    "mixed derivative": (hps.Grid(SQUARE, 2, 8), Operator([[1, 0.3], [0.3, 1]]), ZERO),
    "holes": (
        hps.Grid(SQUARE, 2, 8, holes={"notch": lambda x, y: (x > 0.5) & (y > 0.5)}),
        Operator(1),
        ZERO,
    ),
    "changes along a side": (
        hps.Grid(SQUARE, 2, 8),
        Operator(1),
        {"y-": [hps.Flux(0, where=lambda x: x < 0.5), ZERO], "*": ZERO},
    ),
}


@pytest.mark.parametrize("cause", MISFITS)
def test_what_does_not_fit_is_named_and_auto_takes_the_tree(cause):
    with pytest.raises(ValueError, match=f"'separable' does not fit.*{cause}.*solver='auto'"):
        hps.factorize(*MISFITS[cause], solver="separable")
    assert hps.factorize(*MISFITS[cause]).solver == "hps"


def test_auto_follows_the_size():
    grids = hps.Grid(SQUARE, 4, 16), hps.Grid(CUBE, 4, 10), hps.Grid(SQUARE, 96, 8)
    found = [hps.factorize(grid, Operator(1), ZERO).solver for grid in grids]
    assert found == ["separable", "separable", "hps"]


@pytest.mark.skipif(not host().fuses, reason="the costs are those of the compiled kernels")
def test_auto_counts_on_bloch_waves_only_where_no_faces_are_needed():
    grid = hps.Grid(SQUARE, 32, 11, periodic=True)
    terms = lambda u: -u * u, lambda u, ux: -u * ux
    problems = (hps.Problem(grid, Operator(1), initial=1, nonlinear=term) for term in terms)
    found = [hps.solve(problem, 0.02, 1e-3).stats["solver"] for problem in problems]
    assert found == ["separable", "hps"]


@pytest.mark.parametrize("method", ["backward-euler", *ARK])
@pytest.mark.parametrize("forcing", [0, 1])
def test_a_step_on_the_modes_is_the_trees_step_by_stages(backend, method, forcing):
    grid = hps.Grid(SQUARE, (5, 2), 14, (False, True))
    problem = hps.Problem(
        grid,
        [Operator(1, [0, 2]), Operator(0.1, reaction=1)],
        capacity=[2, 1],
        initial=np.multiply.outer([[1, 2], [3, 4], [5, 6]], np.cos(3 * sum(grid.mesh()))),
        boundary=[hps.Robin(1, 1, forcing), hps.Dirichlet(forcing)],
        source=forcing and (lambda x: [x, 1]),
        components=2,
        ensemble=3,
    )
    run = partial(hps.solve, problem, 0.02, 0.005, t_eval=[0.003, 0.02], method=method)
    with mock.patch.object(
        ModalScheme, "attempt", autospec=True, side_effect=ModalScheme.attempt
    ) as on_modes:
        tree = run(solver="hps").u
        assert on_modes.call_count == 0
        modal = run(solver="separable", backend=backend).u
        assert on_modes.call_count == 4
    assert gap(tree, modal) < 1e-10


@pytest.mark.parametrize("dt", [10, 2, None])
def test_single_precision_takes_the_tree_where_a_flow_skews_the_modes(dt):
    river = hps.Problem(
        hps.Grid([(0, 1e3), (0, 20)], (10, 2), 16),
        hps.Operator(0.1, [1, 0], -1e-3),
        initial=lambda x: np.exp(-x / 1e3),
        boundary={"x-": hps.Dirichlet(1), "x+": hps.Neumann(0), "*": hps.Flux(0)},
    )
    solution = hps.solve(river, 1200, dt, dtype="float32", rtol=1e-4)
    assert gap(solution.at([500, 1000], 10)[-1], np.exp([-0.5, -1])) < 2e-4


def test_a_single_periodic_leaf_has_no_sides_to_refuse():
    def start(x, y):
        return np.sin(2 * np.pi * x + 0.3) * np.cos(2 * np.pi * y + 0.2)

    grid = hps.Grid(SQUARE, (1, 3), 24, periodic=True)
    problem = hps.Problem(grid, Operator(lambda u: 1e-3 * (3 + u)), initial=start)
    found = [hps.solve(problem, 5, 1, solver=solver).u[-1] for solver in ("separable", "hps")]
    assert gap(*found) < 1e-6
