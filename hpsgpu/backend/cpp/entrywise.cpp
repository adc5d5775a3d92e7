// The operations that touch each number once: pointwise products, gathers and reductions.
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>

#include "vectors.hpp"

namespace hpsgpu {
namespace {

constexpr int SHORT_ROW = 4;  // vectors
// Bytes, by which a gather asks for memory ahead. Later rows mostly lie a little further on.
constexpr Index READ_AHEAD = 256, WRITE_AHEAD = 1024;

template <class T>
void pointwise(const Plane& given, const Pointers& start, Index rows, Index columns,
               double weight) {
    const Plane plane = given;  // or each store would have these read again
    const Pointers at = start;
    for (Index i = 0; i < rows; ++i) {
        for (Index j = 0; j < columns; ++j) {
            auto place = [&](int f) { return at[f] + i * plane.row[f] + j * plane.column[f]; };
            T value = RealOf<T>(weight) * load<T>(place(FIRST));
            HPSGPU_UNROLL for (int f = FACTORS; f < FUSED; ++f) {
                if (f < plane.count) value = times(value, load<T>(place(f)));
            }
            if (plane.addends) value += RealOf<T>(plane.addend_weight) * load<T>(place(ADDEND));
            store(place(OUT), value);
        }
    }
}

// Write `value_at(zero, j)` to a row, where `zero` is a number or a vector. The last vector
// overlaps the one before it, so it is computed first: `value_at` may read the row.
template <class Real, int Bytes = VECTOR_BYTES, class Value>
HPSGPU_INLINE void write_row(char* row, Index bytes, Value value_at) {
    using V = Vector<Real, Bytes / sizeof(Real)>;
    const Index last = bytes - Bytes;
    if (last < 0) {
        if constexpr (Bytes > 32) return write_row<Real, 32>(row, bytes, value_at);
        for (Index j = 0; j < bytes; j += sizeof(Real)) store<Real>(row + j, value_at(Real{}, j));
        return;
    }
    const V tail = value_at(V{}, last);
    _Pragma("GCC unroll 2") for (Index j = 0; j < last; j += Bytes)
        store(row + j, value_at(V{}, j));
    store(row + last, tail);
}

// `pointwise` where `Count` operands are contiguous, and the others constant along a row.
template <class T, int Count, bool Add>
void dense_pointwise(const Plane& plane, const Pointers& at, Index rows, Index columns,
                     double weight) {
    using Real = RealOf<T>;
    const Index bytes = columns * sizeof(T), apart = plane.row[OUT];
    const char *varying[FUSED] = {}, *constant[FUSED] = {};
    Index varying_apart[FUSED] = {}, constant_apart[FUSED] = {}, constants = 0;
    for (int f = FIRST, found = 0; f < plane.count; f = f == FIRST ? FACTORS : f + 1) {
        if (plane.column[f]) {
            varying[found] = at[f], varying_apart[found++] = plane.row[f];
        } else {
            constant[constants] = at[f], constant_apart[constants++] = plane.row[f];
        }
    }
    char *out = at[OUT], *addend = at[ADDEND];
    const Index addend_apart = plane.row[ADDEND];
    const Real addend_weight = Real(plane.addend_weight);
    for (Index i = 0; i < rows; ++i, out += apart, addend += addend_apart) {
        Real factor = Real(weight);
        for (Index f = 0; f < constants; ++f)
            factor *= load<Real>(constant[f] + i * constant_apart[f]);
        const char* from[Count + 1];
        HPSGPU_UNROLL for (int f = 0; f < Count; ++f) from[f] = varying[f] + i * varying_apart[f];
        auto value_at = [&](auto zero, Index j) __attribute__((always_inline)) {
            using V = decltype(zero);
            V value = factor - zero;
            HPSGPU_UNROLL for (int f = 0; f < Count; ++f) value *= load<V>(from[f] + j);
            return Add ? addend_weight * load<V>(addend + j) + value : value;
        };
        write_row<Real>(out, bytes, value_at);
    }
}

template <class T, int Count = 0>
Routine dense_pointwise_for(int count, bool add) {
    if constexpr (Count < FUSED - 2) {
        if (count > Count) return dense_pointwise_for<T, Count + 1>(count, add);
    }
    return add ? dense_pointwise<T, Count, true> : dense_pointwise<T, Count, false>;
}

// Write or add a row of `bytes`. Rows are short, so a call of `memcpy` would take longer.
template <class Real, bool Add>
HPSGPU_INLINE void move_row(char* to, const char* from, Index bytes) {
    write_row<Real>(to, bytes, [=](auto zero, Index j) __attribute__((always_inline)) {
        using V = decltype(zero);
        return Add ? load<V>(to + j) + load<V>(from + j) : load<V>(from + j);
    });
}

// `gather` for rows of at most `SHORT_ROW` vectors, of which the last overlaps the one before it.
// The time goes to waiting for memory, and a loop this short keeps many rows on their way at once.
template <class Real, int Depth, int Bytes = VECTOR_BYTES, int Count = 2>
void gather_short_rows(const Plane& given, const Pointers& at, Index rows, Index bytes) {
    if constexpr (Bytes > 32 && Count == 2) {
        if (bytes < Bytes) return gather_short_rows<Real, Depth, 32>(given, at, rows, bytes);
    }
    if constexpr (Bytes == VECTOR_BYTES && Count < SHORT_ROW) {
        if (bytes > Count * Bytes)
            return gather_short_rows<Real, Depth, Bytes, Count + 1>(given, at, rows, bytes);
    }
    using V = Vector<Real, Bytes / sizeof(Real)>;
    const Plane plane = given;
    const char *source = at[FIRST], *indices = at[SECOND];
    char* out = at[OUT];
    auto offset = [last = bytes - Bytes](int v) { return v < Count - 1 ? v * Bytes : last; };
    for (Index i = 0; i < rows; ++i, out += plane.row[OUT], indices += plane.row[SECOND]) {
        V sums[Count] = {};
        __builtin_prefetch(out + WRITE_AHEAD, 1);
        HPSGPU_UNROLL for (int k = 0; k < Depth; ++k) {
            const auto row = load<std::uint64_t>(indices + k * plane.inner[SECOND]);
            if (row >= std::uint64_t(plane.bound)) continue;
            const char* from = source + row * plane.inner[FIRST];
            __builtin_prefetch(from + READ_AHEAD);
            HPSGPU_UNROLL for (int v = 0; v < Count; ++v) sums[v] += load<V>(from + offset(v));
        }
        HPSGPU_UNROLL for (int v = 0; v < Count; ++v) store(out + offset(v), sums[v]);
    }
}

// Each index stands for a contiguous row of `columns` numbers.
template <class T>
void gather(const Plane& given, const Pointers& at, Index rows, Index columns, double) {
    const Plane plane = given;  // or each store would have it read again
    const char *source = at[FIRST], *indices = at[SECOND];
    char* out = at[OUT];
    auto row = [&](Index k) { return load<std::uint64_t>(indices + k * plane.inner[SECOND]); };
    const std::uint64_t bound = plane.bound;
    if (columns == 1 && plane.depth == 1) {
        auto each = [&](auto from, auto index, auto to) __attribute__((always_inline)) {
            _Pragma("GCC unroll 4") for (Index i = 0; i < rows; ++i) {
                const auto own = load<std::uint64_t>(indices + i * index);
                store(out + i * to,
                      __builtin_expect(own < bound, 1) ? load<T>(source + own * from) : T{});
            }
        };
        constexpr std::integral_constant<Index, sizeof(T)> size;
        constexpr std::integral_constant<Index, sizeof(Index)> index;
        if (plane.inner[FIRST] == size && plane.row[OUT] == size && plane.row[SECOND] == index)
            return each(size, index, size);
        return each(plane.inner[FIRST], plane.row[SECOND], plane.row[OUT]);
    }
    const Index bytes = columns * sizeof(T);
    if (32 <= bytes && bytes <= SHORT_ROW * VECTOR_BYTES) {
        if (plane.depth == 1) return gather_short_rows<RealOf<T>, 1>(plane, at, rows, bytes);
        if (plane.depth == 2) return gather_short_rows<RealOf<T>, 2>(plane, at, rows, bytes);
    }
    for (Index i = 0; i < rows; ++i, out += plane.row[OUT], indices += plane.row[SECOND]) {
        if (columns == 1) {
            T sum{};
            for (Index k = 0; k < plane.depth; ++k) {
                if (row(k) < bound) sum += load<T>(source + row(k) * plane.inner[FIRST]);
            }
            store(out, sum);
            continue;
        }
        bool is_empty = true;
        for (Index k = 0; k < plane.depth; ++k) {
            if (row(k) >= bound) continue;
            const char* from = source + row(k) * plane.inner[FIRST];
            is_empty ? move_row<RealOf<T>, false>(out, from, bytes)
                     : move_row<RealOf<T>, true>(out, from, bytes);
            is_empty = false;
        }
        if (is_empty) std::memset(out, 0, bytes);
    }
}

template <class T>
void scatter(const Plane& given, const Pointers& start, Index rows, Index columns, double) {
    const Plane plane = given;
    const Pointers at = start;
    for (Index i = 0; i < rows; ++i) {
        const auto row = load<std::uint64_t>(at[SECOND] + i * plane.row[SECOND]);
        if (row >= std::uint64_t(plane.bound)) continue;
        char* to = at[OUT] + row * plane.inner[OUT];
        const char* from = at[FIRST] + i * plane.row[FIRST];
        const Index bytes = columns * sizeof(T);
        if (columns == 1) {
            store(to, plane.add ? load<T>(to) + load<T>(from) : load<T>(from));
        } else {
            plane.add ? move_row<RealOf<T>, true>(to, from, bytes)
                      : move_row<RealOf<T>, false>(to, from, bytes);
        }
    }
}

// The numbers `first[k] * second[k]` that one result is reduced from.
template <class T>
struct Line {
    const char *first, *second;
    Index first_step, second_step, length;

    bool is_dense() const {
        return first_step == sizeof(T) && (!second || second_step == sizeof(T));
    }

    T operator[](Index k) const {
        const T value = load<T>(first + k * first_step);
        return second ? times(value, load<T>(second + k * second_step)) : value;
    }

    Vector<RealOf<T>> vector(Index k) const {
        const auto value = load<Vector<RealOf<T>>>(first + k * sizeof(T));
        return second ? value * load<Vector<RealOf<T>>>(second + k * sizeof(T)) : value;
    }
};

template <class T>
T total(const Line<T>& line) {
    T sum{};
    Index k = 0;
    if constexpr (Scalar<T>::parts == 1) {
        if (line.is_dense()) {
            Vector<T> sums[4] = {};
            for (; k + 4 * LANES<T> <= line.length; k += 4 * LANES<T>) {
                HPSGPU_UNROLL for (int n = 0; n < 4; ++n) sums[n] += line.vector(k + n * LANES<T>);
            }
            for (; k + LANES<T> <= line.length; k += LANES<T>) sums[0] += line.vector(k);
            const Vector<T> all = (sums[0] + sums[1]) + (sums[2] + sums[3]);
            for (int lane = 0; lane < LANES<T>; ++lane) sum += all[lane];
        }
    }
    for (; k < line.length; ++k) sum += line[k];
    return sum;
}

// Without their signs, the bits of numbers are in the order of their sizes, with NaN above all.
template <class Real>
Real largest(const Line<Real>& line) {
    using Bits = std::conditional_t<sizeof(Real) == 8, std::int64_t, std::int32_t>;
    using Many = Vector<Bits>;
    constexpr Bits unsigned_part = std::numeric_limits<Bits>::max();
    Bits most = 0;
    Index k = 0;
    if (line.is_dense()) {
        Many sizes[2] = {};
        for (; k + 2 * LANES<Real> <= line.length; k += 2 * LANES<Real>) {
            HPSGPU_UNROLL for (int n = 0; n < 2; ++n) {
                const Many size = Many(line.vector(k + n * LANES<Real>)) & unsigned_part;
                sizes[n] = size > sizes[n] ? size : sizes[n];
            }
        }
        for (int lane = 0; lane < LANES<Real>; ++lane) {
            most = std::max<Bits>({most, sizes[0][lane], sizes[1][lane]});
        }
    }
    for (; k < line.length; ++k) {
        const Real value = line[k];
        most =
            std::max<Bits>(most, load<Bits>(reinterpret_cast<const char*>(&value)) & unsigned_part);
    }
    return load<Real>(reinterpret_cast<const char*>(&most));
}

template <class Real>
Real largest(const Line<std::complex<Real>>& line) {
    Real square = 0, sum = 0;
    for (Index k = 0; k < line.length; ++k) {
        const auto z = line[k];
        const Real own = z.real() * z.real() + z.imag() * z.imag();
        square = std::max(square, own), sum += own;
    }
    if (std::isnormal(square) && std::isfinite(sum)) return std::sqrt(square);
    Real most = 0;  // the squares have left the range of numbers
    for (Index k = 0; k < line.length && !std::isnan(most); ++k) {
        const Real size = std::abs(line[k]);
        most = size <= most ? most : size;
    }
    return most;
}

template <class T, Kind Which>
void reduce(const Plane& plane, const Pointers& at, Index rows, Index columns, double) {
    for (Index i = 0; i < rows; ++i) {
        for (Index j = 0; j < columns; ++j) {
            auto place = [&](int f) { return at[f] + i * plane.row[f] + j * plane.column[f]; };
            const char* second = plane.count > SECOND ? place(SECOND) : nullptr;
            const Line<T> line{place(FIRST), second, plane.inner[FIRST], plane.inner[SECOND],
                               plane.depth};
            if constexpr (Which == Kind::Total) {
                store(place(OUT), total(line));
            } else {
                store(place(OUT), largest(line));
            }
        }
    }
}

template <class Real>
void reciprocal(const Plane& plane, const Pointers& at, Index rows, Index columns, double least) {
    for (Index i = 0; i < rows; ++i) {
        for (Index j = 0; j < columns; ++j) {
            const Real x = load<Real>(at[FIRST] + i * plane.row[FIRST] + j * plane.column[FIRST]);
            store<Real>(at[OUT] + i * plane.row[OUT] + j * plane.column[OUT],
                        std::abs(x) < least ? 0 : 1 / x);
        }
    }
}

}  // namespace

Routine reciprocal_routine(Type type) {
    return type == Type::Float32 ? reciprocal<float> : reciprocal<double>;
}

Routine pointwise_routine(Type type, const Plane& plane) {
    const Index size = size_of(type);
    int varying = 0;
    bool is_dense = plane.column[OUT] == size && (!plane.addends || plane.column[ADDEND] == size);
    for (int f = FIRST; f < plane.count; ++f) {
        varying += plane.column[f] != 0;
        is_dense &= plane.column[f] == 0 || plane.column[f] == size;
    }
    // A real weight alone acts on the two parts of a complex number alike.
    is_dense &= !is_complex(type) || (plane.count <= FACTORS && varying);
    return for_type(type, [&](auto value) -> Routine {
        using T = decltype(value);
        return is_dense ? dense_pointwise_for<T>(varying, plane.addends) : pointwise<T>;
    });
}

Routine indexed_routine(Kind kind, Type type) {
    return for_type(type, [kind](auto value) -> Routine {
        return kind == Kind::Gather ? gather<decltype(value)> : scatter<decltype(value)>;
    });
}

Routine reduction_routine(Kind kind, Type type) {
    return for_type(type, [kind](auto value) -> Routine {
        using T = decltype(value);
        return kind == Kind::Total ? reduce<T, Kind::Total> : reduce<T, Kind::Largest>;
    });
}

}  // namespace hpsgpu
