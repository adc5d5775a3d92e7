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

// A matrix whose rows are padded with zeros to whole vectors.
template <class T>
class Square {
  public:
    explicit Square(Index n) : n_(n), width_((n + per_vector - 1) / per_vector * per_vector) {
        std::memset(entries_, 0, n_ * width_ * sizeof(T));
    }

    T* operator[](Index row) { return reinterpret_cast<T*>(entries_) + row * width_; }

    // In place. The pivot of each column is its largest entry.
    void invert() {
        Square& a = *this;
        Index pivots[LARGEST_MATRIX];
        for (Index k = 0; k < n_; ++k) {
            Index& best = pivots[k] = k;
            for (Index r = k + 1; r < n_; ++r) best = size(a[r][k]) > size(a[best][k]) ? r : best;
            if (best != k) std::swap_ranges(a[k], a[k] + width_, a[best]);
            T column[LARGEST_MATRIX];
            for (Index r = 0; r < n_; ++r) column[r] = std::exchange(a[r][k], T(r == k));
            const T reciprocal = T(1) / column[k];
            for (Index c = 0; c < n_; ++c) a[k][c] = times(a[k][c], reciprocal);
            for (Index r = 0; r < n_; ++r) {
                if (r != k) subtract(a[r], column[r], a[k]);
            }
        }
        for (Index k = n_; k-- > 0;) {
            for (Index r = 0; r < n_ && pivots[k] != k; ++r) std::swap(a[r][k], a[r][pivots[k]]);
        }
    }

  private:
    static constexpr Index per_vector = VECTOR_BYTES / sizeof(T);

    void subtract(T* row, T factor, const T* pivots) const {
        if constexpr (Scalar<T>::parts == 1) {
            auto* to = reinterpret_cast<char*>(row);
            auto* from = reinterpret_cast<const char*>(pivots);
            for (Index j = 0, bytes = width_ * sizeof(T); j < bytes; j += VECTOR_BYTES) {
                store(to + j, load<Vector<T>>(to + j) - factor * load<Vector<T>>(from + j));
            }
        } else {
            for (Index c = 0; c < n_; ++c) row[c] -= times(factor, pivots[c]);
        }
    }

    const Index n_, width_;
    alignas(64) char entries_[LARGEST_MATRIX * LARGEST_MATRIX * sizeof(T)];
};

template <class T>
void invert(const Plane& plane, const Pointers& at, Index rows, Index columns, double) {
    const Index n = plane.depth;
    for (Index i = 0; i < rows; ++i) {
        for (Index j = 0; j < columns; ++j) {
            auto row = [&](int f, Index r) {
                return at[f] + i * plane.row[f] + j * plane.column[f] + r * plane.inner[f];
            };
            Square<T> matrix(n);
            for (Index r = 0; r < n; ++r)
                std::memcpy(static_cast<void*>(matrix[r]), row(FIRST, r), n * sizeof(T));
            matrix.invert();
            for (Index r = 0; r < n; ++r) std::memcpy(row(OUT, r), matrix[r], n * sizeof(T));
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
    double a[LARGEST_MATRIX][LARGEST_MATRIX + 1], unit[LARGEST_MATRIX];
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
    return for_type(type, [](auto value) -> Routine { return invert<decltype(value)>; });
}

}  // namespace hpsgpu
