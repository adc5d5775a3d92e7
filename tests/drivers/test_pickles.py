"""Pickles of earlier releases, with what they gave there.

Version 1 is from commit 32f982f, 2 from c820893, 3 from ce2f37d, 4 from 3ed4f59, 5 from 1481eb4,
6 from 26d104d, 7 from 50e58ed, 8 from 45befde, 9 from c826b3f, 10 from 9058096, 11 from 91d83a1,
12 from d3a16b2 and 13 from 603841c.
"""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest

import hpsgpu as hps
from tests.support.fronts import Melting
from tests.support.problems import busy, coarse, gap


def read(name):
    path = Path(__file__).parent / f"pickles/{name}.pickle.gz"
    return pickle.loads(gzip.decompress(path.read_bytes()))


def stored(version):
    return read(f"version-{version}")


(PICKLES, LATER), (STEPPERS, FACTORIZATIONS) = stored(1), stored(2)
STEPPERS |= {f"{name}, version 1": (PICKLES[name], later) for name, later in LATER.items()}
for version in range(3, 14):
    for known, added in zip((STEPPERS, FACTORIZATIONS), stored(version), strict=True):
        known |= added
pytestmark = coarse


@pytest.mark.parametrize("name", STEPPERS)
def test_a_stepper_goes_on(name):
    blob, (t, u) = STEPPERS[name]
    stepper = pickle.loads(blob)
    stepper.step(2)
    assert stepper.t == t
    assert gap(stepper.u, u) < 1e-12


@pytest.mark.parametrize("name", FACTORIZATIONS)
def test_a_factorization_solves_as_it_did(name):
    blob, u = FACTORIZATIONS[name]
    factorization = pickle.loads(blob)
    assert gap(factorization.solve(lambda x: np.cos(2 * np.pi * x)), u) < 1e-11


def test_a_stepper_goes_on_in_the_middle_of_melting():
    stepper, ice = read("front-12"), Melting()
    stepper.step(12)
    x = hps.Grid.from_breaks([0, 0.004, 0.008, 0.012, 0.016, 0.03, 0.06, 0.125], 8).axes[0]
    assert abs(stepper.u - ice.exact(x, 3600)).mean() < 0.1


def test_a_problem_and_a_solution_open():
    problem, solution = (pickle.loads(PICKLES[name]) for name in ("problem", "solution"))
    assert gap(hps.solve(problem, 0.1, 0.05).u, solution.u) < 1e-13


def test_a_factorization_without_its_operator_says_to_make_it_again():
    with pytest.raises(pickle.UnpicklingError, match=r"did not store the operator.*Make it again"):
        pickle.loads(PICKLES["factorization"])


def test_a_later_release_can_rebuild_the_steppers_of_this_one(backend):
    stepper = hps.Stepper(busy(), 0.01, backend=backend)
    stepper.step(2)
    restore, (kind, state, version) = stepper.__reduce__()
    with pytest.warns(RuntimeWarning, match="built again"):
        twin = restore(kind, state, version - 1)
    for each in (stepper, twin):
        each.step(2)
    assert gap(twin.u, stepper.u) < 1e-13


def test_a_later_release_can_rebuild_the_factorizations_of_this_one(backend):
    grid = hps.Grid([(0, 1), (0, 2)], 3, 8, holes={"gap": lambda x, y: (x < 1 / 3) & (y < 2 / 3)})
    operator = hps.Operator(lambda x: 1 + x)
    factorization = hps.factorize(grid, operator, hps.Flux(0), mean=2, backend=backend)
    restore, (kind, state, version) = factorization.__reduce__()
    with pytest.warns(RuntimeWarning, match=r"built again, and calls diffusion \(the function"):
        twin = restore(kind, state, version - 1)
    assert float(twin.solve(0)[-1, -1]) == pytest.approx(2, abs=1e-12)
