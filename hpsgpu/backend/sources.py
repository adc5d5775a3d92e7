"""The text of the CUDA kernels. `fused.py` writes the tables that they read."""

from functools import cache
from typing import Any

VARIABLES = 8  # the most weights that one launch takes from the host
VECTORS = 16  # the most in a least-squares fit

# A table holds several jobs, and each thread computes one entry of one of them:
#
#     table = jobs, (first thread, where its record starts) for each job, the records
#     record = rank, shape, and then what its kind needs
#     array = address, stride along the inner index, strides along the shape; all in bytes
_LOCATE = """
const long long* word = &table[0];
long long low = 0, high = word[0];
while (high - low > 1) {
    const long long middle = (low + high) / 2;
    if (word[1 + 2 * middle] <= i) low = middle; else high = middle;
}
long long place[8], rest = i - word[1 + 2 * low];
word += word[2 + 2 * low];
const int rank = *word++;
for (int a = rank - 1; a >= 0; --a) {
    place[a] = rest % word[a];
    rest /= word[a];
}
word += rank;
long long step;
auto next_array = [&]() {
    long long address = word[0];
    for (int a = 0; a < rank; ++a) address += place[a] * word[2 + a];
    step = word[1];
    word += 2 + rank;
    return (char*)address;
};
"""

# record: out, add, terms, and for each: variable or -1, weight, factors, depth, is single, arrays
_SUM = f"""
const double variables[] = {{{", ".join(f"v{n}" for n in range(VARIABLES))}}};
T* out = (T*)next_array();
T total = *word++ ? *out : T(0);
for (long long terms = *word++; terms > 0; --terms) {{
    const double weight = word[0] < 0 ? ((const double*)word)[1] : variables[word[0]];
    const long long factors = word[2], depth = word[3], is_single = word[4];
    word += 5;
    const char* values = next_array();
    T term = *(const T*)values;
    if (depth) {{
        const long long along = step;
        const char* matrix = next_array();
        term = T(0);
        for (long long k = 0; k < depth; ++k, values += along, matrix += step) {{
            term += *(const T*)values * (is_single ? T(*(const S*)matrix) : *(const T*)matrix);
        }}
    }}
    for (long long f = 0; f < factors; ++f) term *= *(const T*)next_array();
    total += T(weight) * term;
}}
*out = total;
"""

# record: out, table, rows, terms
_GATHER = """
T* out = (T*)next_array();
const char* first = next_array();
const long long apart = step;
const char* rows = next_array();
T total = T(0);
for (long long k = 0; k < *word; ++k) {
    const long long row = *(const long long*)(rows + k * step);
    if (row >= 0) total += *(const T*)(first + row * apart);
}
*out = total;
"""

# record: values, rows, out, add
_SCATTER = """
const T value = *(const T*)next_array();
const long long row = *(const long long*)next_array();
char* first = next_array();
T* out = (T*)(first + row * step);
*out = *word ? *out + value : value;
"""

# One thread eliminates. The matrix is positive definite, so it needs no pivots.
_FIT = f"""
double a[{VECTORS}][{VECTORS} + 1], unit[{VECTORS}];
for (int r = 0; r < n; ++r) unit[r] = 1 / sqrt(gram[r * n + r] + 1e-290);
for (int r = 0; r < n; ++r) {{
    for (int c = 0; c < n; ++c) a[r][c] = gram[r * n + c] * unit[r] * unit[c] + ridge * (r == c);
    a[r][n] = products[r] * unit[r];
}}
for (int k = 0; k < n; ++k) {{
    for (int r = 0; r < n; ++r) {{
        for (int c = n; c > k && r != k; --c) a[r][c] -= a[r][k] / a[k][k] * a[k][c];
    }}
}}
for (int r = 0; r < n; ++r) out[r] = unit[r] * a[r][n] / a[r][r];
"""

# `like` and `single` only name the types. The arguments of `cupy.ElementwiseKernel`:
_WEIGHTS = "".join(f", float64 v{n}" for n in range(VARIABLES))
ELEMENTWISE = {
    "Sum": (f"raw int64 table, raw S single{_WEIGHTS}", "raw T like", _LOCATE + _SUM),
    "Gather": ("raw int64 table", "raw T like", _LOCATE + _GATHER),
    "Scatter": ("raw int64 table", "raw T like", _LOCATE + _SCATTER),
    "Reciprocal": ("T x, T least", "T y", "y = abs(x) < least ? T(0) : T(1) / x"),
    "LeastSquares": ("raw T gram, raw T products, int64 n, float64 ridge", "raw T out", _FIT),
}
# Those of `cupy.ReductionKernel`, which gives each result a block of threads.
REDUCTIONS = {
    "Largest": ("T x, T factor", "R y", "abs(x * factor)", "a > b || a != a ? a : b", "y = a", "0"),
    "Total": ("T x, T factor", "T y", "x * factor", "a + b", "y = a", "0"),
}


@cache
def kernel(cupy: Any, name: str) -> Any:
    """The kernel of that name. CuPy compiles it on first use, for each dtype and device."""
    if name in REDUCTIONS:
        return cupy.ReductionKernel(*REDUCTIONS[name], f"hpsgpu_{name.lower()}")
    return cupy.ElementwiseKernel(*ELEMENTWISE[name], f"hpsgpu_{name.lower()}")
