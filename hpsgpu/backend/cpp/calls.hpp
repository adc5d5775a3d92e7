// What lies between the kernels of a program: users' functions, and the copying of their results.
#pragma once

#include <nanobind/nanobind.h>

#include "schedule.hpp"

namespace hpsgpu {

// The threads that kernels may use, if this one starts them.
inline thread_local int thread_limit = 1;

// Other Python threads may go on meanwhile, unless it is short.
void run(const Schedule& schedule);

// `Backend.scale_if_alike`.
bool scale(nanobind::handle values, nanobind::handle weight, nanobind::handle out);

// The call of a `Direct`, in `program.py`.
void call_directly(nanobind::handle record);

}  // namespace hpsgpu
