// Short vectors, in the extension that GCC and Clang share. The build sets their width.
#pragma once

#include <complex>
#include <cstring>
#include <type_traits>

#include "operation.hpp"

#ifdef __AVX__
#include <immintrin.h>
#endif

#define HPSGPU_INLINE inline __attribute__((always_inline))
#define HPSGPU_UNROLL _Pragma("GCC unroll 20")

namespace hpsgpu {

#if defined(__AVX512F__)
constexpr int VECTOR_BYTES = 64;
#elif defined(__AVX__)
constexpr int VECTOR_BYTES = 32;
#else
constexpr int VECTOR_BYTES = 16;
#endif

template <class Real>
constexpr int LANES = VECTOR_BYTES / sizeof(Real);

template <class Real, int Width>
struct VectorOf {
    typedef Real type __attribute__((vector_size(Width * sizeof(Real))));
};

template <class Real>
struct VectorOf<Real, 1> {
    using type = Real;
};

template <class Real, int Width = LANES<Real>>
using Vector = typename VectorOf<Real, Width>::type;

template <class T>
HPSGPU_INLINE T load(const char* from) {
    T value;
    std::memcpy(static_cast<void*>(&value), from, sizeof value);
    return value;
}

// Hides a pointer's origin. GCC would work out all addresses in a tile ahead, and run out of
// registers.
template <class T>
HPSGPU_INLINE T opaque(T value) {
    asm volatile("" : "+r"(value));
    return value;
}

template <class T>
HPSGPU_INLINE void store(char* to, T value) {
    std::memcpy(to, &value, sizeof value);
}

// A vector of `Real`, from memory that may be in single precision.
template <class Real, int Width, class Stored>
HPSGPU_INLINE Vector<Real, Width> widened(const char* from) {
    if constexpr (std::is_same_v<Real, Stored> || Width == 1) {
        return load<Vector<Stored, Width>>(from);
#ifdef __AVX__
    } else if constexpr (Width == 4) {  // GCC would convert each half by itself
        return _mm256_cvtps_pd(load<__m128>(from));
#endif
#ifdef __AVX512F__
    } else if constexpr (Width == 8) {
        return _mm512_maskz_cvtps_pd(0xFF, load<__m256>(from));
#endif
    } else {
        return __builtin_convertvector(load<Vector<Stored, Width>>(from), Vector<Real, Width>);
    }
}

template <class T>
struct Scalar {
    using Real = T;
    static constexpr int parts = 1;
};

template <class T>
struct Scalar<std::complex<T>> {
    using Real = T;
    static constexpr int parts = 2;
};

template <class T>
using RealOf = typename Scalar<T>::Real;

// The product, without the standard library's slow care for infinities.
template <class T>
HPSGPU_INLINE T times(T a, T b) {
    if constexpr (Scalar<T>::parts == 1) {
        return a * b;
    } else {
        return {a.real() * b.real() - a.imag() * b.imag(),
                a.real() * b.imag() + a.imag() * b.real()};
    }
}

template <class T>
constexpr Type type_for() {
    if (Scalar<T>::parts == 2) return sizeof(T) == 8 ? Type::Complex64 : Type::Complex128;
    return sizeof(T) == 4 ? Type::Float32 : Type::Float64;
}

// Call `choose` with a value of the C++ type that `type` stands for.
template <class Choose>
Routine for_type(Type type, Choose choose) {
    switch (type) {
        case Type::Float32:
            return choose(float{});
        case Type::Complex64:
            return choose(std::complex<float>{});
        case Type::Complex128:
            return choose(std::complex<double>{});
        default:
            return choose(double{});
    }
}

}  // namespace hpsgpu
