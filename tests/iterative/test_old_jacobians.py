"""A problem that loses a stiffness which its Jacobian still has. Any guess would pass."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hpsgpu as hps
from tests.support.problems import gap

SLAB, CLOSED = hps.Grid((0, 0.1), 2, 12), hps.Flux(0)


@pytest.mark.parametrize("dt", [30, None])
@pytest.mark.parametrize("cooling", [1e4, 1e6, 1e10])
@pytest.mark.parametrize("kind", ["Flux", "Robin"])
@pytest.mark.long
def test_a_cooled_wall_that_is_then_insulated_keeps_the_heat(backend, kind, cooling, dt):
    def h(t):
        return cooling * (t < 600)

    wall = hps.Flux(lambda t, u: h(t) * (300 - u))
    wall = wall if kind == "Flux" else hps.Robin(h, 0.04, lambda t: 300 * h(t))
    foam = {"capacity": 5e4, "source": 50, "initial": 300, "boundary": {"x-": CLOSED, "x+": wall}}
    problem = hps.Problem(SLAB, hps.Operator(0.04), **foam)
    found = hps.solve(problem, 3000, dt, t_eval=[600, 3000], discontinuities=[600], backend=backend)
    assert np.diff(found.total()) / 0.1 == pytest.approx(2400 * 50 / 5e4, rel=1e-6)


@pytest.mark.parametrize("dt", [1, None])
@pytest.mark.parametrize("stirred", [1, 1e4])
def test_a_diffusion_that_drops(stirred, dt):
    rate, wave = (np.pi / 0.1) ** 2, np.cos(np.pi * SLAB.axes[0] / 0.1)
    operator = hps.Operator(lambda t: 1e-5 + stirred * (t < 20))
    problem = hps.Problem(SLAB, operator, source=1e-4 * rate * wave, initial=300, boundary=CLOSED)
    height = 10 + (1e-4 / (stirred + 1e-5) - 10) * np.exp(-rate * 1e-5 * 80)
    assert gap(hps.solve(problem, 100, dt, discontinuities=[20]).u[-1], 300 + height * wave) < 1e-6


@pytest.mark.parametrize("dt", [1, None])
@pytest.mark.parametrize("stirred", [1, 1e3])
def test_one_that_drops_as_another_component_is_used_up(stirred, dt):
    def diffusion(t):
        return 1e-5 + stirred * np.exp(-t / 2)

    rate = (np.pi / 0.1) ** 2
    height = solve_ivp(
        lambda t, a: 0.1 - rate * diffusion(t) * a, (0, 100), [0], "Radau", rtol=1e-10, atol=1e-12
    ).y[0, -1]
    operators = [hps.Operator(lambda u: diffusion(100 * (1 - u[1]))), hps.Operator(1e-5)]
    source = [lambda x: 0.1 * np.cos(np.pi * x / 0.1), -0.01]
    given = {"components": 2, "initial": [300, 1], "source": source, "boundary": CLOSED}
    found = hps.solve(hps.Problem(SLAB, operators, **given), 100, dt).u[-1, 0]
    assert gap(found, 300 + height * np.cos(np.pi * SLAB.axes[0] / 0.1)) < 300 * 1e-5
