"""Steps, outputs, stops and guards."""

import re

import numpy as np
import pytest

import hpsgpu as hps
from hpsgpu.backend.cpu import CPU
from hpsgpu.model.problem import statement_of
from hpsgpu.stepping.linear import LinearPart
from tests.support.problems import ARK, SQUARE, busy, coarse, error, gap, growth, wave, wave_problem


def front(t, x):
    """A travelling wave of Fisher's equation."""
    return (1 + np.exp(x / 6**0.5 - 5 * t / 6)) ** -2


def soliton(t, x):
    return np.exp(1j * (x / 2 + 0.75 * t)) / np.cosh(x - t)


def line(bounds, leaves, exact, diffusion, nonlinear):
    return hps.Problem(
        hps.Grid(bounds, leaves, 20),
        hps.Operator(diffusion),
        initial=lambda x: exact(0, x),
        boundary=hps.Dirichlet(exact),
        nonlinear=nonlinear,
    )


UNLIKE = {
    "forced heat": (wave_problem(hps.Grid(SQUARE, 2, 14)), wave, 1),
    "Fisher": (line((-20, 20), 8, front, 1, lambda u: u * (1 - u)), front, 5),
    "soliton": (line((-16, 16), 16, soliton, 1j, lambda u: 2j * abs(u) ** 2 * u), soliton, 1),
}


@pytest.fixture
def factorized(monkeypatch):
    """The step of each factorization."""
    steps, factor = [], LinearPart.factor
    monkeypatch.setattr(LinearPart, "factor", lambda s, dt: steps.append(dt) or factor(s, dt))
    return steps


@pytest.mark.parametrize("rtol", [1e-3, 1e-5, 1e-7, 1e-9])
@pytest.mark.parametrize("name", UNLIKE)
def test_adaptive_steps_meet_the_tolerance_with_one_factorization_a_rung(name, rtol, factorized):
    problem, exact, end = UNLIKE[name]
    solution = hps.solve(
        problem, end, rtol=rtol, atol=0, t_eval=np.linspace(0, end, 8), solver="hps"
    )
    assert error(solution, exact) < 10 * rtol
    exponents = np.log2(np.array(factorized) / factorized[0])
    assert gap(exponents, exponents.round()) < 1e-9
    assert solution.stats["factorizations"] == len(exponents) == len(set(exponents.round()))


@pytest.mark.parametrize("formulation", ["stage", "corrected", "slope"])
@pytest.mark.parametrize("method", ARK)
def test_every_method_adapts(method, formulation):
    problem = wave_problem(hps.Grid((0, 1), 2, 14))
    assert error(hps.solve(problem, 1, method=method, formulation=formulation), wave) < 1e-5


@coarse
def test_a_cache_without_room_factorizes_again_and_changes_nothing(monkeypatch):
    pulses = busy(hps.Grid((0, 1), 2, 12), source=lambda t: 50 * np.sin(3 * t) ** 40)
    roomy = hps.solve(pulses, 2, rtol=1e-4)
    monkeypatch.setattr(CPU, "free_bytes", lambda self: 0)
    tight = hps.solve(pulses, 2, rtol=1e-4)
    assert tight.stats["factorizations"] > roomy.stats["factorizations"]
    assert gap(tight.u, roomy.u) == 0


@pytest.mark.parametrize("formulation", ["corrected", "slope"])
def test_outputs_come_at_their_times_as_accurately_as_the_steps(backend, formulation):
    base = wave_problem(hps.Grid(SQUARE, 2, 14))
    source = statement_of(base).source.function.function
    problem = hps.Problem(
        base.grid,
        hps.Operator(1),
        initial=lambda x, y: wave(1, x, y),
        boundary=hps.Dirichlet(wave),
        source=source,
    )
    times, options = 1 + 0.1 * np.arange(11), {"backend": backend, "formulation": formulation}
    between = hps.solve(problem, (1, 2), 0.03, t_eval=times, **options)
    at_steps = hps.solve(problem, (1, 2), 0.03, t_eval=np.linspace(1, 2, 35), **options)
    assert between.t.tolist() == times.tolist()
    assert (between.stats["steps"], between.stats["factorizations"]) == (34, 1)
    assert error(between, wave) < 3 * error(at_steps, wave) < 1e-5
    assert gap(between.u[-1], at_steps.u[-1]) == 0


@pytest.mark.parametrize(
    ("end", "dt", "steps"), [(1, 0.1, 10), (0.3, 0.1, 3), (1, 0.3, 4), (1, 5, 1)]
)
def test_steps_are_the_largest_that_fit(end, dt, steps):
    assert hps.solve(growth(), end, dt).stats["steps"] == steps


@pytest.mark.parametrize("dt", [0.05, None])
@pytest.mark.parametrize("level", [0, 2], ids=["at the first step", "later"])
def test_a_stopped_run_returns_its_state_and_can_go_on(backend, level, dt):
    first = hps.solve(growth(), 1, dt, stop_when=lambda t, u: u.max() > level, backend=backend)
    assert (first.status, len(first.t)) == ("stopped", 2)
    assert first.stats["steps"] == 1 if level == 0 else np.log(2) < first.t[-1] < 0.8
    assert gap(first.u[-1], np.exp(first.t[-1])) < 1e-6
    rest = hps.Problem(
        first.grid,
        hps.Operator(1),
        initial=first.u[-1],
        boundary=hps.Flux(0),
        nonlinear=lambda u: u,
    )
    second = hps.solve(rest, (first.t[-1], 1), dt, backend=backend)
    assert second.status == "finished"
    assert gap(second.u[-1], np.e) < 1e-6


@pytest.mark.parametrize("dt", [0.01, None])
def test_blow_up_is_reported_with_its_time_and_the_snapshots_so_far(backend, dt):
    problem = hps.Problem(
        hps.Grid((0, 1), 1, 5),
        hps.Operator(1),
        initial=1,
        boundary=hps.Flux(0),
        nonlinear=lambda u: u * u,
    )
    with pytest.raises(hps.DivergenceError, match=r"t = (1|0\.99).*blows up") as caught:
        hps.solve(problem, 2, dt, t_eval=[0, 0.5, 0.75, 2], backend=backend, rtol=1e-3)
    assert caught.value.solution.at(0.5) == pytest.approx([1, 2, 4], rel=1e-3)


def test_an_unresolved_snapshot_is_pointed_out(backend):
    problem = hps.Problem(
        hps.Grid(SQUARE, 4, 8),
        hps.Operator(1e-4),
        initial=0,
        boundary=hps.Flux(0),
        source=lambda x, y: np.exp(-2000 * ((x - 0.6) ** 2 + (y - 0.1) ** 2)),
    )
    where = r"t = 1 in the leaf at x in \[0.5, 0.75\], y in \[0, 0.25\].*Raise leaves or p"
    with pytest.warns(hps.ResolutionWarning) as caught:
        hps.solve(problem, 1, 0.5, backend=backend)
    assert re.search(where, str(caught[-1].message))
    assert caught[0].filename == __file__


def test_the_progress_bar_shows_on_request_only(capsys):
    hps.solve(growth(), 1, 0.5)
    assert not capsys.readouterr().err
    hps.solve(growth(), 1, 0.5, progress=True)
    assert "100%" in capsys.readouterr().err
