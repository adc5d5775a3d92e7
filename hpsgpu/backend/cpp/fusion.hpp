// Terms of one sum as one operation, so that the sum stays in the registers between them.
#pragma once

#include "operation.hpp"

namespace hpsgpu {

// Make the `term` that follows part of `sum`. False if no routine could run the two as one.
bool fuse(Operation& sum, const Operation& term);

}  // namespace hpsgpu
