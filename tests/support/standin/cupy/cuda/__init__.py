from types import SimpleNamespace

from .._array import machine
from . import device, memory, runtime
from .device import Device
from .memory import MemoryAsyncPool, MemoryPool, alloc, get_allocator, malloc_managed, set_allocator

__all__ = ["Device", "device", "get_current_stream", "memory", "runtime"]
__all__ += ["MemoryAsyncPool", "MemoryPool", "alloc", "malloc_managed"]
__all__ += ["get_allocator", "set_allocator"]


def get_current_stream():
    return SimpleNamespace(ptr=machine.stream)
