// From the records of `kernels.py` to operations. All that would be unsafe to run is refused here.
#pragma once

#include <nanobind/nanobind.h>

#include <optional>

#include "operation.hpp"

namespace hpsgpu {

void import_numpy();

std::vector<Phase> read_steps(nanobind::handle steps);

// `out = weight * values`, if both are contiguous NumPy arrays of one shape and type.
std::optional<Operation> read_scaling(nanobind::handle values, double weight, nanobind::handle out);

}  // namespace hpsgpu
