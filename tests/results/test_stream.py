"""`output=` and `resume=`."""

import errno
import itertools
import os
import tracemalloc

import numpy as np
import pytest
import xarray

import hpsgpu as hps
from tests.support import kills
from tests.support.problems import SQUARE, busy, coarse, gap, growth

pytestmark = coarse
GRID = hps.Grid((0, 1), 2, 8)
TIMES = np.linspace(0, 1, 8)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "une journée.zarr"


def test_streamed_snapshots_act_like_an_array(store):
    kept = hps.solve(busy(), 0.2, 0.05, t_eval=TIMES / 5)
    streamed = hps.solve(busy(), 0.2, 0.05, t_eval=TIMES / 5, output=store)
    for solution in (streamed, hps.load(store)):
        assert not isinstance(solution.u, np.ndarray)
        for key in (-1, np.s_[::2, 1], np.s_[..., 3], np.s_[[0, 2]], np.s_[1, :, 2:5], ...):
            assert np.array_equal(solution.u[key], kept.u[key])
        assert (solution.u - kept.u).max() == 0
        assert solution.u.max() == kept.u.max()
        assert gap(solution.at(0.3, 0.4), kept.at(0.3, 0.4)) < 1e-14
    with xarray.open_zarr(store) as opened:
        assert gap(opened.u.values, kept.u) == 0


@pytest.mark.parametrize("adaptive", [False, True])
def test_a_killed_run_resumes_to_the_undisturbed_result(store, adaptive):
    resumed, held = kills.run_with_kills(store, adaptive, snapshots=60, kills=3)
    whole = kills.run(adaptive, 60)
    assert held == sorted(held)
    assert 0 < held[0] < 60
    assert resumed.t.tolist() == whole.t.tolist()
    assert gap(resumed.u, whole.u) < 1e-12
    assert resumed.stats["steps"] == whole.stats["steps"]


def interrupted(failure):
    def stop_when(t):
        if t > 0.6:
            raise failure

    return stop_when


@pytest.mark.parametrize("dt", [0.03, None])
@pytest.mark.parametrize(
    ("failure", "formulation"), [(KeyboardInterrupt, "corrected"), (ZeroDivisionError, "slope")]
)
def test_an_interrupted_run_keeps_its_snapshots_and_resumes_on_either_backend(
    store, backend, failure, formulation, dt
):
    problem = busy(GRID, boundary=hps.Dirichlet(1))
    options = {"t_eval": TIMES, "formulation": formulation, "rtol": 1e-4}
    whole = hps.solve(problem, 1, dt, **options)
    with pytest.raises(failure):
        hps.solve(problem, 1, dt, output=store, stop_when=interrupted(failure), **options)
    part = hps.load(store)
    assert part.status == "stopped"
    assert len(part.t) >= 4
    assert gap(part.u, whole.u[: len(part.t)]) == 0
    resumed = hps.solve(problem, 1, dt, output=store, resume=True, backend=backend, **options)
    assert gap(resumed.u, whole.u) < 1e-12


def test_a_disk_that_fills_at_any_write_loses_nothing(tmp_path, monkeypatch):
    options, replace = {"t_eval": [0, 0.5, 1], "resume": True}, os.replace
    whole = hps.solve(growth(), 1, 0.25, t_eval=options["t_eval"])
    for room in itertools.count(0, 3):
        writes, path = itertools.count(), tmp_path / f"{room}.zarr"

        def failing(*arguments, room=room, writes=writes):
            if next(writes) >= room:
                raise OSError(errno.ENOSPC, "No space left on device")
            replace(*arguments)

        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", failing)
            try:
                hps.solve(growth(), 1, 0.25, output=path, **options)
                break
            except OSError:
                pass
        if path.exists():
            part = hps.load(path)
            assert gap(part.u, whole.u[: len(part.t)]) == 0
        assert gap(hps.solve(growth(), 1, 0.25, output=path, **options).u, whole.u) == 0
    assert room > 20


@pytest.mark.parametrize("dt", [0.02, None])
def test_a_finished_or_stopped_run_goes_on_to_a_later_end(store, dt):
    options = {"output": store, "resume": True}
    hps.solve(growth(), 1, dt, **options)
    assert hps.solve(growth(), 1, dt, **options).t.tolist() == [0, 1]
    stopped = hps.solve(growth(), 2, dt, stop_when=lambda t: t > 1.5, **options)
    assert stopped.status == "stopped"
    solution = hps.solve(growth(), 3, dt, t_eval=[0, 1, 2.5, 3], **options)
    assert solution.t.tolist() == [0, 1, stopped.t[-1], 2.5, 3]
    assert solution.at(0.5) == pytest.approx(np.exp(solution.t), rel=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({}, "exists. Pass resume=True"),
        ({"resume": True, "overwrite": True}, "exclude each other"),
        ({"resume": True, "method": "backward-euler"}, "different method"),
        ({"resume": True, "problem": busy(GRID)}, "different grid"),
        ({"resume": True, "t_span": 0.5}, "outside t_span"),
        ({"overwrite": True, "dt": -1}, "dt must be positive"),
    ],
)
def test_a_store_that_does_not_fit_is_refused_and_kept(store, changes, message):
    arguments = {"problem": growth(), "t_span": 1, "dt": 0.5, "output": store}
    before = np.array(hps.solve(**arguments).u)
    with pytest.raises(ValueError, match=message):
        hps.solve(**arguments | changes)
    assert gap(hps.load(store).u, before) == 0


def test_overwrite_replaces_our_store_and_nothing_else(store):
    first = hps.solve(growth(), 1, 0.5, output=store)
    assert hps.solve(growth(), 2, 0.5, output=store, overwrite=True).t[-1] == 2
    with pytest.raises(ValueError, match="now holds another run"):
        first.u[0]
    (store / "thesis.tex").write_text("mine")
    with pytest.raises(FileExistsError, match="did not write"):
        hps.solve(growth(), 1, 0.5, output=store, overwrite=True)
    assert (store / "thesis.tex").read_text() == "mine"


def test_memory_does_not_grow_with_the_snapshots(tmp_path):
    problem = hps.Problem(hps.Grid(SQUARE, 8, 12), hps.Operator(1), initial=1, boundary=hps.Flux(0))
    peaks = []
    for count in (5, 10, 100):  # the first run warms caches
        tracemalloc.start()
        times = np.linspace(0.01, 1, count)
        hps.solve(problem, 1, 0.1, t_eval=times, output=tmp_path / f"{count}.zarr")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_a_second_run_on_a_store_is_refused(store):
    def intrude():
        for options in ({"resume": True}, {"overwrite": True}):
            with pytest.raises(FileExistsError, match="Another run is writing"):
                hps.solve(growth(2), 1, 0.5, output=store, **options)

    solution = hps.solve(growth(), 1, 0.5, output=store, stop_when=intrude)
    assert gap(solution.u, hps.solve(growth(), 1, 0.5).u) == 0
    assert [path.name for path in store.parent.iterdir()] == [store.name]


def test_a_stores_tolerance_is_true_of_all_its_data(store):
    def stored(end, rtol):
        hps.solve(growth(), end, rtol=rtol, output=store, resume=True)
        return hps.load(store).to_xarray().rtol

    assert stored(1, 1e-3) == 1e-3
    with pytest.warns(RuntimeWarning, match="new rtol changes nothing.*overwrite=True"):
        assert stored(1, 1e-9) == 1e-3
    assert [stored(2, 1e-9), stored(3, 1e-2)] == [1e-3, 1e-2]
