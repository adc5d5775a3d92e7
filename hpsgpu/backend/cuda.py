"""The CuPy backend. It keeps to CuPy's documented interface: no raw cuBLAS, no graphs."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from ..errors import BackendUnavailableError
from . import allocator
from .base import Array, Backend, Rates, on_device
from .fused import launches
from .namespace import DeviceNamespace

_LARGEST_BATCH = 65_535  # CUDA's limit on a grid's extent, which batched routines have run into
_CHUNK_BYTES = 1 << 30  # of temporaries, the most that a build insists on
_TEMPORARIES = 4  # CuPy's inverse and products copy each item about this often
_CPU_INSTEAD = 'To run without a GPU, use backend="cpu" or set HPSGPU_FALLBACK=cpu.'
_WHICH_EXTRA = (
    "the extra hpsgpu[cuda12], which suits every GPU, or hpsgpu[cuda13], which needs compute "
    "capability 7.5 (Turing) or later and a driver for CUDA 13"
)
_OPENED: set[tuple[int, int]] = set()  # each thread and device that we have brought together


class CUDA(Backend):
    """CuPy on one device, and on whichever stream is current there.

    Args:
        number: The device; `None` for the current one.
        turn: Where given with no `number`, devices are dealt out in turn and this one is ours.
    """

    is_device = True
    # Assumed, not measured: between a consumer card and one for data centres.
    rates = Rates(flops=2e12, bytes=6e11, call=1.5e-5)

    def __init__(self, number: int | None, turn: int | None = None) -> None:
        self._cupy = cupy = _import_cupy()
        count = _count_devices(cupy)
        if number is None and turn is not None:
            number = turn % count
        self.name = "cuda" if number is None else f"cuda:{number}"
        self._number: int = cupy.cuda.runtime.getDevice() if number is None else number
        if self._number >= count:
            raise BackendUnavailableError(
                f"There is no CUDA device {number}: this machine shows {count}. Use "
                f'backend="cuda:0" up to "cuda:{count - 1}", or check CUDA_VISIBLE_DEVICES.'
            )
        import array_api_compat.cupy

        self.xp = array_api_compat.cupy
        self.users_xp = DeviceNamespace(self.xp)
        self._device = cupy.cuda.Device(self._number)
        self._stream: Any = None  # that of the latest work
        self._open()
        self._try_libraries()

    def __reduce__(self) -> tuple[Any, ...]:
        return CUDA, (self._number,)

    def _open(self) -> None:
        try:
            with self.working():
                self._cupy.cuda.runtime.memGetInfo()
        except RuntimeError as error:
            raise BackendUnavailableError(
                f"CUDA device {self._number} cannot be opened ({error}). It may be busy in "
                'exclusive mode (see nvidia-smi): choose another with backend="cuda:N" or '
                f"CUDA_VISIBLE_DEVICES. {_CPU_INSTEAD}"
            ) from error

    def _try_libraries(self) -> None:
        """A device can be present while cuBLAS, cuSOLVER or the kernel compiler is not."""
        try:
            with self.working():
                matrices = 2 * self.asarray(np.array([np.eye(2)] * 2))
                for batch in (matrices, matrices[:1]):
                    out = self.empty(batch.shape, batch.dtype)
                    self.invert(batch, out)
                    self.apply(batch, batch, out)
        except MemoryError as error:
            raise BackendUnavailableError(
                f"Device {self.name} has no free memory ({error}). End the programs that hold "
                f'it (see nvidia-smi), or choose another with backend="cuda:N". {_CPU_INSTEAD}'
            ) from error
        except Exception as error:
            raise BackendUnavailableError(
                f"CuPy sees a device but cannot run cuBLAS, cuSOLVER or NVRTC on it ({error}). "
                f"Install the CUDA libraries with {_WHICH_EXTRA}. {_CPU_INSTEAD}"
            ) from error

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        with _visiting(self._cupy, self._number), np.errstate(all="ignore"):
            self._follow_stream()
            yield

    def _follow_stream(self) -> None:
        """Work on a new stream must wait for the operators and state that the last one wrote."""
        stream = self._cupy.cuda.get_current_stream()
        if self._stream is not None and self._stream.ptr != stream.ptr:
            self._device.synchronize()
        self._stream = stream

    def asarray(self, values: Array, dtype: Any = None) -> Array:
        if not on_device(values):
            values = np.asarray(values, dtype=dtype, order="C")
        return self._cupy.asarray(values, dtype=dtype, order="C")

    def invert(self, matrices: Array, out: Array) -> None:
        count, n, _ = matrices.shape
        is_batched = count > 1 and count * 65_536 >= n * n  # CuPy's own crossover
        parts: Any = _slices(count, _LARGEST_BATCH) if is_batched else range(count)
        for part in parts:
            # Its LU pivots among the columns, our equations, so their sizes must agree.
            scales = 1 / (self.largest(matrices[part], -2) + float(np.finfo(out.dtype).tiny))
            np.multiply(matrices[part], scales[..., None, :], out=out[part])
            np.multiply(self._cupy.linalg.inv(out[part]), scales[..., None], out=out[part])

    def apply(self, x: Array, matrices: Array, out: Array, add: bool = False) -> None:
        count = matrices.shape[0]
        # Two-dimensional operands reach GEMM as they are, even when transposed.
        parts: list[Any] = [0] if count == 1 else _slices(count, _LARGEST_BATCH)
        for part in parts:
            target = out[part]
            if add:
                target += self._cupy.matmul(x[part], matrices[part])
            else:
                self._cupy.matmul(x[part], matrices[part], out=target)

    def transform(self, matrix: Array, x: Array, out: Array) -> None:
        # A batch against one matrix takes four launches.
        parts: Any = range(len(x)) if len(x) < 4 else _slices(len(x), _LARGEST_BATCH)
        for part in parts:
            self._cupy.matmul(matrix, x[part], out=out[part])

    def gather(self, source: Array, index: Array, out: Array, axis: int = 0) -> None:
        self._cupy.take(source, index, axis=axis, out=out)

    def bind(self, kernels: tuple[Any, ...]) -> list[Callable[[], object]]:
        return list(launches(self, self._cupy, kernels))

    def in_chunks(self, work: Callable[[slice], None], count: int, item_bytes: int) -> None:
        needed = _TEMPORARIES * item_bytes
        room: float = count * needed
        if room > 1e6:
            self.release(room)  # the pool cannot join the blocks that earlier chunks left
            room = min(room, self.free_bytes() / 2)
        for part in _slices(count, int(np.clip(room // needed, 1, _LARGEST_BATCH))):
            work(part)

    def chunk_bytes(self, whole: float) -> float:
        return min(whole, _CHUNK_BYTES, max(whole / 32, 4e6))

    def release(self, used: float) -> None:
        if pool := allocator.pool(self._cupy):
            pool.free_all_blocks()

    def free_bytes(self) -> float:
        with self.working():
            return allocator.free_bytes(self._cupy)

    def pool_bytes(self) -> int:
        """What the pool in use holds; 0 if there is none."""
        with self.working():
            pool = allocator.pool(self._cupy)
            return int(pool.total_bytes()) if pool else 0

    def synchronize(self) -> None:
        with self.working():
            self._cupy.cuda.runtime.deviceSynchronize()

    def describe(self) -> str:
        found = self._cupy.cuda.runtime.getDeviceProperties(self._number)
        return (
            f"CuPy {self._cupy.__version__} on {found['name'].decode()} "
            f"(device {self._number}, {found['totalGlobalMem'] / 1e9:.0f} GB)"
        )


def first_usable(turn: int | None = None) -> CUDA:
    """The device that "cuda" means, or else the next one that works."""
    cupy = _import_cupy()
    count = _count_devices(cupy)
    try:
        return CUDA(None, turn)
    except BackendUnavailableError:
        first = cupy.cuda.runtime.getDevice() if turn is None else turn
        for number in range(first + 1, first + count):
            with contextlib.suppress(BackendUnavailableError):
                return CUDA(number % count)
        raise


def has_gpu() -> bool:
    """Whether CuPy finds a GPU, or a driver that fails for another reason than the lack of one."""
    with contextlib.suppress(BackendUnavailableError, RuntimeError):
        runtime = _import_cupy().cuda.runtime
        try:
            return bool(runtime.getDeviceCount())
        except RuntimeError as error:  # a driver that is too old fails just as a missing one does
            return "cudaErrorNoDevice" not in str(error) and bool(runtime.driverGetVersion())
    return False


@contextlib.contextmanager
def _visiting(cupy: Any, number: int) -> Iterator[None]:
    """Make a device current, and afterwards the one that was."""
    runtime = cupy.cuda.runtime
    before = runtime.getDevice()
    # Going back to device 0 would open it, in a process that may never have chosen it.
    go_back = before != number and (before != 0 or _is_0_chosen(cupy))
    runtime.setDevice(number)
    _OPENED.add((threading.get_native_id(), number))
    try:
        yield
    finally:
        if go_back:
            with contextlib.suppress(RuntimeError):  # it is busy, so it was not the user's
                runtime.setDevice(before)


def _is_0_chosen(cupy: Any) -> bool:
    """Whether device 0, which is current, is so by more than default.

    It is if it has served us, if this thread has come back to it, or if it may hold users' arrays.
    """
    own = threading.get_native_id()
    opened = any(number == 0 or thread == own for thread, number in tuple(_OPENED))
    return opened or allocator.may_hold_arrays(cupy)


def at_home(array: Array) -> AbstractContextManager[Any]:
    """The context in which to compute with a user's array, which may be on any device."""
    if on_device(array) and array.device.id != _import_cupy().cuda.runtime.getDevice():
        return _import_cupy().cuda.Device(array.device.id)
    return contextlib.nullcontext()


def reduce_array(array: Array) -> tuple[Any, ...]:
    """How to pickle a device array with its device, and a view with the memory that it shares."""
    base = array.base
    if base is None or not array.size:
        return _upload, (array.get(), array.device.id)
    return _view, (base, array.data.ptr - base.data.ptr, array.shape, array.strides, array.dtype)


def _upload(values: np.ndarray, number: int) -> Array:
    cupy = _import_cupy()
    with _visiting(cupy, number):
        return cupy.asarray(values)


def _view(base: Array, offset: int, shape: Any, strides: Any, dtype: Any) -> Array:
    return _import_cupy().ndarray(shape, dtype, base.data + offset, strides)


def _slices(count: int, length: int) -> list[slice]:
    return [slice(i, min(i + length, count)) for i in range(0, count, length)]


def _import_cupy() -> Any:
    try:
        import cupy
    except ImportError as error:
        raise BackendUnavailableError(
            f"CuPy is not installed or does not load ({error}). Install {_WHICH_EXTRA}. "
            f"{_CPU_INSTEAD}"
        ) from error
    return cupy


def _count_devices(cupy: Any) -> int:
    try:
        count, cause = int(cupy.cuda.runtime.getDeviceCount()), "it counts no device"
    except RuntimeError as error:
        count, cause = 0, str(error)
    if not count:
        raise BackendUnavailableError(
            f"CuPy finds no working NVIDIA driver or GPU ({cause}). Install or update the driver "
            f"until nvidia-smi lists the GPU, and check CUDA_VISIBLE_DEVICES. {_CPU_INSTEAD}"
        )
    return count
