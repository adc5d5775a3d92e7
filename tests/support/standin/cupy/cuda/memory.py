"""Allocators, for their accounts alone: arrays are always booked to the default pool."""

from types import SimpleNamespace

from .._array import machine
from . import runtime


def _malloc(size):
    return SimpleNamespace(ptr=runtime.memoryTypeDevice)


def malloc_managed(size):
    return SimpleNamespace(ptr=runtime.memoryTypeManaged)


class _Pool:
    """A test states what it holds."""

    def __init__(self, allocator=_malloc, *, idle=0, used=0, limit=0):
        self._allocator, self.idle, self._used, self._limit = allocator, idle, used, limit

    def malloc(self, size):
        return self._allocator(size)

    def free_bytes(self):
        return self.idle

    def used_bytes(self):
        return self._used

    def total_bytes(self):
        return self.idle + self.used_bytes()

    def get_limit(self):
        return self._limit

    def free_all_blocks(self):
        self.idle = 0


class MemoryPool(_Pool):
    pass


class MemoryAsyncPool(_Pool):
    pass


class _DefaultPool(MemoryPool):
    """It keeps no freed block, and counts all devices as one."""

    def used_bytes(self):
        return machine.live

    def get_limit(self):
        return machine.limit


DEFAULT_POOL = _DefaultPool()


def get_allocator():
    return machine.allocator or DEFAULT_POOL.malloc


def set_allocator(allocator=None):
    machine.allocator = allocator or _malloc


def alloc(size):
    return get_allocator()(size)
