"""The fused CUDA kernels. Each has its NumPy twin in the method of `Backend` with its name."""

from __future__ import annotations

from functools import cache
from typing import Any

# The arguments of `cupy.ElementwiseKernel`: inputs, outputs and the operation on entry `i`.
SOURCES = {
    "add_scaled": ("T x, T factor, T y", "T out", "out = x + factor * y"),
    "gather_sum": (
        "raw T source, raw int64 index, int64 terms, int64 rows, int64 width",
        "T out",
        """
        T sum = T(0);
        for (long long k = 0; k < terms; ++k) {
            sum += source[index[k * rows + i / width] * width + i % width];
        }
        out = sum;
        """,
    ),
}


@cache
def kernel(cupy: Any, name: str) -> Any:
    """The kernel of that name. CuPy compiles it on first use, for each dtype and device."""
    return cupy.ElementwiseKernel(*SOURCES[name], f"hpsgpu_{name}")
