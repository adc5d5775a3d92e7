"""Time steps that would go wrong in silence, and runs that would be lost."""

import copy
import math
import pickle

import numpy as np
import pytest

import hpsgpu as hps
from hpsgpu.cases.spinodal import mixture
from tests.support.problems import SQUARE, busy, coarse, gap, growth

LINE, CLOSED = hps.Grid((0, 1), 5, 14), hps.Flux(0)


def problem(operator=None, grid=LINE, **changes):
    return hps.Problem(
        grid, operator or hps.Operator(1), **{"initial": 0, "boundary": CLOSED} | changes
    )


PULSES = {
    "box": lambda t: 100.0 * (30 <= t < 30.01),
    "open box": lambda t: 100.0 * (30 < t < 30.01),
    "smooth": lambda t: 200 * math.sin(100 * math.pi * (t - 30)) ** 2 * (30 < t < 30.01),
}


@pytest.mark.parametrize("role", ["source", "wall", "nonlinear"])
@pytest.mark.parametrize("shape", PULSES)
def test_a_pulse_that_starts_at_a_declared_time_is_delivered(shape, role):
    changes = (
        {"boundary": {"x-": hps.Flux(PULSES[shape]), "x+": CLOSED}}
        if role == "wall"
        else {role: PULSES[shape]}
    )
    solution = hps.solve(problem(**changes), 50, discontinuities=[30])
    assert LINE.integrate(solution.u[-1]) == pytest.approx(1, rel=1e-4)


def test_max_step_bounds_every_step():
    times = []
    pulse = problem(source=lambda t: math.exp(-(((t - 0.33) / 0.001) ** 2)))
    solution = hps.solve(pulse, 0.5, max_step=0.002, stop_when=lambda t: times.append(t))
    assert np.diff(times).max() <= 0.002
    assert gap(solution.u[-1], 0.001 * np.pi**0.5) < 1e-8
    assert hps.solve(growth(), 1, 0.5, max_step=0.1).stats["steps"] == 10


@pytest.mark.parametrize("size", [1, 1e-10, 1e-200])
def test_units_do_not_matter_to_adaptive_steps(backend, size):
    wobbling = problem(
        hps.Operator(0.1),
        initial=lambda x: size * np.cos(np.pi * x),
        nonlinear=lambda t, u: 8 * math.sin(20 * t) * u,
    )
    exact = np.exp(-0.1 * np.pi**2 + 0.4 * (1 - np.cos(20)))
    assert hps.solve(wobbling, 1, backend=backend).at(0)[-1] / size == pytest.approx(
        exact, rel=1e-5
    )


def test_a_start_from_nothing_adapts_too():
    solution = hps.solve(problem(source=lambda t: 1e-12 * t**5), 1)
    assert gap(1e12 * solution.u[-1], 1 / 6) < 1e-6
    assert solution.stats["steps"] < 300


LOST = {
    "growth": (problem(hps.Operator(1, reaction=30), initial=1), 0.25),
    "a wave": (problem(hps.Operator(1j), initial=lambda x: np.cos(6 * np.pi * x)), 0.1),
    "a wave on a level": (
        problem(hps.Operator(1j), initial=lambda x: 1 + np.cos(6 * np.pi * x)),
        0.1,
    ),
    "a flow": (
        problem(
            hps.Operator(1e-3, 10),
            hps.Grid((0, 1), 5, 14, True),
            boundary=None,
            initial=lambda x: np.sin(2 * np.pi * x),
        ),
        0.1,
    ),
    "a quick source": (problem(source=lambda t: math.sin(300 * t)), 0.05),
    "implicit growth": (problem(initial=1, implicit=lambda u: 30 * u), 0.25),
}


@pytest.mark.parametrize("name", LOST)
def test_a_fixed_step_that_has_lost_all_accuracy_is_warned_of(backend, name):
    with pytest.warns(RuntimeWarning, match=r"dt = .* too large.*leaf at x in.*dt=None"):
        hps.solve(LOST[name][0], 1, LOST[name][1], backend=backend)


def test_the_stepper_warns_of_it_too():
    with pytest.warns(RuntimeWarning, match="too large"):
        hps.Stepper(*LOST["a wave"]).step()


@pytest.mark.parametrize("dt", [0.5, 0.05, 1e-3])
@pytest.mark.parametrize("method", ["ARK3(2)4L[2]SA", "ARK4(3)6L[2]SA", "ARK5(4)8L[2]SA"])
def test_the_quick_decay_of_rough_data_is_no_fault(dt, method):
    quench = problem(
        initial=lambda x: 1.0 * (x < 0.4) + np.cos(9 * np.pi * x), boundary=hps.Dirichlet(0)
    )
    assert gap(hps.solve(quench, 2, dt, method=method).u[-1], 0) < 1e-3


def test_chatter_on_a_jump_ends_the_run():
    with pytest.raises(hps.DivergenceError, match=r"stalled at t = 0\.5.*leaf at.*tanh") as caught:
        hps.solve(problem(initial=0.5, nonlinear=lambda u: -np.sign(u)), 1, t_eval=[0.25, 1])
    assert gap(caught.value.solution.u, 0.25) < 1e-9
    assert (
        gap(hps.solve(problem(initial=0.5, implicit=lambda u: -np.tanh(u / 1e-6)), 1).u[-1], 0)
        < 1e-6
    )


def test_a_uniform_plate_stays_so_in_single_precision(solver):
    plate = problem(grid=hps.Grid(SQUARE, 12, 14), initial=300)
    assert gap(hps.solve(plate, 10, 0.1, dtype="float32", solver=solver).u[-1], 300) < 1e-3


@pytest.mark.parametrize("options", [{"dt": 0.01}, {"rtol": 1e-4}])
def test_a_level_leaves_the_rest_alone_in_single_precision(backend, options):
    warm = problem(
        hps.Operator(0.1),
        initial=lambda x: [3 + np.cos(np.pi * x), np.sin(np.pi * x)],
        boundary=[hps.Flux(0.01), hps.Dirichlet(0)],
        nonlinear=lambda u, ux: [u[1] - u[0] * ux[0] / 10, -u[1] * u[0]],
        components=2,
    )
    single, double = (
        hps.solve(warm, 0.2, t_eval=[0.123, 0.2], dtype=dtype, backend=backend, **options).u
        for dtype in ("float32", None)
    )
    assert gap(single, double) < 1e-4


@pytest.mark.parametrize("dt", [0.03, None])
@pytest.mark.parametrize("failure", [KeyboardInterrupt, ZeroDivisionError])
def test_any_exception_hands_over_the_snapshots(failure, dt):
    def source(t):
        if t > 0.6:
            raise failure
        return 1

    with pytest.raises(failure) as caught:
        hps.solve(problem(source=source), 1, dt, t_eval=[0, 0.1, 0.5, 1])
    assert caught.value.solution.status == "stopped"
    assert caught.value.solution.at(0.5) == pytest.approx([0, 0.1, 0.5])


@pytest.mark.parametrize("is_late", [False, True])
@pytest.mark.parametrize("diffusion", [1, lambda u: 1 + u * u])
def test_an_interrupt_leaves_a_steppers_state_with_its_time(monkeypatch, diffusion, is_late):
    stepper = hps.Stepper(problem(hps.Operator(diffusion), source=1), 0.1)
    stepper.step(2)
    accept = stepper._scheme.accept

    def interrupted():
        monkeypatch.undo()
        if is_late:
            accept()
        raise KeyboardInterrupt

    monkeypatch.setattr(stepper._scheme, "accept", interrupted)
    with pytest.raises(KeyboardInterrupt):
        stepper.step(5)
    assert stepper.t == pytest.approx(0.3)
    stepper.step(4)
    assert gap(stepper.u, 0.7) < 1e-9


def pickled(value):
    return pickle.loads(pickle.dumps(value))


@coarse
@pytest.mark.parametrize("clone", [pickled, copy.deepcopy])
@pytest.mark.parametrize("name", ["busy", "separable", "iterated"])
def test_a_stepper_can_be_copied(backend, clone, name):
    stated = {
        "busy": busy,
        "separable": lambda: busy(operator=hps.Operator(1)),
        "iterated": lambda: mixture(LINE, 0.005, lambda x: 0.3 * np.cos(np.pi * x)),
    }[name]()
    stepper = hps.Stepper(stated, 1e-3, backend=backend)
    stepper.step(2)
    twin = clone(stepper)
    twin.step(3)
    assert stepper.t == 0.002
    stepper.step(3)
    assert gap(twin.u, stepper.u) == 0


@pytest.mark.parametrize("clone", [pickled, copy.deepcopy])
def test_a_factorization_is_copied_as_it_was_made(backend, solver, clone):
    grid, k = hps.Grid(SQUARE, 5, 10), [1]
    inverse = hps.factorize(
        grid,
        hps.Operator(lambda x: k[0] + x),
        hps.Robin(1, 1, lambda y: y),
        backend=backend,
        solver=solver,
    )
    expected = inverse.solve(1)
    k[0] = 5
    assert gap(clone(inverse).solve(1), expected) < 1e-12


@pytest.mark.parametrize("rate", [1e2, 1e6])
def test_a_flash_that_only_the_first_stage_sees_is_warned_of(rate):
    bleached = hps.Operator(1e-9, reaction=lambda t: -rate * np.exp(-rate * t))
    problem = hps.Problem(hps.Grid((0, 1e-3), 2, 8), bleached, initial=1, boundary=hps.Flux(0))
    with pytest.warns(RuntimeWarning, match="dt = 1 is too large"):
        hps.solve(problem, 10, 1)


def test_the_errors_of_steps_that_stop_when_saves_do_not_count():
    line = hps.Grid((0, np.pi), 2, 12)
    wave = hps.Problem(
        line, hps.Operator(1j), initial=lambda x: np.sin(x), boundary=hps.Dirichlet(0)
    )
    found = hps.solve(wave, 1e9, 0.08, stop_when=lambda t, u: t > 10)
    assert abs(found.u[-1] - np.sin(line.axes[0]) * np.exp(-1j * found.t[-1])).max() < 1e-6


def test_a_first_step_may_be_poor_where_its_source_has_hardly_begun():
    problem = hps.Problem(
        LINE, hps.Operator(1), initial=0, boundary=CLOSED, source=lambda t: 9 * t**8
    )
    assert gap(hps.solve(problem, 1, 0.01).u[-1], 1) < 1e-7
