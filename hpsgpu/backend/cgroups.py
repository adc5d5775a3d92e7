"""What Linux's control groups allow this process, in a container or a batch job."""

import contextlib
import math
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

# Each lists the names in cgroups v2, and then those in v1.
_MEMORY_LIMITS = "memory.max", "memory.high", "memory.limit_in_bytes"  # above "high" we would stall
_UNRECLAIMABLE = ("anon", "shmem"), ("total_rss", "total_shmem")
_QUOTAS = ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")


def memory_allowance(root: Path = Path("/")) -> float:
    """The bytes that are left in the tightest of our groups; inf if none has a limit."""
    left = math.inf
    for folder in _with_memory_limits(root):
        if limits := [n for name in _MEMORY_LIMITS for n in _numbers(folder / name)]:
            words = _words(folder / "memory.stat")
            statistics = dict(zip(words[::2], words[1::2], strict=False))
            used = max(sum(int(statistics.get(n, 0)) for n in names) for names in _UNRECLAIMABLE)
            left = min(left, min(limits) - used)
    return left


@cache  # every run asks, and the limits may change, but hardly where they are
def _with_memory_limits(root: Path) -> list[Path]:
    return [
        f for f in _folders(root, "memory") if any((f / name).exists() for name in _MEMORY_LIMITS)
    ]


@cache  # every step asks
def cpu_quota(root: Path = Path("/")) -> float:
    """The cores' worth of time that the tightest of our groups gets, rounded up; or inf."""
    cores = math.inf
    for folder in _folders(root, "cpu"):
        for names in _QUOTAS:
            match [n for name in names for n in _numbers(folder / name)]:
                case [quota, period] if quota and period:
                    cores = min(cores, math.ceil(quota / period))
    return cores


def _folders(root: Path, controller: str) -> Iterator[Path]:
    """Those of our group and of each above it: a batch job's limit is on an ancestor."""
    groups = {"": "/", controller: "/"}  # by where they are mounted: "" in v2
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, mount, path = line.split(":", 2)
            if not mount:
                groups[mount] = path
            elif controller in mount.split(","):  # "cpu" is usually a link to "cpu,cpuacct"
                groups[mount] = groups[controller] = path
    for mount, path in groups.items():
        own = PurePosixPath(path.lstrip("/"))
        for group in (own, *own.parents):
            yield root / "sys/fs/cgroup" / mount / group


def _words(file: Path) -> list[str]:
    try:
        return file.read_text().split()
    except OSError:
        return []


def _numbers(file: Path) -> list[int]:
    """Those in `file`, without "max" and -1, which mean that there is no limit."""
    return [int(word) for word in _words(file) if word.isdecimal()]
