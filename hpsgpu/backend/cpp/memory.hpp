// An allocator for NumPy whose arrays start on a cache line.
//
// NumPy's own start on a multiple of 16 bytes, so that every other vector straddles two lines.
#pragma once

#include <nanobind/nanobind.h>

namespace hpsgpu {

// That allocator; or the present one, if the user has chosen another than NumPy's own.
nanobind::object aligned_memory();

// Have new arrays in this context come from `allocator`, and return the one before it.
nanobind::object use_memory(nanobind::handle allocator);

}  // namespace hpsgpu
