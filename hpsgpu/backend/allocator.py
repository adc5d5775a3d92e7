"""The current device's memory, under whichever allocator the user has given CuPy."""

from typing import Any

from .memory import free_host_bytes


def pool(cupy: Any) -> Any:
    """The pool that new arrays come from; `None` if they come from none of CuPy's."""
    owner = getattr(cupy.cuda.get_allocator(), "__self__", None)
    return owner if isinstance(owner, cupy.cuda.MemoryPool | cupy.cuda.MemoryAsyncPool) else None


def may_hold_arrays(cupy: Any) -> bool:
    """False only where the pools show that nothing was allocated. It does not open the device."""
    own = pool(cupy)
    return own is None or bool(own.total_bytes() or cupy.get_default_memory_pool().total_bytes())


def free_bytes(cupy: Any) -> float:
    """What new arrays can still take."""
    own = pool(cupy)
    free = cupy.cuda.runtime.memGetInfo()[0]
    if own is not cupy.get_default_memory_pool() and _spills_to_host(cupy):
        free += free_host_bytes()
    if own is None:
        return float(free)
    free, limit = free + own.free_bytes(), own.get_limit()
    return float(max(0, min(free, limit - own.used_bytes())) if limit else free)


def _spills_to_host(cupy: Any) -> bool:
    """Whether new arrays are in managed memory, on a system that pages it out of a full device."""
    pages = cupy.cuda.runtime.cudaDevAttrConcurrentManagedAccess
    if not cupy.cuda.runtime.deviceGetAttribute(pages, cupy.cuda.runtime.getDevice()):
        return False
    try:
        sample = cupy.cuda.alloc(1)  # a pool does not say where its memory comes from
    except (MemoryError, RuntimeError):  # it is full
        return False
    kind = cupy.cuda.runtime.pointerGetAttributes(sample.ptr).type
    return bool(kind == cupy.cuda.runtime.memoryTypeManaged)
