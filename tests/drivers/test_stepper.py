"""`Stepper`, ensembles and precision."""

import numpy as np
import pytest

import hpsgpu as hps
from hpsgpu.backend import to_host
from tests.support.problems import SQUARE, busy, coarse, error, gap, growth, wave, wave_problem

pytestmark = coarse


def test_the_stepper_takes_the_steps_of_solve(backend):
    stepper = hps.Stepper(busy(), 0.05, t0=1, backend=backend)
    solution = hps.solve(busy(), (1, 1.2), 0.05, t_eval=[1, 1.05, 1.2])
    seen = [stepper.u]
    for n in (1, 3):
        stepper.step(n)
        seen.append(stepper.u)
    assert stepper.t == 1.2
    assert gap([to_host(u) for u in seen], solution.u) < 1e-11


@pytest.mark.parametrize("formulation", ["corrected", "slope"])
def test_the_state_can_be_assigned_or_changed_in_place(backend, formulation):
    stepper = hps.Stepper(growth(), 0.01, backend=backend, formulation=formulation)
    stepper.u = 2 * stepper.u
    stepper.step(5)
    stepper.u[...] *= 3
    stepper.step(5)
    assert gap(stepper.u, 6 * np.exp(0.1)) < 1e-9
    for bad, message in [(np.ones(3), "u has shape"), (1j, "complex"), (np.nan, "not finite")]:
        with pytest.raises((ValueError, TypeError), match=message):
            stepper.u = bad
    assert gap(stepper.u, 6 * np.exp(0.1)) < 1e-9


@pytest.mark.parametrize("leaves", [(3,), (3, 2), (2, 1, 2)])
def test_members_of_an_ensemble_advance_as_they_would_alone(backend, leaves):
    grid = hps.Grid([(0, 1)] * len(leaves), leaves, 7)
    x = sum(grid.mesh())
    initial = np.array([[np.sin(k + x), np.cos(k * x)] for k in range(3)])
    options = {"t_span": 0.1, "dt": 0.025, "t_eval": [0.06, 0.1]}
    together = hps.solve(busy(grid, initial=initial, ensemble=3), backend=backend, **options)
    alone = [hps.solve(busy(grid, initial=member), **options).u for member in initial]
    assert together.stats["factorizations"] == 1
    assert gap(together.u, np.stack(alone, axis=1)) < 1e-11


@pytest.mark.parametrize("dt", [0.05, None])
@pytest.mark.parametrize("formulation", ["corrected", "slope"])
@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_single_precision_reaches_four_digits(backend, dtype, formulation, dt):
    options = {"backend": backend, "dtype": dtype, "formulation": formulation, "rtol": 1e-4}
    solution = hps.solve(wave_problem(hps.Grid(SQUARE, 3, 8)), 0.5, dt, **options)
    assert solution.u.dtype == dtype
    assert error(solution, wave) < 1e-4


def test_a_term_in_the_gradient_can_make_real_data_complex(backend):
    grid = hps.Grid((0, 2 * np.pi), 4, 16, periodic=True)
    problem = hps.Problem(
        grid, hps.Operator(1), initial=lambda x: np.cos(x), nonlinear=lambda ux: 1j * ux
    )
    stepper = hps.Stepper(problem, 0.01, backend=backend)
    stepper.step(50)
    assert gap(stepper.u, np.exp(-0.5) * np.cos(grid.axes[0] + 0.5j)) < 1e-9
