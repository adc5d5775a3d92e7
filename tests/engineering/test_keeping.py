"""Files and pickles hold the measures and the scalars.

The files in `format-4` are those of `kept()`, saved, and streamed until 0.5.
"""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import hpsgpu as hps
from tests.support.problems import coarse, gap

pytestmark = coarse
TESTS = Path(__file__).parents[1]
KEPT = TESTS / "engineering/format-4"
PROBLEM = hps.Problem(
    hps.Grid((0, 1), 2, 7, regions={"a": [0], "b": [1]}),
    hps.Operator(1),
    components=["p", "q"],
    ensemble=2,
    initial=0,
    interfaces={("a", "b"): [None, hps.Contact(lambda c: c)]},
    source=[lambda c: c, hps.PointSource(0.5, lambda t: t)],
    boundary={"x-": hps.Robin(lambda c: c, 1, 0), "x+": hps.Dirichlet(lambda c: [c, 2 * c])},
    scalars={"c": hps.Scalar([1, 2], lambda state: state.outflow("x+")[0], 2)},
)


def kept(end=1, **options):
    return hps.solve(
        PROBLEM, end, 0.1, t_eval=[t for t in (0, 0.33, 0.5, 1) if t <= end], **options
    )


def measures(solution):
    each = solution.outflow("x"), solution.outflow("x+"), solution.mean("a"), solution.total("x-")
    return np.concatenate([np.ravel(own) for own in (*each, solution.scalars["c"])])


@pytest.fixture(scope="module")
def whole():
    return kept()


@pytest.mark.parametrize("name", ["saved.nc", "saved.zarr"])
def test_a_loaded_file_gives_the_same_measures(name, whole, tmp_path):
    whole.save(tmp_path / name)
    assert gap(measures(hps.load(tmp_path / name)), measures(whole)) == 0
    assert gap(measures(hps.load(KEPT / name)), measures(whole)) < 1e-6


def test_a_kept_store_resumes(whole, tmp_path, backend):
    path = shutil.copytree(KEPT / "streamed.zarr", tmp_path / "run.zarr")
    assert gap(measures(kept(output=path, resume=True, backend=backend)), measures(whole)) < 1e-6
    assert gap(measures(hps.load(path)), measures(whole)) < 1e-6


def test_pickles(whole):
    assert gap(measures(pickle.loads(pickle.dumps(whole))), measures(whole)) == 0
    stepper = hps.Stepper(PROBLEM, 0.1)
    stepper.step(5)
    stepper = pickle.loads(pickle.dumps(stepper))
    stepper.step(5)
    assert gap(stepper.scalars["c"], whole.scalars["c"][-1]) < 1e-6


@pytest.mark.parametrize(
    "path",
    sorted(p for p in TESTS.glob("*/format-[123]/*") if p.suffix in (".nc", ".zarr")),
    ids=lambda p: f"{p.parent.name}-{p.name}",
)
def test_earlier_files_give_means_and_say_why_they_lack_the_outflow(path):
    old = hps.load(path)
    volume = old.grid.integrate(np.ones(old.grid.shape), conserved=True)
    assert gap(old.total(), old.grid.integrate(old.u, conserved=True)) < 1e-12
    assert gap(old.mean() * volume, old.total()) < 1e-12
    with pytest.raises(ValueError, match="earlier release"):
        old.outflow()
