// NumPy's arrays, as the reader sees them. NumPy's C interface is imported for one source file, so
// only reader.cpp may include this.
#pragma once

#include <nanobind/nanobind.h>

#define NPY_NO_DEPRECATED_API NPY_2_0_API_VERSION
#include <numpy/arrayobject.h>

#include <optional>

#include "operation.hpp"

namespace hpsgpu {

namespace nb = nanobind;

inline void require(bool holds, const char* message) {
    if (!holds) throw nb::value_error(message);
}

inline std::optional<Type> type_of(PyArrayObject* array) {
    const Index size = PyArray_ITEMSIZE(array);
    if (!PyArray_ISNOTSWAPPED(array)) return {};
    if (PyArray_ISFLOAT(array) && (size == 4 || size == 8))
        return size == 4 ? Type::Float32 : Type::Float64;
    if (PyArray_ISCOMPLEX(array) && size <= 16)
        return size == 8 ? Type::Complex64 : Type::Complex128;
    if (PyArray_ISSIGNED(array) && size == 8) return Type::Int64;
    return {};
}

// An array. Its axes are counted from the end, as broadcasting does, and missing ones have
// length 1.
class View {
  public:
    explicit View(nb::handle given) : array_(reinterpret_cast<PyArrayObject*>(given.ptr())) {
        if (!PyArray_Check(given.ptr()) || !type_of(array_)) {
            throw nb::type_error("A kernel takes NumPy arrays of float, complex or int64.");
        }
    }

    int rank() const { return PyArray_NDIM(array_); }
    Type type() const { return *type_of(array_); }
    char* data() const { return PyArray_BYTES(array_); }
    bool has(int flags) const { return PyArray_CHKFLAGS(array_, flags); }
    Index extent(int axis) const {
        return rank() + axis < 0 ? 1 : PyArray_DIM(array_, rank() + axis);
    }
    Index stride(int axis) const {
        return extent(axis) == 1 ? 0 : PyArray_STRIDE(array_, rank() + axis);
    }

    // Its stride along an axis that must broadcast to this `length`.
    Index stride(int axis, Index length) const {
        require(extent(axis) == 1 || extent(axis) == length, "A kernel's shapes do not broadcast.");
        return stride(axis);
    }

    // With no strides yet.
    Operand operand() const {
        Operand found{data(), type(), {}, 0, data(), data() + size_of(type())};
        for (int axis = -rank(); axis < 0; ++axis) {
            (stride(axis) < 0 ? found.low : found.high) += stride(axis) * (extent(axis) - 1);
        }
        return found;
    }

    // Broadcast to the shape of `operation`, but for the axis `skipped` and a `tail` of more axes.
    Operand over(const Operation& operation, int skipped = 0, int tail = 0) const {
        require(rank() <= operation.rank + tail, "A kernel's argument has too many axes.");
        Operand found = operand();
        for (int a = 0, axis = -operation.rank; axis < 0; ++a, ++axis) {
            if (axis != skipped) found.stride[a] = stride(axis - tail, operation.shape[a]);
        }
        return found;
    }

  private:
    PyArrayObject* array_;
};

}  // namespace hpsgpu
