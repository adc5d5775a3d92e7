"""How much host memory this process can still take, and giving some back."""

import ctypes
import sys
from pathlib import Path

from .cgroups import memory_allowance


def free_host_bytes(root: Path = Path("/")) -> float:
    """The least of available memory, every cgroup's allowance and the address-space limit."""
    import psutil

    limits = [psutil.virtual_memory().available, memory_allowance(root)]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        cap = process.rlimit(psutil.RLIMIT_AS)[0]
        if cap != psutil.RLIM_INFINITY:
            limits.append(cap - process.memory_info().vms)
    return float(max(0, min(limits)))


def trim_heap() -> None:
    """Have glibc return what is free. It keeps a heap for each thread, which others cannot use."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))
