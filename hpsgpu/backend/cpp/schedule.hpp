// From phases of chains to tasks for threads.
#pragma once

#include <memory>

#include "nest.hpp"

namespace hpsgpu {

// Add `chain` to the end of `phases`: as part of the last chain, if its items allow that.
void append(std::vector<Phase>& phases, Chain chain);

class Schedule {
  public:
    Schedule(const std::vector<Phase>& phases, int threads);

    void run() const;

    int threads() const { return threads_; }
    double nanoseconds() const { return nanoseconds_; }  // a rough estimate

  private:
    // A chain, which takes its items block by block, so that a block stays in the cache throughout.
    struct Blocked {
        std::vector<Nest> nests;
        std::vector<Chain::Loop> loops;
        std::array<Index, 2> items, counts;  // along each axis: all items, and the blocks
        Index workspace = 0;                 // bytes

        Index blocks() const { return counts[0] * counts[1]; }
        void run(Index first, Index end) const;
    };
    struct Task {
        const Blocked* chain;
        Index first, end;  // of its blocks
    };
    // Tasks that may run at once.
    struct Round {
        std::vector<Task> tasks;
        double nanoseconds = 0;
    };

    const Blocked* blocked(Chain chain, std::array<Index, 2> counts);
    void add_whole(const Chain& chain, std::array<Index, 2> counts, double cost, Round& round);
    void add_split(const Operation& operation, Round& round);

    std::vector<std::unique_ptr<Blocked>> chains_;
    std::vector<Round> rounds_;
    int threads_;
    double nanoseconds_ = 0;
};

}  // namespace hpsgpu
