import numpy as np
import pytest

from hpsgpu.cases import CASES, layered_wall
from tests.cases.references import LINES, filament_error, line_error, rotating_error
from tests.support.problems import coarse, gap, orders


@pytest.mark.parametrize(
    ("name", "tolerance"), list(zip(LINES, (2e-12, 5e-12, 1e-10), strict=True))
)
def test_the_1d_cases_meet_their_references(name, tolerance):
    assert line_error(name, CASES[name].run()) < tolerance


@coarse  # its steepest front is off by 2e-3, away from the reference's points
def test_the_rotating_flow_meets_its_reference_on_half_the_papers_leaves():
    solution = CASES["rotating-flow"].run(12, 20, t_span=0.51, dt=0.017)
    assert rotating_error(solution, 0.51) < 1e-4


def test_the_filament_meets_its_reference_on_a_graded_grid():
    solution = CASES["filamentation-collapse"].run(p=12, t_span=0.08, t_eval=[0.02, 0.05, 0.08])
    assert filament_error(solution) < 1e-4


@pytest.mark.parametrize(
    ("name", "expected"),
    [("burgers-wave", [3.8e-7, 5.8e-8]), ("burgers-diffusive", [3.3e-8, 1.6e-9])],
)
def test_burgers_errors_match_an_unrelated_implementation(name, expected):
    case = CASES[name]
    errors = [case.error(case.run(3, 16, dt=2 / n, formulation="stage")) for n in (40, 80)]
    assert errors == pytest.approx(expected, rel=0.3)
    assert orders(errors)[0] > 2.5


def test_the_layered_wall_settles_to_its_resistances_in_series():
    wall = layered_wall
    layers = np.diff(wall.EDGES) / (wall.BRICK, wall.INSULATION)
    resistances = np.cumsum([1 / wall.INNER_FILM, *layers, 1 / wall.OUTER_FILM])
    exact = wall.INSIDE + (wall.OUTSIDE - wall.INSIDE) * resistances[:-1] / resistances[-1]
    assert gap(CASES["layered-wall"].run(t_span=1e7).at(wall.EDGES)[-1], exact) < 1e-6


@coarse
@pytest.mark.parametrize("name", CASES)
def test_every_case_gives_the_same_on_the_device(name):
    case = CASES[name]
    dt = case.dt or case.t_end / 1000
    runs = [case.run(2, 9, t_span=2 * dt, dt=dt, backend=b) for b in ("cpu", "cuda")]
    cpu, cuda = (np.nan_to_num(run.u) for run in runs)  # in holes
    assert gap(cpu, cuda) < 1e-11 * np.abs(cpu).max()
