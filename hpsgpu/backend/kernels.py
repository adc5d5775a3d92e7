"""The fused CUDA kernels. Each has its NumPy twin in the method of `Backend` with its name."""

from functools import cache
from typing import Any

# The arguments of `cupy.ElementwiseKernel`: inputs, outputs and the operation on entry `i`.
SOURCES = {
    "add_scaled": ("T x, T factor, T y", "T out", "out = x + factor * y"),
    "add_rows": (
        "T values, raw int64 index, int64 width",
        "raw T out",
        "out[index[i / width] * width + i % width] += values",
    ),
    "along_leaves": (
        "raw T matrix, raw T x, int64 rows, int64 n, int64 stride",
        "T out",
        """
        long long row = i / stride % rows, start = i / (stride * rows) * stride * n + i % stride;
        T sum = T(0);
        for (long long k = 0; k < n; ++k) {
            sum += matrix[row * n + k] * x[start + k * stride];
        }
        out = sum;
        """,
    ),
    "along_lines": (
        "raw T matrix, raw T box, raw T ends, int64 n, int64 stride, int64 lines",
        "T out",
        """
        long long row = i / stride % n, line = i / (stride * n) * stride + i % stride;
        long long end = line / lines * 2 * lines + line % lines;
        T sum = matrix[row * (n + 2)] * ends[end];
        sum += matrix[row * (n + 2) + n + 1] * ends[end + lines];
        for (long long k = 0; k < n; ++k) {
            sum += matrix[row * (n + 2) + 1 + k] * box[i + (k - row) * stride];
        }
        out = sum;
        """,
    ),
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
