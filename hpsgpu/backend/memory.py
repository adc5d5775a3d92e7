"""How much host memory this process can still take."""

from __future__ import annotations

import contextlib
import math
import os
from pathlib import Path

# (limit, statistics, the statistic that counts what cannot be reclaimed) for cgroups v2 and v1
_CONTAINERS = (
    ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory.stat", "anon"),
    ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "/sys/fs/cgroup/memory/memory.stat", "rss"),
)


def _entry(path: str, key: str) -> int:
    words = Path(path).read_text().split()
    return int(words[words.index(key) + 1])


def free_host_bytes() -> float:
    """The least of free memory, the container's allowance and the address-space limit."""
    limits = [math.inf]
    unknown = contextlib.suppress(OSError, ValueError, AttributeError, ImportError)
    with unknown:
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with unknown:
        limits.append(1024 * _entry("/proc/meminfo", "MemAvailable:"))
    for limit, statistics, used in _CONTAINERS:
        with unknown:
            limits.append(int(Path(limit).read_text()) - _entry(statistics, used))
    with unknown:
        import resource

        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        if cap != resource.RLIM_INFINITY:
            limits.append(cap - 1024 * _entry("/proc/self/status", "VmSize:"))
    return max(0, min(limits))
