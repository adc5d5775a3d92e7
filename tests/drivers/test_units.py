"""The digits, the warnings and the steps depend on no unit, nor on a component that stands by."""

import warnings
from functools import cache
from itertools import product

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import hpsgpu as hps
from tests.support.units import PLAIN, Units

FACTORS = st.integers(0, 2**32).map(lambda seed: 10 ** np.random.default_rng(seed).uniform(-25, 25))
UNITS = st.builds(Units, FACTORS, FACTORS, st.tuples(*[FACTORS] * 4), st.booleans())
EXTREMES = Units(1e25, 1e-25, (1e-25, 1e25, 1e-25, 1e25), True)


@cache
def result(call, name, units):
    """In units of 1: the values, the steps and the kinds of warning."""
    plain, count = PLAIN[name], len(PLAIN[name].initial)
    problem = plain.stated(units)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        if call == "eigenmodes":
            rates, modes = hps.eigenmodes(problem, 2, near=-30 / units.time)
            u, steps = modes[0, :count], 0
        else:
            end = plain.end * units.time
            arguments = {"steady": (), "solve": (end,), "fixed": (end, end / 10)}[call]
            solution = (hps.solve if arguments else hps.steady)(problem, *arguments)
            u, steps = solution.u[-1, :count], solution.stats["steps"]
    u = u.reshape(count, -1) / np.c_[list(units.values[:count])]
    if call == "eigenmodes":
        u = np.append(np.sort(abs(rates)) * units.time / 30, abs(u) / abs(u).max())[None]
    return u, steps, sorted(each.category.__name__ for each in seen)


TOLERANCES = {"solve": 1e-7, "fixed": 1e-7, "steady": 1e-8, "eigenmodes": 1e-8}
REPEATED = "eigenmodes", "terms that cancel"  # it has a repeated rate, so its modes are not unique


@pytest.mark.parametrize(("call", "name"), [c for c in product(TOLERANCES, PLAIN) if c != REPEATED])
@settings(max_examples=2)
@given(units=UNITS)
@example(units=EXTREMES)
def test_nothing_depends_on_the_units(call, name, units):
    (u, steps, said), (v, others, too) = (result(call, name, each) for each in (Units(), units))
    sizes = abs(u).max(axis=1, keepdims=True)
    assert (abs(u - v) <= TOLERANCES[call] * sizes + 1e-12).all()
    assert abs(steps - others) <= 0.2 * steps
    assert said == too
    assert ("ResolutionWarning" in said) == (name == "too coarse")


def test_a_reaction_that_goes_one_way_is_not_taken_for_ill_conditioning(backend):
    strip = hps.Grid([(0, 1e-3), (0, 5e-5)], (3, 2), 14)
    operators = [hps.Operator(diffusion) for diffusion in (1e-9, 5e-10, 2e-9)]
    decay = {"implicit": lambda u: [-0.03 * u[0], 0.01 * u[0], 0.02 * u[0]]}
    problem = hps.Problem(strip, operators, components=3, initial=1, boundary=hps.Flux(0), **decay)
    exact = [0, 0, *(-(np.pi**2) * np.array([5e-4, 2e-3, 2e-3])), -0.03]
    assert hps.eigenmodes(problem, 6, backend=backend)[0] == pytest.approx(exact, abs=1e-10)
