"""How much host memory this process can still take."""

import contextlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

# By controller ("" in cgroups v2): the file with the limit, and the statistic that counts what
# cannot be reclaimed.
_ACCOUNTS = {"": ("memory.max", "anon"), "memory": ("memory.limit_in_bytes", "total_rss")}


def free_host_bytes(root: Path = Path("/")) -> float:
    """The least of available memory, every cgroup's allowance and the address-space limit."""
    import psutil

    limits = [psutil.virtual_memory().available, *_allowances(root)]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        cap = process.rlimit(psutil.RLIMIT_AS)[0]
        if cap != psutil.RLIM_INFINITY:
            limits.append(cap - process.memory_info().vms)
    return float(max(0, min(limits)))


def _allowances(root: Path) -> Iterator[int]:
    """What is left in our cgroup and in each above it: a batch job's limit is on an ancestor."""
    groups = dict.fromkeys(_ACCOUNTS, "/")
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups |= {name: path for name in controllers.split(",") if name in _ACCOUNTS}
    for controller, path in groups.items():
        limit, used = _ACCOUNTS[controller]
        own = PurePosixPath(path.lstrip("/"))
        for group in (own, *own.parents):
            folder = root / "sys/fs/cgroup" / controller / group
            with contextlib.suppress(OSError, ValueError):  # no such file, or the limit "max"
                allowed = int((folder / limit).read_text())
                words = (folder / "memory.stat").read_text().split()
                yield allowed - int(words[words.index(used) + 1])
