"""The tree on any graph of leaves, and Dirichlet faces anywhere."""

import numpy as np
import pytest

import hpsgpu as hps
from hpsgpu import Grid, Operator
from hpsgpu.backend import to_host
from tests.support.layouts import scrambled
from tests.support.problems import SQUARE, busy, coarse, gap, wave, wave_problem
from tests.support.shapes import square_hole

pytestmark = coarse
ZERO, CLOSED = hps.Dirichlet(0), hps.Flux(0)
GRIDS = [
    Grid((0, 1), 7, 9),
    Grid.from_breaks([[0, 0.1, 0.3, 0.6, 0.8, 1], [0, 0.5, 0.7, 2]], 8),
    Grid([(0, 1), (0, 2)], (1, 6), 7, periodic=True),
    Grid([(0, 1), (0, 2), (0, 1)], (3, 2, 2), 6, periodic=(False, True, False)),
]


def test_a_box_of_shuffled_and_turned_leaves_gives_the_exact_solution(backend):
    grid = Grid(SQUARE, (5, 4), 12)
    with scrambled():
        solution = hps.solve(wave_problem(grid), 0.02, 0.002, backend=backend)
    assert gap(solution.u[-1], wave(0.02, *grid.mesh())) < 1e-10


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("grid", GRIDS, ids=str)
@pytest.mark.parametrize(
    "options", [{}, {"factor_dtype": "float32"}, {"formulation": "slope"}], ids=str
)
def test_their_order_changes_no_digit(backend, grid, turned, options):
    problem = (
        busy(grid, boundary={"*": hps.Robin(1, 1, 2)}) if "formulation" in options else busy(grid)
    )
    expected = hps.solve(problem, 0.04, 0.02, solver="hps", **options).u
    with scrambled(turned=turned):
        assert gap(hps.solve(problem, 0.04, 0.02, backend=backend, **options).u, expected) < 1e-10


def test_modes_means_and_files_do_not_notice(tmp_path):
    grid = Grid(SQUARE, (4, 3), 12)
    heat = hps.Problem(grid, Operator(1), initial=lambda x, y: x * y, boundary=ZERO)
    wave = np.cos(np.pi * grid.mesh()[0])
    with scrambled():
        assert hps.eigenmodes(heat, 3)[0] / np.pi**2 == pytest.approx([-2, -5, -5], rel=1e-9)
        assert (
            gap(hps.factorize(grid, Operator(1), CLOSED, mean=0).solve(wave), -wave / np.pi**2)
            < 1e-11
        )
        hps.solve(heat, 0.02, 0.01, output=tmp_path / "u.zarr")
        resumed = hps.solve(heat, 0.04, 0.01, output=tmp_path / "u.zarr", resume=True)
        with pytest.raises(ValueError, match="not a lattice"):
            hps.solve(heat, 0.04, 0.01, solver="separable")
    assert gap(resumed.u[-1], hps.solve(heat, 0.04, 0.01).u[-1]) < 1e-12


def test_merges_are_batched_by_size(standin):
    launches = []
    for leaves in (8, 16, 32):
        grid = Grid(SQUARE, leaves, 4)
        with scrambled():
            solver = hps.factorize(grid, Operator(1), ZERO, backend="cuda")
        rhs = solver.solve(standin.ones(grid.shape))
        standin.counts.clear()
        solver.solve(rhs)
        launches.append(standin.counts["launches"])
    assert launches[2] - launches[1] <= launches[1] - launches[0] <= 2 * 4 * 4  # 2 more levels


def patchwork(x, y):
    return np.floor(4 * (x + y)) % 3 == 0


@pytest.mark.parametrize(
    "grid", [Grid(SQUARE, 8, 6), square_hole(9)], ids=["parts of walls", "hole"]
)
def test_any_face_is_eliminated_as_dirichlet(backend, grid, binary_tree):
    def exact(x, y):
        return x * x - y * y + x * y

    slopes = {"x-": lambda x, y: -2 * x - y, "y+": lambda x, y: x - 2 * y}
    where = patchwork if grid.leaves[0] == 8 else lambda x, y: abs(x + y) < 1 - 1e-12
    boundary = {
        side: [hps.Dirichlet(exact, where=where), hps.Flux(f)] for side, f in slopes.items()
    }
    solver = hps.factorize(
        grid, Operator(1), {"*": hps.Dirichlet(exact)} | boundary, backend=backend
    )
    assert np.nanmax(abs(to_host(solver.solve(0)) - exact(*grid.mesh()))) < 1e-12
    walls = solver._solver._skeleton._plan.tree.wall_faces
    assert (
        0 < walls.fixed.sum() == walls.is_special.sum() < len(walls.fixed)
    )  # so none has a penalty
