// From the records of `kernels.py` to operations. All that would be unsafe to run is refused here.
#pragma once

#include <nanobind/nanobind.h>

#include <optional>

#include "operation.hpp"

namespace hpsgpu {

void import_numpy();

std::vector<Phase> read_steps(nanobind::handle steps);

// A number, or a `variable`.
double read_weight(nanobind::handle weight);

// `to = weight * from`, for so many contiguous numbers.
struct Scaling {
    char *from, *to;
    Type type;
    Index size;
};

// That of two NumPy arrays, if they are contiguous, and of one shape and type.
std::optional<Scaling> read_scaling(nanobind::handle values, nanobind::handle out);

// The rows that some last axes of an array make, and a new array with a real number for each.
struct Rows {
    char *from, *to;
    Type type;
    Index count, length;
    nanobind::object result;
};

// Those of a NumPy array, if it is contiguous and not empty.
std::optional<Rows> read_rows(nanobind::handle values, int axes);

}  // namespace hpsgpu
