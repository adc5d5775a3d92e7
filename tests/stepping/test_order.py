"""Observed orders and errors in time."""

import numpy as np
import pytest

import hpsgpu as hps
from hpsgpu.cases import CASES
from tests.support.problems import ARK, SQUARE, error, orders, wave, wave_problem, wave_slope

pytestmark = pytest.mark.usefixtures("each_solver")


def errors(problem, exact, steps=(20, 40, 80), end=1, **options):
    solutions = [hps.solve(problem, end, 1 / n, t_eval=[end], **options) for n in steps]
    assert all(solution.stats["factorizations"] == 1 for solution in solutions)
    return np.array([error(solution, exact) for solution in solutions])


@pytest.mark.parametrize("formulation", ["corrected", "slope"])
@pytest.mark.parametrize("method", ["backward-euler", *ARK])
def test_every_method_shows_its_order_on_a_nonlinear_problem(method, formulation):
    """Burgers' equation on a circle, solved by Cole and Hopf's transformation."""

    def exact(t, x):
        return np.sin(x) / (1.5 * np.exp(t / 2) + np.cos(x))

    problem = hps.Problem(
        hps.Grid((0, 2 * np.pi), 8, 20, periodic=True),
        hps.Operator(0.5),
        initial=lambda x: exact(0, x),
        nonlinear=lambda u, ux: -u * ux,
    )
    found = errors(problem, exact, (40, 80), method=method, formulation=formulation)
    assert orders(found)[0] == pytest.approx(int(method[3]) if method in ARK else 1, abs=0.25)


# The errors of an unrelated implementation, on 3x3 leaves with p = 16, for dt = 1/20, 1/40, 1/80.
HEAT = {
    ("heat", "stage"): [7.9e-10, 1.2e-10, 1.7e-11],
    ("heat", "corrected"): [6.4e-10, 5.7e-11, 4.7e-12],
    ("heat", "slope"): [6.4e-10, 5.7e-11, 4.7e-12],
    ("heat-homogeneous", "stage"): [1.1e-7, 8.4e-9, 5.7e-10],
    ("heat-homogeneous", "corrected"): [1.1e-7, 8.4e-9, 5.7e-10],
    ("heat-homogeneous", "slope"): [1.1e-7, 8.4e-9, 5.7e-10],
    ("wave", "stage"): [2.0e-5, 2.3e-6, 3.0e-7],
    ("wave", "corrected"): [2.0e-6, 1.2e-7, 7.2e-9],
    ("wave", "slope"): [2.0e-6, 1.2e-7, 7.2e-9],
}


@pytest.mark.parametrize(("name", "formulation"), HEAT)
def test_heat_errors_match_an_unrelated_implementation(name, formulation):
    case = CASES.get(name)
    problem, exact = (case.problem(3, 16), case.exact) if case else (wave_problem(), wave)
    ratios = errors(problem, exact, formulation=formulation) / HEAT[name, formulation]
    assert np.abs(np.log2(ratios)).max() < 1


@pytest.mark.parametrize("formulation", ["stage", "corrected", "slope"])
@pytest.mark.parametrize("leaves", [(3, 3), (2, 1, 2)])
def test_moving_boundary_values_cost_only_the_stage_formulation_an_order(leaves, formulation):
    problem = wave_problem(hps.Grid([(0, 1)] * len(leaves), leaves, 14))
    order = orders(errors(problem, wave, (20, 40), formulation=formulation))[0]
    assert 2.7 < order < 3.3 if formulation == "stage" else order >= 3.8


def test_the_correction_gains_an_order_with_a_pointwise_nonlinear_term():
    plain, corrected = (
        orders(errors(wave_problem(cubic=True), wave, formulation=name)).mean()
        for name in ("stage", "corrected")
    )
    assert corrected > max(3, plain + 0.85)


@pytest.mark.parametrize("formulation", ["corrected", "slope"])
@pytest.mark.parametrize(("kind", "alpha"), [("Robin", 2), ("Neumann", 0), ("Flux", 0)])
def test_moving_data_of_every_kind_keeps_full_order(backend, formulation, kind, alpha):
    def condition(k):
        def value(t, x, y):
            return alpha * wave(t, x, y) + k * wave_slope(t, x, y)

        return hps.Robin(alpha, 1, value) if alpha else getattr(hps, kind)(value)

    boundary = {side: condition(k) for side, k in {"x-": -1, "x+": 1, "y-": -2, "y+": 2}.items()}
    problem = wave_problem(hps.Grid(SQUARE, 2, 14), boundary)
    found = errors(problem, wave, (40, 80), 0.5, formulation=formulation, backend=backend)
    assert orders(found)[0] >= 3.8


def test_a_component_that_does_not_diffuse_keeps_full_order(backend):
    """`u_t = u_xx + u - v` and `v_t = u` turn the mode `sin(x)` round."""
    problem = hps.Problem(
        hps.Grid([(0, np.pi), (0, 1)], (3, 2), 14),
        [hps.Operator(1, reaction=1), None],
        initial=[lambda x: np.sin(x), 0],
        boundary=[{"x": hps.Dirichlet(0), "y": hps.Flux(0)}, None],
        nonlinear=lambda u: [-u[1], u[0]],
        components=2,
    )

    def exact(t, x, y):
        return [np.cos(t) * np.sin(x), np.sin(t) * np.sin(x)]

    assert orders(errors(problem, exact, (10, 20), backend=backend))[0] > 3.8


def test_components_take_their_own_operators_and_walls(backend):
    fixed, insulated = hps.Dirichlet(0), hps.Flux(0)

    def exact(t, x):
        return [np.exp(-t) * np.sin(x), np.exp(-2 * t) * np.cos(x), np.exp(-1j * t) * np.sin(x)]

    problem = hps.Problem(
        hps.Grid((0, np.pi), 3, 14),
        [hps.Operator(1), hps.Operator.from_coefficients(uxx=2), hps.Operator(1j)],
        initial=lambda x: exact(0, x),
        boundary=[fixed, insulated, fixed],
        components=3,
    )
    assert orders(errors(problem, exact, (10, 20), backend=backend))[0] > 3.8
