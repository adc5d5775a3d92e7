"""How many threads we take, and the limits of each kind of BLAS during and after our work."""

import math
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import hpsgpu as hps
from hpsgpu.backend import threads
from tests.support.problems import growth
from tests.support.processes import python


def test_another_thread_can_limit_blas_after_a_solve():
    seen = []

    def limit():
        with threadpool_limits(1):
            seen.extend(library["num_threads"] for library in threadpool_info())

    with threadpool_limits(2):
        hps.solve(growth(), 1, 0.5)
    for _ in range(2):
        thread = threading.Thread(target=limit)
        thread.start()
        thread.join()
    assert set(seen) == {1}


class Shared:
    """MKL under threadpoolctl 3.5 and 3.6: one limit for the process. It obeys `count`."""

    internal_api, count = "mkl", 2

    def get_num_threads(self):
        return self.count

    def set_num_threads(self, count):
        self.count = count


class PerThread(Shared, threading.local):
    """MKL from threadpoolctl 3.7 on."""


class OnOpenMP:
    """OpenBLAS on OpenMP under threadpoolctl 3.5 and 3.6, which sets another limit."""

    internal_api, threading_layer, reported = "openblas", "openmp", 2
    count = property(lambda self: self.openmp.count)

    def __init__(self):
        self.openmp = openmp = PerThread()
        self.dynlib = SimpleNamespace(
            omp_get_max_threads=openmp.get_num_threads, omp_set_num_threads=openmp.set_num_threads
        )

    def get_num_threads(self):
        return self.reported

    def set_num_threads(self, count):
        self.reported = count


def team_on(monkeypatch, *libraries, quota=math.inf):
    monkeypatch.setattr(threads, "blas_libraries", lambda: libraries)
    monkeypatch.setattr(threads, "cpu_quota", lambda: quota)
    return threads.Team()


@pytest.mark.parametrize("kind", [Shared, PerThread, OnOpenMP])
def test_helpers_hold_blas_to_one_thread(monkeypatch, kind):
    blas, both, seen = kind(), threading.Barrier(2, timeout=20), []
    team = team_on(monkeypatch, blas)
    with team:
        team.run(lambda _: (both.wait(), seen.append(blas.count)), [0, 1])
    assert (seen, blas.count) == ([1, 1], 2)


@pytest.mark.parametrize("kind", [Shared, PerThread, OnOpenMP])
def test_a_helper_that_starts_late_leaves_the_limit_alone(monkeypatch, kind):
    blas, left, waiting = kind(), threading.Event(), threading.Event()
    team = team_on(monkeypatch, blas)
    work = team._help
    team._help = lambda: (left.wait(20), work())
    team._jobs = SimpleNamespace(get=lambda: (waiting.set(), threading.Event().wait()))
    with team:
        pass
    left.set()
    assert waiting.wait(20)
    assert blas.count == 2


@pytest.mark.parametrize("kind", [Shared, PerThread, OnOpenMP])
def test_callers_may_leave_in_the_order_they_came(monkeypatch, kind):
    blas = kind()
    team = team_on(monkeypatch, blas)
    with ThreadPoolExecutor(1) as other:
        with team:
            other.submit(team.__enter__).result()
        assert other.submit(lambda: (team.size, blas.count)).result() == (2, 1)
        other.submit(team.__exit__).result()
        assert other.submit(lambda: blas.count).result() == blas.count == 2


@pytest.mark.parametrize("kind", [Shared, PerThread, OnOpenMP])
def test_the_users_limit_counts_when_set_and_when_lifted(monkeypatch, kind):
    blas = kind()
    team = team_on(monkeypatch, blas)
    for limit in (1, 2, 1, 2):
        blas.set_num_threads(limit)
        with team:
            assert (team.size, blas.count) == (limit, 1)
        assert blas.get_num_threads() == limit


@pytest.mark.parametrize(("quota", "size"), [(1, 1), (8, 2)])
def test_the_quota_limits_the_threads(monkeypatch, quota, size):
    blas = Shared()
    team = team_on(monkeypatch, blas, quota=quota)
    with team:
        assert (team.size, blas.count) == (size, 1)
    assert blas.count == 2


@pytest.mark.parametrize(
    ("variables", "quota", "size"),
    [
        ({}, math.inf, 4),
        ({}, 3, 3),
        ({"OMP_NUM_THREADS": "64"}, math.inf, 4),
        ({"OMP_NUM_THREADS": " 3,1"}, math.inf, 3),
        ({"OMP_NUM_THREADS": "3", "VECLIB_MAXIMUM_THREADS": "2"}, math.inf, 2),
        ({"OMP_NUM_THREADS": "0", "MKL_NUM_THREADS": "many", "BLIS_NUM_THREADS": "-1"}, 8, 4),
    ],
)
@pytest.mark.parametrize("has_affinity", [True, False])
def test_without_a_blas_in_sight_we_take_the_cores(
    monkeypatch, variables, quota, size, has_affinity
):
    monkeypatch.setattr(os, "environ", variables)
    monkeypatch.setattr(os, "cpu_count", lambda: 16 if has_affinity else 4)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 2, 4, 6}, raising=False)
    if not has_affinity:
        monkeypatch.delattr(os, "sched_getaffinity")
    team = team_on(monkeypatch, quota=quota)
    with team:
        assert team.size == size


FORK = """
import os, signal, threading
import hpsgpu as hps

grid = hps.Grid([(0, 1)] * 2, 12, 14)
solver = hps.factorize(grid, hps.Operator(1), hps.Dirichlet(0), solver="hps")
solver.solve(1)
began, forked = threading.Event(), threading.Event()

def waiting(x):
    began.set()
    forked.wait()
    return x

threading.Thread(target=solver.solve, args=[waiting]).start()
began.wait()
if os.fork() == 0:
    signal.alarm(30)
    print(solver.solve(1).min(), flush=True)
    os._exit(0)
forked.set()
os.wait()
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system does not fork")
def test_a_child_can_solve_though_a_thread_was_solving_at_the_fork():
    """The value is the centre of the torsion function of a square, from its series."""
    assert float(python(FORK)) == pytest.approx(-0.0736713533, rel=1e-8)
