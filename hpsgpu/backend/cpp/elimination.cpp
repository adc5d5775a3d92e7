// Gauss-Jordan elimination on small matrices, for which a call of LAPACK costs more than its sums.
#include <algorithm>
#include <cmath>
#include <utility>

#include "vectors.hpp"

namespace hpsgpu {
namespace {

template <class T>
RealOf<T> size(T value) {
    return std::abs(std::real(value)) + std::abs(std::imag(value));
}

constexpr Index PANEL = 12;  // columns that are eliminated between two products

// Some columns of a matrix. Each is contiguous, and padded with zeros to whole vectors.
template <class T>
class Panel {
  public:
    Panel(const char* matrix, Index apart, Index n, Index width)
        : n_(n), width_(width), height_((n + per_vector - 1) / per_vector * per_vector) {
        for (Index c = 0; c < width_; ++c) {
            T* column = (*this)[c];
            for (Index r = 0; r < n_; ++r) column[r] = load<T>(matrix + r * apart + c * sizeof(T));
            std::fill(column + n_, column + height_, T{});
        }
    }

    T* operator[](Index c) { return reinterpret_cast<T*>(entries_) + c * height_; }
    Index apart() const { return height_ * sizeof(T); }

    // Eliminate column `c` with its largest entry from row `k` on, and return the row of that.
    Index eliminate(Index c, Index k) {
        Panel& a = *this;
        T* own = a[c];
        Index best = k;
        RealOf<T> most = size(own[k]);
        for (Index r = k + 1; r < n_; ++r) {
            if (size(own[r]) > most) best = r, most = size(own[r]);
        }
        for (Index j = 0; j < width_ && best != k; ++j) std::swap(a[j][k], a[j][best]);
        const T reciprocal = T(1) / own[k];
        for (Index j = 0; j < width_; ++j) {
            if (j != c) replace<true>(a[j], times(a[j][k], reciprocal), own, k);
        }
        replace<false>(own, reciprocal, own, k);
        return best;
    }

    void write(char* matrix, Index apart) {
        for (Index r = 0; r < n_; ++r) {
            for (Index c = 0; c < width_; ++c)
                store(matrix + r * apart + c * sizeof(T), (*this)[c][r]);
        }
    }

  private:
    static constexpr Index per_vector = VECTOR_BYTES / sizeof(T);

    // `column (+)= -factor * pivots`, but `factor` itself in row `k`.
    template <bool Add>
    void replace(T* column, T factor, const T* pivots, Index k) const {
        if constexpr (Scalar<T>::parts == 1) {
            auto* to = reinterpret_cast<char*>(column);
            auto* from = reinterpret_cast<const char*>(pivots);
            for (Index j = 0, bytes = apart(); j < bytes; j += VECTOR_BYTES) {
                const Vector<T> before = Add ? load<Vector<T>>(to + j) : Vector<T>{};
                store(to + j, before - factor * load<Vector<T>>(from + j));
            }
        } else {
            for (Index r = 0; r < n_; ++r)
                column[r] = (Add ? column[r] : T{}) - times(factor, pivots[r]);
        }
        column[k] = factor;
    }

    const Index n_, width_, height_;
    alignas(64) char entries_[PANEL * LARGEST_MATRIX * sizeof(T)];
};

// In place, with rows `apart`. What the elimination of a panel does to the other columns is one
// product of the panel with the rows of its pivots.
template <class T>
void invert(char* matrix, Index apart, Index n, Routine product) {
    auto row = [=](Index r) { return reinterpret_cast<T*>(matrix + r * apart); };
    const Index bytes = n * sizeof(T);
    Index pivots[LARGEST_MATRIX];
    alignas(64) char taken[PANEL * LARGEST_MATRIX * sizeof(T)];
    for (Index first = 0; first < n; first += PANEL) {
        const Index width = std::min(PANEL, n - first);
        Panel<T> panel(matrix + first * sizeof(T), apart, n, width);
        for (Index k = first; k < first + width; ++k) {
            pivots[k] = panel.eliminate(k - first, k);
            if (pivots[k] != k) std::swap_ranges(row(k), row(k) + n, row(pivots[k]));
            std::memcpy(taken + (k - first) * bytes, row(k), bytes);
            std::fill_n(row(k), n, T{});
        }
        Plane plane;
        plane.depth = width, plane.count = FACTORS, plane.add = true;
        plane.row[OUT] = apart, plane.row[FIRST] = sizeof(T);
        plane.column[OUT] = plane.column[SECOND] = sizeof(T);
        plane.inner[FIRST] = panel.apart(), plane.inner[SECOND] = bytes;
        for (auto [from, to] : {std::pair{Index{0}, first}, {first + width, n}}) {
            const Pointers at{matrix + from * sizeof(T), reinterpret_cast<char*>(panel[0]),
                              taken + from * sizeof(T)};
            if (from < to) product(plane, at, n, to - from, 1);
        }
        panel.write(matrix + first * sizeof(T), apart);
    }
    for (Index k = n; k-- > 0;) {
        for (Index r = 0; r < n && pivots[k] != k; ++r) std::swap(row(r)[k], row(r)[pivots[k]]);
    }
}

template <class T>
void invert_each(const Plane& plane, const Pointers& at, Index rows, Index columns, double) {
    const Index n = plane.depth;
    const Routine product = product_routine(type_for<T>(), type_for<T>());
    for (Index i = 0; i < rows; ++i) {
        for (Index j = 0; j < columns; ++j) {
            auto row = [&](int f, Index r) {
                return at[f] + i * plane.row[f] + j * plane.column[f] + r * plane.inner[f];
            };
            for (Index r = 0; r < n; ++r) std::memmove(row(OUT, r), row(FIRST, r), n * sizeof(T));
            invert<T>(row(OUT, 0), plane.inner[OUT], n, product);
        }
    }
}

// The matrix is positive definite, so it needs no pivots.
template <class Real>
void least_squares(const Plane& plane, const Pointers& at, Index, Index, double ridge) {
    const Index n = plane.depth;
    auto gram = [&](Index r, Index c) {
        return load<Real>(at[FIRST] + r * plane.inner[FIRST] + c * sizeof(Real));
    };
    double a[LARGEST_FIT][LARGEST_FIT + 1], unit[LARGEST_FIT];
    for (Index r = 0; r < n; ++r) unit[r] = 1 / std::sqrt(gram(r, r) + 1e-290);
    for (Index r = 0; r < n; ++r) {
        for (Index c = 0; c < n; ++c) a[r][c] = gram(r, c) * unit[r] * unit[c] + ridge * (r == c);
        a[r][n] = load<Real>(at[SECOND] + r * plane.inner[SECOND]) * unit[r];
    }
    for (Index k = 0; k < n; ++k) {
        for (Index r = 0; r < n; ++r) {
            const double factor = a[r][k] / a[k][k];
            for (Index c = n; c > k && r != k; --c) a[r][c] -= factor * a[k][c];
        }
    }
    for (Index r = 0; r < n; ++r)
        store<Real>(at[OUT] + r * plane.inner[OUT], unit[r] * a[r][n] / a[r][r]);
}

}  // namespace

Routine elimination_routine(Kind kind, Type type) {
    if (kind == Kind::LeastSquares)
        return type == Type::Float32 ? least_squares<float> : least_squares<double>;
    return for_type(type, [](auto value) -> Routine { return invert_each<decltype(value)>; });
}

}  // namespace hpsgpu
