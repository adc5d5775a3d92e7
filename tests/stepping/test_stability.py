import numpy as np
import pytest
from scipy.linalg import eigvalsh_tridiagonal

import hpsgpu as hps
from hpsgpu.cases.line import conduction
from hpsgpu.stepping.slope import SlopeScheme
from tests.support.problems import ARK, SQUARE, coarse, gap, wave_problem
from tests.support.step_map import step_map

pytestmark = coarse
STEPS = [1, 1e-2, 1e-4, 1e-6]


@pytest.mark.parametrize("formulation", ["stage", "slope"])
@pytest.mark.parametrize("method", ["backward-euler", *ARK])
@pytest.mark.parametrize("leaves", [1, 8])
def test_no_mode_grows_and_each_interface_has_a_zero_eigenvalue(leaves, method, formulation):
    for dt in STEPS:
        grid = hps.Grid((0, 2), leaves, 21)
        matrix = step_map(grid, conduction(0), dt, method=method, formulation=formulation)
        moduli = np.abs(np.linalg.eigvals(matrix))
        assert moduli.max() <= 1
        assert (moduli < 1e-11).sum() == leaves - 1


@pytest.mark.parametrize("method", ARK)
def test_with_the_papers_reaction_one_mode_grows_as_it_does_in_the_equation(method):
    n = 4000  # second-order differences give that mode's rate
    a = (1 + 0.9 * np.sin(1 + 1.9 * np.pi * (2 * np.arange(n) + 1) / n)) * (n / 2) ** 2
    rate = eigvalsh_tridiagonal(1 - a[:-1] - a[1:], a[1:-1], "i", (n - 2, n - 2))[0]
    assert rate == pytest.approx(0.07375, abs=1e-5)
    for dt in STEPS:
        matrix = step_map(hps.Grid((0, 2), 8, 21), conduction(1), dt, method=method)
        second, first = np.sort(np.abs(np.linalg.eigvals(matrix)))[-2:]
        assert second < 1
        assert np.log(first) / dt == pytest.approx(rate, abs=1e-5)


@pytest.mark.parametrize("dt", STEPS)
def test_backward_euler_is_stable_in_2d(dt):
    matrix = step_map(hps.Grid(SQUARE, 3, 8), hps.Operator(1), dt, method="backward-euler")
    assert np.abs(np.linalg.eigvals(matrix)).max() <= 1


def test_insulated_walls_are_stable_under_strong_anisotropy():
    operator = hps.Operator([[1, 0.99], [0.99, 1]])
    matrix = step_map(hps.Grid(SQUARE, 2, 13), operator, 1e-3, hps.Flux(0))
    assert np.abs(np.linalg.eigvals(matrix)).max() <= 1 + 1e-11


@pytest.mark.parametrize("penalized", [True, False])
def test_the_penalty_removes_a_flux_jump_that_would_stay(penalized):
    grid = hps.Grid((-1, 1), 2, 12)
    problem = hps.Problem(
        grid, hps.Operator(1), initial=lambda x: 1 - abs(x), boundary=hps.Dirichlet(0)
    )
    loaded = hps.Stepper(problem, 0.01, formulation="slope")._scheme
    scheme = SlopeScheme(loaded.linear, loaded.tableau, penalized)
    # `load` would smooth the kink away, so the faces are given too.
    scheme.state[0, 0] = np.hstack([loaded.state[0, 0, :, :-2], [[0, 1], [1, 0]]])

    def jump():
        interior, faces = scheme.interior(scheme.state), scheme.state[..., -2:]
        flux, _ = scheme.linear.residuals(interior, faces)
        return flux[0, 0, 0, 1] + flux[0, 0, 1, 0]

    assert jump() == pytest.approx(2)
    for step in range(100):
        scheme.attempt(0.01 * step, 0.01)
        scheme.accept()
    assert jump() == pytest.approx(0 if penalized else 2, abs=1e-9)


def test_the_slope_formulation_refuses_a_nonlinear_term_with_moving_walls():
    with pytest.raises(ValueError, match="nonlinear term together with time-dependent"):
        hps.solve(wave_problem(cubic=True), 1, 0.1, formulation="slope")


@pytest.mark.parametrize("method", ARK)
def test_boundary_data_that_jumps_within_a_step_does_no_lasting_harm(method):
    boundary = hps.Dirichlet(lambda t: float(t > 0.033))
    problem = hps.Problem(hps.Grid((0, 1), 4, 12), hps.Operator(1), initial=0, boundary=boundary)
    u = hps.solve(problem, 3, 0.02, t_eval=[0.04, 0.06, 3], method=method).u
    assert np.abs(u).max() < 1.5
    assert gap(u[-1], 1) < 1e-11
