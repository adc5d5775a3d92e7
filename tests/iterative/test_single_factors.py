"""`factor_dtype="float32"`: half the bytes, and the results of double precision."""

import numpy as np
import pytest

import hpsgpu as hps
from hpsgpu.cases import CASES
from tests.support.problems import SQUARE, coarse, gap

pytestmark = coarse


def test_half_the_bytes_and_the_same_solution(backend):
    arguments = hps.Grid(SQUARE, 6, 12), hps.Operator(lambda x, y: 1 + x * y), hps.Dirichlet(1)
    double, single = (
        hps.factorize(*arguments, backend=backend, factor_dtype=name) for name in (None, "float32")
    )
    assert single.nbytes == double.nbytes / 2
    for size in (1, 1e-60, 1j):
        found = single.solve(size, hps.Dirichlet(size))
        assert gap(found, double.solve(size, hps.Dirichlet(size))) < 1e-11 * abs(size)


@pytest.mark.parametrize("name", CASES)
def test_the_gallery_gives_the_double_runs_results(name):
    case = CASES[name]
    dt = case.dt or case.t_end / 1000
    double, single = (
        np.nan_to_num(case.run(3, 9, t_span=2 * dt, dt=dt, solver="hps", factor_dtype=kind).u)
        for kind in (None, "float32")
    )
    assert gap(single, double) < 1e-9 * np.abs(double).max()


def test_where_the_iteration_stalls_that_is_said_and_double_precision_takes_over(monkeypatch):
    arguments = hps.Grid(SQUARE, 8, 10), hps.Operator(lambda x, y: 1 + x * y), hps.Dirichlet(1)
    monkeypatch.setattr("hpsgpu.iterative.refinement._MOST", 1)
    with pytest.warns(RuntimeWarning, match="too coarse.*double precision"):
        assert gap(hps.factorize(*arguments, factor_dtype="float32").solve(0), 1) < 1e-11


@pytest.mark.parametrize("ndim", [1, 2])
def test_a_periodic_seam_stays_closed(solver, ndim):
    arguments = hps.Grid(SQUARE[:ndim], 5, 14, periodic=True), hps.Operator(1, reaction=-1)
    inverse = hps.factorize(*arguments, solver=solver, factor_dtype="float32")
    rhs = np.sin(2 * np.pi * sum(arguments[0].mesh()) + 1)
    assert gap(inverse.solve(rhs), hps.factorize(*arguments).solve(rhs)) < 1e-12
