"""The CuPy backend. It keeps to CuPy's documented interface: no raw cuBLAS, no custom kernels."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..errors import BackendUnavailableError
from .base import Array, Backend, on_device

_LARGEST_BATCH = 65_535  # CUDA's limit on a grid's extent, which batched routines have run into
_CHUNK_BYTES = 256 << 20
_CPU_INSTEAD = 'To run without a GPU, use backend="cpu" or set HPSGPU_FALLBACK=cpu.'


class CUDA(Backend):
    """CuPy on one device.

    Args:
        number: The device; `None` for the current one.
        turn: Where given with no `number`, devices are dealt out in turn and this one is ours.
    """

    is_device = True

    def __init__(self, number: int | None, turn: int | None = None) -> None:
        self._cupy = cupy = _import_cupy()
        count = _count_devices(cupy)
        if number is None and turn is not None:
            number = turn % count
        self.name = "cuda" if number is None else f"cuda:{number}"
        number = cupy.cuda.Device().id if number is None else number
        if number >= count:
            raise BackendUnavailableError(
                f"There is no CUDA device {number}: this machine shows {count}. Use "
                f'backend="cuda:0" up to "cuda:{count - 1}", or check CUDA_VISIBLE_DEVICES.'
            )
        import array_api_compat.cupy

        self.xp = array_api_compat.cupy
        self._device = cupy.cuda.Device(number)
        self._try_libraries()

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
                "Install the CUDA libraries with the extra hpsgpu[cuda12] or hpsgpu[cuda13], "
                f"whichever nvidia-smi reports. {_CPU_INSTEAD}"
            ) from error

    @contextmanager
    def working(self) -> Iterator[None]:
        # A Device remembers one predecessor only, so every entry makes its own.
        with self._cupy.cuda.Device(self._device.id), np.errstate(all="ignore"):
            yield

    def asarray(self, values: Array, dtype: Any = None) -> Array:
        if not on_device(values):
            values = np.asarray(values, dtype=dtype, order="C")
        return self._cupy.asarray(values, dtype=dtype, order="C")

    def invert(self, matrices: Array, out: Array) -> None:
        count, n, _ = matrices.shape
        if count > 1 and count * 65_536 >= n * n:  # CuPy's own crossover for batched LU
            for part in _slices(count, _LARGEST_BATCH):
                out[part] = self._cupy.linalg.inv(matrices[part])
        else:
            for i in range(count):
                out[i] = self._cupy.linalg.inv(matrices[i])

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
        for part in _slices(x.shape[0], _LARGEST_BATCH):
            self._cupy.matmul(matrix, x[part], out=out[part])

    def gather(self, source: Array, index: Array, out: Array, axis: int = 0) -> None:
        self._cupy.take(source, index, axis=axis, out=out)

    def in_chunks(self, work: Callable[[slice], None], count: int, item_bytes: int) -> None:
        for part in _slices(count, min(_LARGEST_BATCH, max(1, _CHUNK_BYTES // item_bytes))):
            work(part)

    def free_bytes(self) -> float:
        with self.working():
            pooled = self._cupy.get_default_memory_pool().free_bytes()
            return float(self._device.mem_info[0] + pooled)

    def pool_bytes(self) -> int:
        """What CuPy's pool has claimed. It never shrinks unasked, so this is the peak."""
        with self.working():
            return int(self._cupy.get_default_memory_pool().total_bytes())

    def synchronize(self) -> None:
        self._device.synchronize()

    def describe(self) -> str:
        name = self._cupy.cuda.runtime.getDeviceProperties(self._device.id)["name"].decode()
        total = self._device.mem_info[1] / 1e9
        return f"CuPy {self._cupy.__version__} on {name} (device {self._device.id}, {total:.0f} GB)"


def _slices(count: int, length: int) -> list[slice]:
    return [slice(i, min(i + length, count)) for i in range(0, count, length)]


def _import_cupy() -> Any:
    try:
        import cupy
    except ImportError as error:
        raise BackendUnavailableError(
            f"CuPy is not installed or does not load ({error}). Install the extra "
            f"hpsgpu[cuda12] or hpsgpu[cuda13], whichever nvidia-smi reports. {_CPU_INSTEAD}"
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
