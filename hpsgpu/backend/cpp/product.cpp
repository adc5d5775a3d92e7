// out (+)= weight * factors * (first @ second), for matrices of a few to a few hundred rows.
//
// BLAS would repack these, and could not apply the factors while a tile is in its registers. A tile
// is some rows by some vectors. Where the columns are no whole number of vectors, the last vector
// overlaps the one before it, so nothing is read or written beyond an array.
#include <algorithm>

#include "vectors.hpp"

namespace hpsgpu {
namespace {

constexpr Index DEPTH = 128;     // of the part of `second` that stays in the cache
constexpr Index STREAMED = 256;  // vectors in a row of a matrix that is read in its own order
constexpr Index AHEAD = 768;     // bytes, by which that asks for them before they are needed
constexpr Index LINE = 64;       // bytes
constexpr Index FAR = 100'000;   // bytes of `second`, from which it is not in a near cache
constexpr Index SPREAD_FROM = 16 << 10;  // bytes
// The most vectors and rows in a tile. AVX-512 has twice the registers.
constexpr int SUMS = VECTOR_BYTES == 64 ? 20 : 12, TALLEST = VECTOR_BYTES == 64 ? 10 : 6;

// `T` is the type of the sums, and `Stored` the real type of `second`.
template <class T, class Stored, int Width>
struct Product {
    using Real = RealOf<T>;
    using V = Vector<Real, Width>;
    static constexpr int parts = Scalar<T>::parts;
    static constexpr Index step = Width / parts;  // columns in a vector

    // What all tiles of a part of the depth have in common.
    struct Pass {
        const Plane& plane;
        const Pointers& at;
        Index depth;
        Real weight;
        bool is_weighted;
        bool is_dense;    // whether `out` and the factors can be read as vectors
        Index ahead = 0;  // bytes, by which tiles ask for `second` before they read it
    };

    // The rows from `i`, and the columns from `j`. The last vector starts at `j + last`.
    template <int Rows, int Vectors, bool Fetches>
    static HPSGPU_INLINE void tile(const Pass& pass, Index i, Index j, Index last) {
        const Plane& plane = pass.plane;
        V sums[parts][Rows][Vectors] = {};
        auto column = [last](int v) { return v < Vectors - 1 ? v * step : last; };
        auto multiply = [&](int first, Index depth) __attribute__((always_inline)) {
            const Index apart = plane.row[first], left_step = plane.inner[first];
            const Index right_step = plane.inner[first + 1], entry = parts * sizeof(Stored);
            const Index ahead = pass.ahead + std::size_t(i) / Rows % 2 * LINE;
            const char* left = pass.at[first] + i * apart;
            const char* right = pass.at[first + 1] + j * entry;
            for (; depth > 0; --depth, left += left_step, right += right_step) {
                if constexpr (Fetches) {  // a panel is up to two lines wide; tall tiles take turns
                    __builtin_prefetch(right + ahead, 0, 2);
                    if constexpr (Rows < 3) __builtin_prefetch(right + ahead + LINE, 0, 2);
                }
                // In the order that leaves the fewest operands in registers.
                HPSGPU_UNROLL for (int n = 0; n < Rows * Vectors; ++n) {
                    const bool by_rows = Rows * parts > Vectors;
                    const int r = by_rows ? n / Vectors : n % Rows,
                              v = by_rows ? n % Vectors : n / Rows;
                    const V b = widened<Real, Width, Stored>(right + column(v) * entry);
                    HPSGPU_UNROLL for (int part = 0; part < parts; ++part) {
                        sums[part][r][v] += load<Real>(left + r * apart + part * sizeof(Real)) * b;
                    }
                }
            }
        };
        multiply(FIRST, pass.depth);
        if (plane.other_depth) multiply(OTHER_FIRST, plane.other_depth);
        auto& found = sums[0];
        if constexpr (parts == 2) {
            HPSGPU_UNROLL for (int r = 0; r < Rows; ++r) {
                HPSGPU_UNROLL for (int v = 0; v < Vectors; ++v) found[r][v] +=
                    turned(sums[1][r][v]);
            }
        }
        if (!pass.is_dense) {
            V spilled[Rows * Vectors];
            HPSGPU_UNROLL for (int n = 0; n < Rows * Vectors; ++n) {
                spilled[n] = found[n / Vectors][n % Vectors];
            }
            return finish_slowly(pass, spilled, {i, j}, {Rows, Vectors}, last);
        }
        // `work` gets each sum, and its place in one operand or two.
        auto each = [&](int f, auto work, int other = OUT) __attribute__((always_inline)) {
            char* start = pass.at[f] + i * plane.row[f] + j * sizeof(T);
            char* beside = pass.at[other] + i * plane.row[other] + j * sizeof(T);
            const Index apart = plane.row[f], beside_apart = plane.row[other];
            HPSGPU_UNROLL for (int r = 0; r < Rows; ++r, start += apart, beside += beside_apart) {
                start = opaque(start);
                HPSGPU_UNROLL for (int v = 0; v < Vectors; ++v) {
                    const Index offset = column(v) * sizeof(T);
                    work(found[r][v], start + offset, beside + offset);
                }
            }
        };
        if (pass.is_weighted) {
            HPSGPU_UNROLL for (int n = 0; n < Rows * Vectors; ++n)
                found[n / Vectors][n % Vectors] *= pass.weight;
        }
        for (int f = FACTORS; f < plane.count; ++f) {
            if (plane.column[f]) {
                each(f, [](V& sum, char* factor, char*) { sum *= load<V>(factor); });
            } else {
                HPSGPU_UNROLL for (int r = 0; r < Rows; ++r) {
                    const Real factor = load<Real>(pass.at[f] + (i + r) * plane.row[f]);
                    HPSGPU_UNROLL for (int v = 0; v < Vectors; ++v) found[r][v] *= factor;
                }
            }
        }
        // All is read before any is written, because of the overlap.
        if (plane.addends) {
            const Real weight = Real(plane.addend_weight);
            auto alone = [=](V& sum, char* addend, char*) { sum += weight * load<V>(addend); };
            auto pair = [=](V& sum, char* a, char* b) { sum += weight * load<V>(a) * load<V>(b); };
            plane.addends == 1 ? each(ADDEND, alone) : each(ADDEND, pair, ADDEND_FACTOR);
        }
        if (plane.add) each(OUT, [](V& sum, char* out, char*) { sum += load<V>(out); });
        each(OUT, [](V& sum, char* out, char*) { store(out, sum); });
    }

    // The complex numbers in a vector, times i.
    static HPSGPU_INLINE V turned(V z) {
        V swapped{}, signs{};
        HPSGPU_UNROLL for (int lane = 0; lane < Width; ++lane) {
            swapped[lane] = z[lane ^ 1];
            signs[lane] = lane % 2 ? 1 : -1;
        }
        return swapped * signs;
    }

    static __attribute__((noinline)) void finish_slowly(const Pass& pass, V* sums,
                                                        std::array<Index, 2> start,
                                                        std::array<int, 2> shape, Index last) {
        const Plane& plane = pass.plane;
        const Index count = last + step, whole = (shape[1] - 1) * step;
        const Index width = shape[1] * sizeof(V), rows = shape[0];
        char* all = reinterpret_cast<char*>(sums);
        for (Index r = 0; r < rows && last != whole; ++r) {  // undo the overlap
            store(all + r * width + last * sizeof(T), load<V>(all + r * width + whole * sizeof(T)));
        }
        auto each = [&](int f, auto work) __attribute__((always_inline)) {
            char* corner = pass.at[f] + start[0] * plane.row[f] + start[1] * plane.column[f];
            std::array<Index, 3> outer{rows, width, plane.row[f]},
                inner{count, sizeof(T), plane.column[f]};
            if (rows > count) std::swap(outer, inner);
            for (Index a = 0; a < outer[0]; ++a) {
                char *sum = all + a * outer[1], *other = corner + a * outer[2];
                for (Index b = 0; b < inner[0]; ++b) work(sum + b * inner[1], other + b * inner[2]);
            }
        };
        for (int f = FACTORS; f < plane.count; ++f) {
            each(f,
                 [](char* sum, char* factor) { store(sum, times(load<T>(sum), load<T>(factor))); });
        }
        const Real weight = pass.weight;
        if (plane.add) {
            each(OUT,
                 [=](char* sum, char* out) { store(out, load<T>(out) + weight * load<T>(sum)); });
        } else {
            each(OUT, [=](char* sum, char* out) { store(out, weight * load<T>(sum)); });
        }
    }

    // All rows from `i` of some columns, in the tallest tiles that the registers hold.
    template <int Vectors, bool Fetches,
              int Rows = std::clamp(SUMS / (Vectors * parts), 1, TALLEST)>
    static HPSGPU_INLINE void rows_from(const Pass& pass, Index i, Index rows, Index j,
                                        Index last) {
        for (; i + Rows <= rows; i += Rows) tile<Rows, Vectors, Fetches>(pass, i, j, last);
        if constexpr (Rows > 1) {
            constexpr int fewer = Rows > 4 ? 4 : Rows > 2 ? 2 : 1;
            if (i < rows) rows_from<Vectors, Fetches, fewer>(pass, i, rows, j, last);
        }
    }

    template <int Vectors, bool Fetches = false>
    static __attribute__((noinline)) void panel(const Pass& pass, Index rows, Index j, Index last) {
        rows_from<Vectors, Fetches>(pass, 0, rows, j, last);
    }

    static HPSGPU_INLINE void panels(const Pass& pass, Index rows, Index columns) {
        Index j = 0;
        if constexpr (parts == 1 && Width == LANES<Real>) {  // one row needs more sums under way
            for (; rows == 1 && !pass.ahead && columns - j >= 13 * step; j += 12 * step)
                panel<12>(pass, rows, j, 11 * step);
        }
        for (; columns - j > 4 * step; j += 3 * step)
            pass.ahead ? panel<3, true>(pass, rows, j, 2 * step)
                       : panel<3>(pass, rows, j, 2 * step);
        const Index last = columns - j - step;
        if (last > 2 * step) return panel<4>(pass, rows, j, last);
        if (last > step) return panel<3>(pass, rows, j, last);
        if (last > 0) return panel<2>(pass, rows, j, last);
        panel<1>(pass, rows, j, 0);
    }

    // For so few rows the time goes to fetching `second`. It is read four of its rows at once,
    // which lie far apart in a large matrix: memory delivers several streams faster than one.
    template <int Rows>
    static void stream(const Pass& pass, Index j, Index columns) {
        const Plane& plane = pass.plane;
        const Index vectors = (columns + step - 1) / step, last = columns - step;
        const Index apart = plane.inner[SECOND], entry = parts * sizeof(Stored),
                    width = columns * entry;
        const Index quarter = pass.depth / 4,
                    spread = pass.depth * width > SPREAD_FROM ? quarter : 1;
        const Index ahead =
            width > AHEAD ? AHEAD : apart * (AHEAD / width + 1) * (spread > 1 ? 1 : 4);
        V sums[Rows][STREAMED];
        for (auto& row : sums) std::fill_n(row, vectors, V{});
        auto add = [&](auto at_once, Index k) __attribute__((always_inline)) {
            constexpr int count = decltype(at_once)::value;
            Real left[Rows][count][parts];
            HPSGPU_UNROLL for (int n = 0; n < Rows * count * parts; ++n) {
                const int r = n / (count * parts), own = n / parts % count, part = n % parts;
                const Index offset = r * plane.row[FIRST] + (k + own * spread) * plane.inner[FIRST];
                left[r][own][part] = load<Real>(pass.at[FIRST] + offset + part * sizeof(Real));
            }
            const char* right = pass.at[SECOND] + k * apart + j * entry;
            auto add_vector = [&](Index v, Index first,
                                  bool fetches) __attribute__((always_inline)) {
                V own[Rows][parts] = {};
                HPSGPU_UNROLL for (int r = 0; r < Rows; ++r) own[r][0] = sums[r][v];
                HPSGPU_UNROLL for (int n = 0; n < count; ++n) {
                    const char* from = right + first * entry + n * spread * apart;
                    if (fetches) __builtin_prefetch(from + ahead);
                    const V b = widened<Real, Width, Stored>(from);
                    HPSGPU_UNROLL for (int r = 0; r < Rows; ++r) {
                        HPSGPU_UNROLL for (int s = 0; s < parts; ++s) own[r][s] +=
                            left[r][n][s] * b;
                    }
                }
                HPSGPU_UNROLL for (int r = 0; r < Rows; ++r) {
                    if constexpr (parts == 2) own[r][0] += turned(own[r][1]);
                    sums[r][v] = own[r][0];
                }
            };
            constexpr int per_line = LINE / (Width * sizeof(Stored));
            Index v = 0;
            for (; v + per_line < vectors; v += per_line) {
                HPSGPU_UNROLL for (int n = 0; n < per_line; ++n)
                    add_vector(v + n, (v + n) * step, n == 0);
            }
            add_vector(vectors - 1, last, true);
            for (; v < vectors - 1; ++v) add_vector(v, v * step, false);
        };
        for (Index k = 0; k < quarter; ++k)
            add(std::integral_constant<int, 4>{}, spread > 1 ? k : 4 * k);
        for (Index k = 4 * quarter; k < pass.depth; ++k) add(std::integral_constant<int, 1>{}, k);
        for (int r = 0; r < Rows; ++r) {
            if (!pass.is_dense || plane.count > FACTORS) {
                finish_slowly(pass, sums[r], {r, j}, {1, int(vectors)}, last);
                continue;
            }
            char* out = pass.at[OUT] + r * plane.row[OUT] + j * sizeof(T);
            auto value = [&, adds = plane.add, weight = pass.weight](Index v, Index column) {
                return weight * sums[r][v] + (adds ? load<V>(out + column * sizeof(T)) : V{});
            };
            const V tail = value(vectors - 1, last);
            for (Index v = 0; v < vectors - 1; ++v) store(out + v * sizeof(V), value(v, v * step));
            store(out + last * sizeof(T), tail);
        }
    }

    static void run(const Plane& plane, const Pointers& at, Index rows, Index columns,
                    double weight) {
        if constexpr (Width > parts) {
            if (columns < step)
                return Product<T, Stored, Width / 2>::run(plane, at, rows, columns, weight);
        }
        Pass pass{plane,        at,          plane.depth,
                  Real(weight), weight != 1, columns == 1 || plane.column[OUT] == sizeof(T)};
        for (int f = FACTORS; f < plane.count; ++f) {
            pass.is_dense &= parts == 1 && (plane.column[f] == 0 || plane.column[f] == sizeof(T));
        }
        if (plane.other_depth || plane.addends) return panels(pass, rows, columns);
        if constexpr (Width == LANES<Real>) {
            const bool is_few = rows == 1 || (rows == 2 && columns > 16 * step);
            if (is_few && columns > 4 * step && plane.depth >= 24) {
                const Index pieces = (columns + STREAMED * step - 1) / (STREAMED * step);
                for (Index n = 0, j = 0, end; n < pieces; ++n, j = end) {
                    end = columns * (n + 1) / pieces;
                    rows == 1 ? stream<1>(pass, j, end - j) : stream<2>(pass, j, end - j);
                }
                return;
            }
        }
        // Tiles run down the columns, which the processor's own prefetcher cannot follow.
        if (plane.depth * plane.inner[SECOND] > FAR) pass.ahead = rows == 1 ? 256 : 128;
        if (plane.depth < 2 * DEPTH) return panels(pass, rows, columns);
        Plane part = plane;
        Pointers from = at;
        Pass deeper{part, from, DEPTH, pass.weight, pass.is_weighted, pass.is_dense, pass.ahead};
        for (Index left = plane.depth; left > 0; left -= deeper.depth, part.add = true) {
            deeper.depth = left < 2 * DEPTH ? left : DEPTH;
            panels(deeper, rows, columns);
            for (int f : {FIRST, SECOND}) from[f] += deeper.depth * plane.inner[f];
        }
    }
};

}  // namespace

Routine product_routine(Type type, Type second) {
    return for_type(type, [&](auto value) -> Routine {
        using T = decltype(value);
        using Real = RealOf<T>;
        return type == second ? Product<T, Real, LANES<Real>>::run
                              : Product<T, float, LANES<Real>>::run;
    });
}

}  // namespace hpsgpu
