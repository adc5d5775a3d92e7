"""The time loop passes quickly over steps at which no check falls due."""

import numpy as np
import pytest

import hpsgpu as hps
from hpsgpu.drivers.pollution import PollutionWatch
from hpsgpu.drivers.watches import DataWatch, StepWatch
from hpsgpu.stepping.schedule import Schedule


@pytest.mark.parametrize("times", [{"dt": 1 / 530}, {"dt": 1 / 37}, {"rtol": 1e-11}], ids=str)
@pytest.mark.parametrize("jumps", [(), (0.31, 0.32)], ids=str)
def test_it_makes_the_checks_of_a_run_that_looks_at_every_step(monkeypatch, times, jumps):
    seen = []

    def spy(owner, name):
        method = getattr(owner, name)

        def spying(watch, when, *others):
            seen.append((name, getattr(when, "t", when)))
            return method(watch, when, *others)

        monkeypatch.setattr(owner, name, spying)

    for pair in ((DataWatch, "probe"), (StepWatch, "check"), (PollutionWatch, "sample")):
        spy(*pair)
    problem = hps.Problem(
        hps.Grid((0, 1), 2, 14),
        hps.Operator(0.1),
        initial=0,
        boundary=hps.Flux(0),
        source=lambda t, x: np.sin(9 * t) * np.cos(np.pi * x),
    )
    quick = hps.solve(problem, 1, discontinuities=jumps, **times)
    checks, seen[:] = list(seen), []
    careful = hps.solve(problem, 1, discontinuities=jumps, stop_when=lambda t: False, **times)
    assert checks == seen
    assert {"probe", "sample"} <= {name for name, _ in checks}
    assert (quick.u == careful.u).all()


def test_jumps_may_come_in_any_order_and_twice():
    schedule = Schedule((0, 3), None, [2, 0.3, 3, 0.1 + 0.2, -1, 2])
    assert schedule.intervals(0.0) == [(0, 0.3), (0.3, 2), (2, 3)]
    times = 0.0, 0.3, 1.0, np.nextafter(2, 0), np.nextafter(2, 3), 2.001, 3.0
    assert [schedule.is_jump(t) for t in times] == [False, True, False, True, True, False, True]


@pytest.mark.parametrize(
    ("backend", "dt"), [("cpu", 1), ("cpu", 40), ("cpu", None), ("cuda", 40), ("cuda", None)]
)
@pytest.mark.parametrize(("on", "off"), [(100, 400), (380, 400), (90, 110)])
def test_a_coefficient_that_starts_to_jump_inside_a_leaf_is_warned_of(backend, dt, on, off):
    def diffusion(t, x):
        return 1e-5 + 5e-5 * ((x < 0.037) * (on < t < off))

    def ramp(x):
        return 300 + 100 * x

    grid, operator = hps.Grid((0, 0.1), 4, 10), hps.Operator(diffusion)
    problem = hps.Problem(grid, operator, initial=ramp, boundary=hps.Dirichlet(ramp))
    with pytest.warns(hps.ResolutionWarning, match=r"diffusion jumps.*at t = .*0\.025") as caught:
        hps.solve(problem, 400, dt, discontinuities=[on, off], backend=backend)
    assert sum("diffusion jumps" in str(each.message) for each in caught) == 1
