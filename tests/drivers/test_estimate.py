"""`stats["error"]` against the true error in space."""

import warnings

import numpy as np
import pytest

import hpsgpu as hps
from tests.support.known import KNOWN, ratios
from tests.support.problems import busy, coarse, gap

GRIDS = (4, 4), (2, 8), (4, 12), (4, 16)
pytestmark = coarse


@pytest.mark.parametrize("part", range(4))
def test_it_is_never_ten_times_too_small_nor_typically_thirty_times_too_large(part):
    found = {case: r for grid in GRIDS for case, r in ratios(list(KNOWN)[part::4], *grid).items()}
    assert len(found) > 50
    assert {case: ratio for case, ratio in found.items() if not ratio > 0.1} == {}
    assert np.median(list(found.values())) < 30


@pytest.mark.parametrize("name", ["hardly cooled", "many laps", "cold wall", "wave"])
@pytest.mark.parametrize(("leaves", "p"), [(16, 3), (8, 4), (4, 8), (4, 16)])
def test_the_warning_comes_with_an_estimate_above_a_thousandth(name, leaves, p):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        estimate = KNOWN[name](leaves, p)[0].stats["error"]
    assert any(each.category is hps.ResolutionWarning for each in seen) == (estimate > 1e-3)


def test_a_norm_that_only_the_exact_equation_keeps():
    """In imaginary time, with the oscillator's energy from `integral`."""

    def ground(x):
        return np.exp(-x * x / 2)

    problem = hps.Problem(
        hps.Grid((-7, 7), 3, 14), hps.Operator(1, reaction=lambda x: -x * x), initial=ground,
        boundary=hps.Dirichlet(0),
        nonlinear=lambda x, u, ux, integral: u * integral(ux**2 + (x * u) ** 2) / integral(u * u),
    )  # fmt: skip
    found = hps.solve(problem, 300)
    assert 0.1 < found.stats["error"] / gap(found.u[-1], ground(found.grid.axes[0])) < 30


def test_it_is_the_same_on_the_device_and_in_a_file(backend, tmp_path):
    found = hps.solve(busy(), 0.2, 0.01, backend=backend)
    assert found.stats["error"] == pytest.approx(
        hps.solve(busy(), 0.2, 0.01).stats["error"], rel=1e-3
    )
    found.save(tmp_path / "run.nc")
    assert hps.load(tmp_path / "run.nc").stats["error"] == found.stats["error"]
