"""`stats["error"]` against the true error in space."""

import warnings
from functools import partial

import numpy as np
import pytest
from scipy import optimize, special

import hpsgpu as hps
from tests.support.known import KNOWN, ratios
from tests.support.problems import busy, coarse, gap

GRIDS = (4, 4), (2, 8), (4, 12), (4, 16)
pytestmark = coarse


@pytest.mark.parametrize("part", range(4))
@pytest.mark.long
def test_it_is_never_ten_times_too_small_nor_typically_thirty_times_too_large(part):
    found = {case: r for grid in GRIDS for case, r in ratios(list(KNOWN)[part::4], *grid).items()}
    assert len(found) > 50
    assert {case: ratio for case, ratio in found.items() if not ratio > 0.1} == {}
    assert np.median(list(found.values())) < 30


@pytest.mark.parametrize("name", ["hardly cooled", "many laps", "cold wall", "wave"])
@pytest.mark.parametrize(("leaves", "p"), [(16, 3), (8, 4), (4, 8), (4, 16)])
def test_the_warning_comes_with_an_estimate_above_a_thousandth(name, leaves, p):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        estimate = KNOWN[name](leaves, p)[0].stats["error"]
    assert any(each.category is hps.ResolutionWarning for each in seen) == (estimate > 1e-3)


def test_a_norm_that_only_the_exact_equation_keeps():
    """In imaginary time, with the oscillator's energy from `integral`."""

    def ground(x):
        return np.exp(-x * x / 2)

    problem = hps.Problem(
        hps.Grid((-7, 7), 3, 14), hps.Operator(1, reaction=lambda x: -x * x), initial=ground,
        boundary=hps.Dirichlet(0),
        nonlinear=lambda x, u, ux, integral: u * integral(ux**2 + (x * u) ** 2) / integral(u * u),
    )  # fmt: skip
    found = hps.solve(problem, 300)
    assert 0.1 < found.stats["error"] / gap(found.u[-1], ground(found.grid.axes[0])) < 30


def test_it_is_the_same_on_the_device_and_in_a_file(backend, tmp_path):
    found = hps.solve(busy(), 0.2, 0.01, backend=backend)
    assert found.stats["error"] == pytest.approx(
        hps.solve(busy(), 0.2, 0.01).stats["error"], rel=1e-3
    )
    found.save(tmp_path / "run.nc")
    assert hps.load(tmp_path / "run.nc").stats["error"] == found.stats["error"]


def pulse(height=1, **others):
    """A source that is narrow for the grid around t = 0.3, and whose trace then fades."""

    def source(t, x):
        return height * np.exp(-(((t - 0.3) / 0.01) ** 2) - ((x - 0.4) / 0.05) ** 2)

    given = {"initial": 1e-3, "boundary": hps.Flux(0), "source": source} | others
    return hps.Problem(hps.Grid((0, 1), 3, 12), hps.Operator(0.05), **given)


@pytest.mark.parametrize("height", [1e-3, 1])
def test_snapshots_that_are_checked_together_count_as_each_would(backend, tmp_path, height):
    def run(**how):
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            times = np.linspace(0, 1, 126)
            stats = hps.solve(pulse(height), 1, 0.008, t_eval=times, **how).stats
        said = [str(each.message) for each in seen if "under-resolved" in str(each.message)]
        return (stats["tail"], stats["error"]), said

    # A store is told the estimate with each snapshot, so there none waits.
    together, singly = run(backend=backend), run(output=tmp_path / "run.zarr")
    assert together[0] == pytest.approx(singly[0], rel=1e-6)
    assert together[1] == singly[1]
    assert len(singly[1]) == (height == 1)


def test_a_failure_does_not_lose_the_check_of_the_last_snapshots():
    def wall(t):
        if t > 0.35:
            raise KeyError(t)
        return 0

    with pytest.raises(KeyError) as failure:
        hps.solve(pulse(boundary=hps.Flux(wall)), 1, 0.008, t_eval=np.linspace(0, 1, 126))
    assert failure.value.solution.stats["tail"] > 1e-3


def test_a_run_that_is_stopped_has_the_estimate_of_one_that_ends_there():
    problem = hps.Problem(
        hps.Grid((0, 1), 2, 8), hps.Operator(1), initial=0, boundary=hps.Flux(0),
        source=lambda x: np.cos(3 * np.pi * x) * np.exp(x),
    )  # fmt: skip
    stopped = hps.solve(problem, 1000, 1, stop_when=lambda t, u: t > 14.5)
    assert stopped.stats["error"] == pytest.approx(hps.solve(problem, 15, 1).stats["error"])
    assert stopped.stats["error"] > 5 * stopped.stats["tail"]


@pytest.mark.parametrize(("leaves", "p"), [(8, 12), (16, 5)])
def test_a_steady_state_keeps_such_a_norm_as_far_as_the_grid_can(leaves, p):
    grid = hps.Grid((-7, 7), leaves, p)
    problem = hps.Problem(
        grid, hps.Operator(1, reaction=lambda x: -x * x), boundary=hps.Dirichlet(0),
        initial=lambda x: np.exp(-x * x / 4) / 2**0.25,
        nonlinear=lambda x, u, ux, integral: u * integral(ux**2 + (x * u) ** 2) / integral(u * u),
    )  # fmt: skip
    found = hps.steady(problem)
    error = gap(found.u[0], np.exp(-(grid.axes[0] ** 2) / 2))
    assert error < (0.02 if p == 5 else 1e-4)
    assert 0.1 < found.stats["error"] / error < 30


@pytest.mark.parametrize(("leaves", "p"), [(1, 3), (8, 3), (2, 4), (16, 4), (2, 5)])
@pytest.mark.parametrize("coordinates", ["polar", "spherical"])
def test_a_low_order_misses_the_flux_towards_a_centre(backend, coordinates, leaves, p):
    grid = hps.Grid((0, 0.02), leaves, p, coordinates=coordinates)
    pellet = hps.Operator(1e-9, reaction=-1e-9 / 0.02**2)
    problem = hps.Problem(grid, pellet, initial=0, boundary=hps.Dirichlet(1))
    shape = special.i0 if coordinates == "polar" else partial(special.spherical_in, 0)
    found = hps.steady(problem, backend=backend)
    assert found.stats["error"] > gap(found.u[0], shape(grid.axes[0] / 0.02) / shape(1)) / 10


@pytest.mark.parametrize("as_two", [False, True])
def test_the_phase_of_a_wave_is_ever_more_off(as_two):
    grid = hps.Grid((0, 2 * np.pi), 3, 10, periodic=True)
    given = {"operator": hps.Operator(1j), "initial": lambda x: np.exp(2j * x)}
    if as_two:
        waves = [lambda x: np.cos(2 * x), lambda x: np.sin(2 * x)]
        turn = [{1: hps.Operator(-1)}, {0: hps.Operator(1)}]
        given = {"operator": turn, "initial": waves, "components": 2}
    found = hps.solve(hps.Problem(grid, **given), 20 * np.pi, np.pi / (25 if as_two else 100))
    u = found.u[-1, 0] + 1j * found.u[-1, 1] if as_two else found.u[-1]
    assert found.stats["error"] > 20 * found.stats["tail"]
    if not as_two:  # whose steps are short enough to show it
        assert 0.1 < found.stats["error"] / gap(u, np.exp(2j * grid.axes[0])) < 30


def test_smooth_initial_data_are_judged_with_their_faces():
    problem = hps.Problem(
        hps.Grid((0, 1), 2, 8), hps.Operator(1), initial=lambda x: np.sin(np.pi * x),
        boundary=hps.Dirichlet(0),
    )  # fmt: skip
    assert hps.solve(problem, 0.1, 0.01).stats["error"] < 1e-4


@pytest.mark.parametrize("coordinates", [None, "polar"])
def test_a_critical_reactor_sums_the_error_of_its_rate(coordinates):
    shape, k = (np.cos, np.pi / 2) if coordinates is None else (special.j0, 2.404825557695773)
    grid = hps.Grid((0, 1), 2, 6, coordinates=coordinates)
    walls = (
        hps.Dirichlet(0) if coordinates == "polar" else {"x-": hps.Flux(0), "x+": hps.Dirichlet(0)}
    )
    mode = shape(k * grid.axes[0])
    found = hps.solve(
        hps.Problem(grid, hps.Operator(1, reaction=k**2), initial=mode, boundary=walls), 100
    )
    assert found.stats["error"] > gap(found.u[-1], mode) / 10 > 1e-4


@pytest.mark.parametrize(("leaves", "p"), [(2, 10), (3, 16)])
@pytest.mark.parametrize("term", ["implicit", "nonlinear"])
def test_a_kink_in_a_term_counts_even_beside_the_edge_of_a_leaf(backend, term, leaves, p):
    """A slab makes 2 kW / m^3, and is cooled where it is warmer than 3 K."""
    rise, m = 2e3 / 0.6, 100

    def slope(kink):
        return rise / m * np.tanh(m * kink)

    kink = optimize.brentq(lambda a: 3 - (slope(a) + rise * (0.1 - a) / 2) * (0.1 - a), 0, 0.1)
    grid, walls = hps.Grid((0, 0.1), leaves, p), {"x-": hps.Flux(0), "x+": hps.Dirichlet(0)}
    x, cooling = grid.axes[0], {term: lambda u, xp: -6e3 * xp.maximum(u - 3, 0)}
    cooled = (1 - np.cosh(m * x) / np.cosh(m * kink)) / 3
    exact = 3 + np.where(x < kink, cooled, -(slope(kink) + rise * (x - kink) / 2) * (x - kink))
    given = {"capacity": 4e6, "initial": exact, "source": 2e3, "boundary": walls}
    problem = hps.Problem(grid, hps.Operator(0.6), **given, **cooling)
    if term == "implicit":
        found = hps.steady(problem, backend=backend)
    else:
        found = hps.solve(problem, 3e4, 300, backend=backend)
    assert 0.1 < found.stats["error"] / (gap(found.u[-1], exact) / exact.max()) < 30


@pytest.mark.parametrize("diffusion", [1e-3, lambda x: 1e-3 + 1e-3 * x])
def test_complex_data_alone_do_not_change_it(diffusion):
    def estimate(flux):
        switched = hps.Flux(lambda t: flux * (t > 1))
        grid, operator = hps.Grid((0, 0.1), 3, 12), hps.Operator(diffusion)
        problem = hps.Problem(grid, operator, initial=0, boundary=switched)
        return hps.solve(problem, 2, discontinuities=[1]).stats["error"]

    assert estimate(0.025j) < 10 * estimate(0.025) < 1e-3
