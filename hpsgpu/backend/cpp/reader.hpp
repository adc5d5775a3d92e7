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

}  // namespace hpsgpu
