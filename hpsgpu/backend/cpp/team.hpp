// Threads that share jobs of a few microseconds.
#pragma once

#include "operation.hpp"

namespace hpsgpu {

struct Job {
    void (*work)(const void* context, Index task) noexcept;
    const void* context;
    Index tasks;
    double nanoseconds;  // that one thread would take, roughly
};

// Do all tasks of `job`, on at most so many threads, of which the caller is one.
void share(const Job& job, int threads);

}  // namespace hpsgpu
