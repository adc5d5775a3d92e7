"""The text of the CUDA kernels. `fused.py` writes the tables that they read."""

from functools import cache
from typing import Any

VARIABLES = 12  # the most weights that one launch takes from the host
VECTORS = 16  # the most in a least-squares fit

SUM, GATHER, SCATTER = range(3)  # the kinds of job
PLAIN, PRODUCT, GATHERED = range(3)  # and of term

# A table holds several jobs, and each thread computes one entry of one of them. Strides are bytes.
#
#     table    jobs, (first thread, where its record starts) for each job, the records
#     record   kind, rank, shape, out or for a scatter the values, and then
#                  for a sum:      add, terms, and the terms
#                  for a gather:   lookup
#                  for a scatter:  rows, out, add
#     term     kind, variable or -1, weight, factors, and then
#                  if plain:       values
#                  if a product:   depth, is single, matrix, values
#                  if gathered:    depth, is single, matrix, width, lookup
#              and last the factors
#     lookup   table, rows, rows in each sum
#     array    address, stride along the index that is summed over or looked up, other strides
_JOBS = f"""
const long long* word = &table[0];
long long low = 0, high = word[0];
while (high - low > 1) {{
    const long long middle = (low + high) / 2;
    if (word[1 + 2 * middle] <= i) low = middle; else high = middle;
}}
long long place[8], rest = i - word[1 + 2 * low];
word += word[2 + 2 * low];
const int kind = *word++, rank = *word++;
for (int a = rank - 1; a >= 0; --a) {{
    place[a] = rest % word[a];
    rest /= word[a];
}}
word += rank;

struct Line {{ char* at; long long step; }};
auto next_array = [&]() {{
    Line line = {{(char*)word[0], word[1]}};
    for (int a = 0; a < rank; ++a) line.at += place[a] * word[2 + a];
    word += 2 + rank;
    return line;
}};
auto look_up = [](Line first, Line rows, long long count) {{
    T total = T(0);
    for (long long k = 0; k < count; ++k) {{
        const long long row = *(const long long*)(rows.at + k * rows.step);
        if (row >= 0) total += *(const T*)(first.at + row * first.step);
    }}
    return total;
}};

T* own = (T*)next_array().at;
if (kind == {GATHER}) {{
    const Line first = next_array(), rows = next_array();
    *own = look_up(first, rows, *word);
}} else if (kind == {SCATTER}) {{
    const long long row = *(const long long*)next_array().at;
    const Line first = next_array();
    T* out = (T*)(first.at + row * first.step);
    *out = *word ? *out + *own : *own;
}} else {{
    const double variables[] = {{{", ".join(f"v{n}" for n in range(VARIABLES))}}};
    T total = *word++ ? *own : T(0);
    for (long long terms = *word++; terms > 0; --terms) {{
        const double weight = word[1] < 0 ? ((const double*)word)[2] : variables[word[1]];
        const long long sort = word[0], factors = word[3];
        word += 4;
        T term = T(0);
        if (sort == {PLAIN}) {{
            term = *(const T*)next_array().at;
        }} else {{
            const long long depth = *word++, is_single = *word++;
            const Line matrix = next_array();
            auto entry = [&](long long k) {{
                const char* at = matrix.at + k * matrix.step;
                return is_single ? T(*(const S*)at) : *(const T*)at;
            }};
            if (sort == {PRODUCT}) {{
                const Line values = next_array();
                for (long long k = 0; k < depth; ++k) {{
                    term += *(const T*)(values.at + k * values.step) * entry(k);
                }}
            }} else {{
                const long long width = *word++;
                const Line first = next_array(), rows = next_array();
                for (long long k = 0; k < depth; ++k) {{
                    const Line within = {{first.at + k % width * sizeof(T), first.step}};
                    const Line listed = {{rows.at + k / width * sizeof(long long), rows.step}};
                    term += look_up(within, listed, *word) * entry(k);
                }}
                ++word;
            }}
        }}
        for (long long f = 0; f < factors; ++f) term *= *(const T*)next_array().at;
        total += T(weight) * term;
    }}
    *own = total;
}}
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
    "Jobs": (f"raw int64 table, raw S single{_WEIGHTS}", "raw T like", _JOBS),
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
