#include "schedule.hpp"

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstdlib>

#include "team.hpp"

namespace hpsgpu {
namespace {

constexpr Index BLOCK_BYTES = 12 << 10;  // of one operand: a few such fit the first cache
constexpr Index REUSES = 48;             // of a larger matrix that items share, in one block
constexpr double WORTH_SHARING = 3000;   // nanoseconds, several times those of a hand-over
constexpr Index TASKS_PER_THREAD = 8;    // so that unequal cores even out

Index ceiling(Index count, Index size) { return (count + size - 1) / size; }

// Those of an operand that one item touches.
Index bytes_per_item(const Operation& operation, int f) {
    const Operand& operand = operation.operands[f];
    const bool is_looked_up =
        f == (operation.kind == Kind::Gather ? FIRST : OUT) && operation.bound;
    const Index depth = f < FUSED ? operation.inner : operation.other_inner;
    Index bytes = operation.has(f) ? size_of(operand.type) * (operand.inner ? depth : 1) : 0;
    for (int axis = 2; axis < operation.rank; ++axis) {
        if (operand.stride[axis] || is_looked_up) bytes *= operation.shape[axis];
    }
    return bytes;
}

double cost(const Operation& operation) {
    if (operation.kind == Kind::Invert)
        return operation.size() * std::pow(operation.inner + 12, 3) / 14;
    double bytes = 0;
    for (int f = 0; f < OPERANDS; ++f) {
        if (!operation.has(f)) continue;
        const auto& stride = operation.operands[f].stride;
        bytes += double(bytes_per_item(operation, f)) * (stride[0] ? operation.shape[0] : 1) *
                 (stride[1] ? operation.shape[1] : 1);
    }
    const double sums = double(operation.size()) * (operation.inner + operation.other_inner);
    const double rate = operation.kind == Kind::Product ? 14 : 4;  // sums in a nanosecond
    return std::max(bytes / 40, sums * (is_complex(operation.operands[FIRST].type) ? 4 : 1) / rate);
}

// How often it runs on some items, or with no `items` on all.
Index times(const Chain::Loop& loop, Index first, Index items) {
    if (loop.is_due && items)
        return *std::max_element(loop.is_due + first, loop.is_due + first + items) > 0;
    const bool is_all = !items || loop.times.size() == 1;
    const auto own = loop.times.begin() + (is_all ? 0 : first);
    return *std::max_element(own, is_all ? loop.times.end() : own + items);
}

// Call `visit` with the number of each operation, in the order that they run on some items.
template <class Visit>
void in_order(const std::vector<Chain::Loop>& loops, std::size_t count, Visit visit,
              Index first = 0, Index items = 0) {
    std::size_t next = 0;
    for (const Chain::Loop& loop : loops) {
        for (; next < loop.begin; ++next) visit(next);
        for (Index left = times(loop, first, items); left > 0; --left) {
            for (std::size_t n = loop.begin; n < loop.end; ++n) visit(n);
        }
        next = loop.end;
    }
    for (; next < count; ++next) visit(next);
}

double cost(const Chain& chain) {
    double total = 0;
    in_order(chain.loops, chain.operations.size(),
             [&](auto n) { total += cost(chain.operations[n]); });
    return total;
}

// How many blocks to make along each axis of the items.
std::array<Index, 2> block_counts(const Chain& chain, int threads) {
    const auto& items = chain.operations[0].shape;
    std::array<Index, 2> least{1, 1};
    Index bytes = 1;
    bool keeps_leaf = false;  // whether a matrix is shared along the first axis alone
    for (const Operation& operation : chain.operations) {
        const Index rows = operation.kind == Kind::Invert ? operation.inner : 1;
        bytes = std::max(bytes, rows * bytes_per_item(operation, OUT));
        if (operation.kind != Kind::Product) {
            bytes = std::max(bytes, bytes_per_item(operation, FIRST));
            continue;
        }
        const auto& stride = operation.operands[SECOND].stride;
        keeps_leaf |= stride[1] && !stride[0];
        if (bytes_per_item(operation, SECOND) > BLOCK_BYTES) {
            const int shared = !stride[1] && items[1] >= (stride[0] ? 1 : items[0]);
            const Index entries =
                bytes_per_item(operation, SECOND) / size_of(operation.operands[SECOND].type);
            const Index rows = std::max<Index>(1, operation.size(2) * operation.inner / entries);
            if (!stride[shared]) least[shared] = std::max(least[shared], ceiling(REUSES, rows));
        }
    }
    std::array<Index, 2> counts;
    Index room = std::max<Index>(1, BLOCK_BYTES / bytes);
    for (int axis : {int(!keeps_leaf), int(keeps_leaf)}) {
        const Index size = std::min(items[axis], std::max(room, least[axis]));
        counts[axis] = ceiling(items[axis], size), room = std::max<Index>(1, room / size);
    }
    for (int axis : {1, 0}) {  // an equal share for each thread, where that costs no reuse
        while (counts[0] * counts[1] % threads &&
               counts[0] * counts[1] < TASKS_PER_THREAD * threads &&
               items[axis] >= (counts[axis] + 1) * ceiling(least[axis], 4)) {
            ++counts[axis];
        }
    }
    return counts;
}

// Whether each item of `later` touches only what the same item of `earlier` does, where they meet.
bool is_itemwise(const Operation& earlier, const Operation& later) {
    auto agree = [&](const Operand& a, const Operand& b) {
        if (a.high <= b.low || b.high <= a.low) return true;
        for (int axis : {0, 1}) {
            const bool is_same = a.stride[axis] && a.stride[axis] == b.stride[axis];
            if (later.shape[axis] > 1 && !is_same) return false;
        }
        return true;
    };
    for (int f = 0; f < OPERANDS; ++f) {
        if (!agree(earlier.operands[OUT], later.operands[f])) return false;
        if (!agree(earlier.operands[f], later.operands[OUT])) return false;
    }
    return true;
}

bool can_follow(const Chain& earlier, const Chain& later) {
    const auto &first = earlier.operations[0].shape, &second = later.operations[0].shape;
    if (first[0] != second[0] || first[1] != second[1]) return false;
    for (const Operation& a : earlier.operations) {
        for (const Operation& b : later.operations) {
            if (!is_itemwise(a, b)) return false;
        }
    }
    return true;
}

// This thread's memory for scratch arrays.
char* workspace(Index bytes) {
    struct alignas(64) Line {
        char bytes[64];
    };
    thread_local std::vector<Line> lines;
    if (Index(lines.size()) * 64 < bytes) lines.resize(ceiling(bytes, 64));
    return reinterpret_cast<char*>(lines.data());
}

}  // namespace

void append(std::vector<Phase>& phases, Chain chain) {
    if (chain.operations.empty()) return;
    if (phases.empty() || phases.back().size() != 1 || !can_follow(phases.back()[0], chain)) {
        phases.emplace_back().push_back(std::move(chain));
        return;
    }
    Chain& last = phases.back()[0];
    for (Chain::Loop& loop : chain.loops) {
        loop.begin += last.operations.size(), loop.end += last.operations.size();
        last.loops.push_back(loop);
    }
    for (Operation& operation : chain.operations) {
        for (Operand& operand : operation.operands) {
            if (operand.scratch >= 0) operand.scratch += last.scratch.size();
        }
        last.operations.push_back(operation);
    }
    last.scratch.insert(last.scratch.end(), chain.scratch.begin(), chain.scratch.end());
}

Schedule::Schedule(const std::vector<Phase>& phases, int threads) : threads_(threads) {
    for (const Phase& phase : phases) {
        std::vector<double> costs;
        double total = 0;
        for (const Chain& chain : phase) total += costs.emplace_back(cost(chain));
        const int sharing = total > WORTH_SHARING ? threads : 1;
        std::vector<Round> rounds(1);
        for (std::size_t n = 0; n < phase.size(); ++n) {
            const Chain& chain = phase[n];
            const bool is_heavy = costs[n] * sharing > 1.2 * total;
            const auto counts = block_counts(chain, is_heavy ? sharing : 1);
            if (!is_heavy || counts[0] * counts[1] >= sharing) {
                add_whole(chain, counts, costs[n], rounds[0]);
                continue;
            }
            std::size_t round = 0;  // too few items: the threads share each operation instead
            in_order(chain.loops, chain.operations.size(), [&](auto number) {
                rounds.resize(std::max(rounds.size(), ++round));
                add_split(chain.operations[number], rounds[round - 1]);
            });
        }
        rounds_.insert(rounds_.end(), rounds.begin(), rounds.end());
        nanoseconds_ += total;
    }
}

// Scratch arrays move to the thread's workspace, where they hold one block.
const Schedule::Blocked* Schedule::blocked(Chain chain, std::array<Index, 2> counts) {
    const auto shape = chain.operations[0].shape;
    Blocked& found =
        *chains_.emplace_back(new Blocked{{}, chain.loops, {shape[0], shape[1]}, counts});
    const Index across = ceiling(shape[1], counts[1]), size = ceiling(shape[0], counts[0]) * across;
    std::vector<Index> starts;
    for (const Chain::Scratch& scratch : chain.scratch) {
        starts.push_back(found.workspace);
        found.workspace += 64 * ceiling(size * scratch.bytes, 64);
    }
    found.nests.reserve(chain.operations.size());
    for (Operation& operation : chain.operations) {
        for (Operand& operand : operation.operands) {
            if (operand.scratch < 0) continue;
            const auto [data, bytes] = chain.scratch[operand.scratch];
            operand.data = reinterpret_cast<char*>(starts[operand.scratch] + (operand.data - data));
            operand.stride[0] = across * bytes, operand.stride[1] = bytes;
        }
        operation.shape[0] = size / across, operation.shape[1] = across;
        found.nests.emplace_back(operation);
    }
    return &found;
}

void Schedule::add_whole(const Chain& chain, std::array<Index, 2> counts, double cost,
                         Round& round) {
    const Blocked* own = blocked(chain, counts);
    const Index worth =
        threads_ * std::clamp<Index>(cost / (WORTH_SHARING * threads_), 1, TASKS_PER_THREAD);
    const Index blocks = own->blocks(), tasks = std::min(blocks, threads_ > 1 ? worth : 1);
    for (Index n = 0; n < tasks; ++n)
        round.tasks.push_back({own, blocks * n / tasks, blocks * (n + 1) / tasks});
    round.nanoseconds += cost;
}

void Schedule::add_split(const Operation& whole, Round& round) {
    constexpr Index grain = 8;  // entries, so that threads seldom write to one cache line
    const int axis = std::max_element(whole.shape.begin(), whole.shape.begin() + whole.rank) -
                     whole.shape.begin();
    const Index extent = whole.shape[axis], grains = ceiling(extent, grain);
    const Index pieces = cost(whole) > WORTH_SHARING ? std::min<Index>(threads_, grains) : 1;
    for (Index n = 0; n < pieces; ++n) {
        const Index first = grains * n / pieces * grain;
        Operation piece = whole;
        piece.shape[axis] = std::min(extent, grains * (n + 1) / pieces * grain) - first;
        for (Operand& operand : piece.operands)
            operand.data += first * operand.stride[axis], operand.scratch = -1;
        round.tasks.push_back({blocked({{piece}, {}, {}}, {1, 1}), 0, 1});
    }
    round.nanoseconds += cost(whole);
}

void Schedule::Blocked::run(Index first, Index end) const {
    char* own = workspace ? hpsgpu::workspace(workspace) : nullptr;
    for (Index number = first; number < end; ++number) {
        Block block{{0, 0}, items};
        const Index place[] = {counts[0] > 1 ? number % counts[0] : 0,
                               counts[0] > 1 ? number / counts[0] : number};
        for (int axis : {0, 1}) {
            if (counts[axis] == 1) continue;
            block.start[axis] = items[axis] * place[axis] / counts[axis];
            block.count[axis] = items[axis] * (place[axis] + 1) / counts[axis] - block.start[axis];
        }
        in_order(
            loops, nests.size(), [&](auto n) { nests[n].run(block, own); }, block.start[1],
            block.count[1]);
    }
}

void Schedule::run() const {
    auto work = [](const void* tasks, Index n) noexcept {
        const Task& task = static_cast<const Task*>(tasks)[n];
        task.chain->run(task.first, task.end);
    };
    for (const Round& round : rounds_) {
        const Job job{work, round.tasks.data(), Index(round.tasks.size()), round.nanoseconds};
        share(job, round.nanoseconds > WORTH_SHARING ? threads_ : 1);
    }
}

}  // namespace hpsgpu
