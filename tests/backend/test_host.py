"""Threads and free memory on the host."""

import threading
from types import SimpleNamespace

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import hpsgpu as hps
from hpsgpu.backend import threads
from hpsgpu.backend.memory import free_host_bytes
from tests.support.problems import growth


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


class PerThread(threading.local):
    """A BLAS like MKL, whose limit holds for the calling thread alone."""

    internal_api, count = "mkl", 2

    def get_num_threads(self):
        return self.count

    def set_num_threads(self, count):
        self.count = count


def test_helpers_limit_a_blas_whose_limit_is_per_thread(monkeypatch):
    blas, both, seen = PerThread(), threading.Barrier(2, timeout=20), []
    monkeypatch.setattr(threads, "blas_libraries", lambda: [blas])
    team = threads.Team()
    with team:
        team.run(lambda _: (both.wait(), seen.append(blas.count)), [0, 1])
    assert (seen, blas.count) == ([1, 1], 2)


GROUPS = {
    "0::/slurm/job/step": ("slurm/job/memory.max", "slurm/job/memory.stat", "anon"),
    "4:memory:/unit": ("memory/unit/memory.limit_in_bytes", "memory/unit/memory.stat", "total_rss"),
}


@pytest.mark.parametrize("line", GROUPS)
def test_the_limit_of_a_job_counts(tmp_path, line):
    limit, statistics, used = GROUPS[line]
    files = {"proc/self/cgroup": line, "sys/fs/cgroup/memory.max": "max"}
    files |= {
        f"sys/fs/cgroup/{limit}": "9000",
        f"sys/fs/cgroup/{statistics}": f"file 7\n{used} 1000",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert free_host_bytes(tmp_path) == 8000


def test_without_proc_it_is_what_is_available(tmp_path, monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=900, available=300))
    assert free_host_bytes(tmp_path) == 300
