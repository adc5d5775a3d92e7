"""Users' functions that keep their arguments, or write again to their results."""

import functools
import math

import numpy as np
import pytest

import hpsgpu as hps
from hpsgpu.model.formulas import is_formula
from tests.support.problems import gap

BAR, RATE, LOG, SCRATCH = hps.Grid((0, 0.1), 3, 14), 2.5, [], np.empty(3)
latest = 0


def square(u):
    return u * u


def sets_a_global(u):
    global latest
    latest = u


def sets_its_own(u):
    sets_its_own.latest = u


def with_a_cell():
    kept = 0

    def keeps(u):
        nonlocal kept
        kept = u

    return keeps


@pytest.mark.parametrize(
    "function",
    [
        lambda u: u - u**3,
        lambda t, u, scale=2: scale * RATE * np.sin(u) * math.exp(-t) * math.pi,
        lambda u: [each * each for each in u],
    ],
)
def test_these_are_formulas(function):
    assert is_formula(function)


@pytest.mark.parametrize(
    "function",
    [
        lambda u: LOG.append(u),
        lambda u, log=LOG: log.append(u),
        lambda u, *, add=LOG.append: add(u),
        lambda u: [LOG.append(each) for each in u],
        lambda u: np.sin(u, out=SCRATCH),
        lambda u: sets_a_global(u),
        sets_its_own,
        with_a_cell(),
        lambda u: square(u),
        functools.partial(square),
    ],
)
def test_these_may_remember(function):
    assert not is_formula(function)


MATERIAL = {
    "diffusion": lambda u: 20 + 0.02 * u,
    "capacity": lambda u: 2e6 + 1e3 * u,
    "implicit": lambda u: -1e-2 * u**3,
    "nonlinear": lambda u: -u * u,
    "flux": lambda u: 5e-8 * (450.0**4 - u**4),
}


def heated(backend, diffusion, flux, **terms):
    start, walls = lambda x: 400 + 50 * np.cos(10 * np.pi * x), hps.Flux(flux)
    problem = hps.Problem(BAR, hps.Operator(diffusion), initial=start, boundary=walls, **terms)
    return hps.solve(problem, 60, 5, backend=backend).u[-1]


def test_arguments_stay_as_they_were_given(backend):
    kept = []

    def keeping(function):
        return lambda u: kept.append((u[...], u.copy())) or function(u)

    heated(backend, **{role: keeping(each) for role, each in MATERIAL.items()})
    assert len(kept) > 500
    assert all((view == copy).all() for view, copy in kept)


@pytest.mark.parametrize("dt", [5, None])
@pytest.mark.parametrize("role", ["implicit", "nonlinear"])
def test_a_cache_of_the_last_call_gives_the_exact_decay(role, dt):
    last = {}

    def cached(u):
        if not last or not np.array_equal(last["u"], u):
            last.update(u=u, value=-1e-2 * u**3)
        return last["value"]

    given = {"capacity": 2e6, "initial": 400, "boundary": hps.Flux(0), role: cached}
    found = hps.solve(hps.Problem(BAR, hps.Operator(20), **given), 60, dt).u[-1]
    assert gap(found, (400**-2 + 2e-2 * 60 / 2e6) ** -0.5) < 1e-6


def test_all_functions_may_share_one_array_for_their_results(backend):
    scratch = {}

    def reusing(function):
        def writes(u):
            out = scratch.setdefault(u.shape, u.copy())
            out[...] = function(u)
            return out

        return writes

    found = heated(backend, **{role: reusing(each) for role, each in MATERIAL.items()})
    assert gap(found, heated(backend, **MATERIAL)) < 1e-10


@pytest.mark.parametrize("moves", [False, True])
def test_so_may_a_source_and_its_probes(moves):
    pool = np.empty(10**5)

    def steady(x):
        return np.multiply(1e6, np.sin(10 * x), out=pool[: x.size].reshape(x.shape))

    given = {"source": (lambda t, x: steady(x)) if moves else steady, "boundary": hps.Flux(0)}
    problem = hps.Problem(BAR, hps.Operator(20), capacity=2e6, initial=400, **given)
    heat = 2e6 * BAR.integrate(hps.solve(problem, 60, 10).u[-1] - 400)
    assert heat == pytest.approx(60 * 1e5 * (1 - np.cos(1)), rel=1e-9)
