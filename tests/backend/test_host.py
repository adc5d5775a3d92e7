"""Free memory and processor time on the host."""

import math
from types import SimpleNamespace

import pytest

from hpsgpu.backend.cgroups import cpu_quota
from hpsgpu.backend.memory import free_host_bytes


def machine(root, groups, files):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    return root


@pytest.mark.parametrize("group", ["job/step/", "job/", ""])
@pytest.mark.parametrize(
    ("most", "high"), [(9000, "max"), ("max", 9000), (9500, 9000), (9000, 9500)]
)
def test_the_memory_of_a_job_counts(tmp_path, group, most, high):
    files = {"job/step/memory.max": "max", "job/memory.high": 10**6}
    files |= {f"{group}memory.max": most, f"{group}memory.high": high}
    files[f"{group}memory.stat"] = "anon 1000\nfile 7000\nshmem 500\nshmem_thp 400"
    assert free_host_bytes(machine(tmp_path, "0::/job/step", files)) == 7500


@pytest.mark.parametrize("group", ["job/step/", "job/", ""])
@pytest.mark.parametrize(("shared", "free"), [("", 8000), ("shmem 9\ntotal_shmem 500", 7500)])
def test_the_memory_of_a_job_counts_in_cgroups_v1(tmp_path, group, shared, free):
    files = {"memory/job/step/memory.limit_in_bytes": 2**63 - 4096}
    files[f"memory/{group}memory.limit_in_bytes"] = 9000
    files[f"memory/{group}memory.stat"] = f"rss 7\ntotal_cache 7000\ntotal_rss 1000\n{shared}"
    assert free_host_bytes(machine(tmp_path, "4:memory:/job/step\n0::/", files)) == free


@pytest.mark.parametrize("group", ["job/step/", "job/", ""])
@pytest.mark.parametrize("mount", ["", "cpu/", "cpu,cpuacct/"])
@pytest.mark.parametrize(("quota", "cores"), [(100, 1), (2000, 2), (2500, 3), (None, math.inf)])
def test_the_quota_of_a_job_counts(tmp_path, group, mount, quota, cores):
    files = {}
    for folder, time in {"job/step/": None, "job/": quota and 8000, group: quota}.items():
        if mount:
            files[f"{mount}{folder}cpu.cfs_quota_us"] = time or -1
            files[f"{mount}{folder}cpu.cfs_period_us"] = 1000
        else:
            files[f"{folder}cpu.max"] = f"{time or 'max'} 1000"
    groups = "3:cpuset:/other\n2:cpu,cpuacct:/job/step" if mount else "0::/job/step"
    assert cpu_quota(machine(tmp_path, groups, files)) == cores


def test_the_quota_is_read_once(tmp_path):
    assert cpu_quota(machine(tmp_path, "0::/", {"cpu.max": "2000 1000"})) == 2
    assert cpu_quota(machine(tmp_path, "0::/", {"cpu.max": "3000 1000"})) == 2


def test_without_proc_it_is_what_is_available(tmp_path, monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=900, available=300))
    assert free_host_bytes(tmp_path) == 300
