"""Pickles that commit 32f982f made, with the states that its steppers had two steps later."""

import gzip
import pickle
from pathlib import Path

import pytest

import hpsgpu as hps
from tests.support.problems import busy, coarse, gap

PICKLES, LATER = pickle.loads(
    gzip.decompress((Path(__file__).parent / "pickles/version-1.pickle.gz").read_bytes())
)
pytestmark = coarse


@pytest.mark.parametrize("name", LATER)
def test_a_stepper_goes_on(name):
    stepper = pickle.loads(PICKLES[name])
    stepper.step(2)
    assert stepper.t == LATER[name][0]
    assert gap(stepper.u, LATER[name][1]) < 1e-12


def test_a_problem_and_a_solution_open():
    problem, solution = (pickle.loads(PICKLES[name]) for name in ("problem", "solution"))
    assert gap(hps.solve(problem, 0.1, 0.05).u, solution.u) < 1e-13


def test_a_factorization_says_to_make_it_again():
    with pytest.raises(pickle.UnpicklingError, match=r"another release.*Make it again"):
        pickle.loads(PICKLES["factorization"])


def test_a_later_release_can_rebuild_the_steppers_of_this_one(backend):
    stepper = hps.Stepper(busy(), 0.01, backend=backend)
    stepper.step(2)
    restore, (kind, state, version) = stepper.__reduce__()
    twin = restore(kind, state, version - 1)
    for each in (stepper, twin):
        each.step(2)
    assert gap(twin.u, stepper.u) < 1e-13
