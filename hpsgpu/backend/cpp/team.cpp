// Each thread starts on its own range of the tasks, whose data are in its cache from the last job,
// and then takes those that others have left. The caller waits only for tasks that have begun, so a
// helper that sleeps, or has lost its core, delays nothing.
#include "team.hpp"

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstdint>
#include <mutex>
#include <system_error>
#include <thread>
#include <utility>

#ifndef _WIN32
#include <pthread.h>
#endif

namespace hpsgpu {
namespace {

using Clock = std::chrono::steady_clock;

constexpr int MOST_THREADS = 256;
// Waking a thread takes longer than most jobs, so a helper waits this long before it sleeps.
constexpr std::chrono::microseconds WATCHFUL{400};
constexpr double WORTH_WAKING = 100'000;  // nanoseconds

void relax(unsigned turn) {
    if (turn % 2048 == 2047) return std::this_thread::yield();
#if defined(__x86_64__) || defined(__i386__)
    __builtin_ia32_pause();
#endif
}

class Team {
  public:
    // False if another caller has the helpers.
    bool run(const Job& job, int threads) {
        const std::unique_lock caller(caller_, std::try_to_lock);
        if (!caller) return false;
        threads = hire(std::min<Index>({threads, job.tasks, MOST_THREADS}));
        job_ = job;
        pending_.store(job.tasks);
        threads_.store(threads);
        for (int t = 0; t < threads; ++t) {
            const std::uint64_t first = job.tasks * t / threads,
                                end = job.tasks * (t + 1) / threads;
            ranges_[t].ends.store(first << 32 | end);
        }
        round_.fetch_add(1);
        auto sleeps = [](const Range& range) { return range.is_asleep.load(); };
        if (std::any_of(ranges_ + 1, ranges_ + threads, sleeps) && is_worth_waking(job)) {
            for (int t = 1; t < threads; ++t) ranges_[t].wake();
        }
        work(0);
        for (unsigned turn = 0; pending_.load(); ++turn) relax(turn);
        return true;
    }

  private:
    struct alignas(128) Range {
        std::atomic<std::uint64_t> ends{0};  // the first task that is left, and one past the last
        std::atomic<bool> is_asleep{false};
        std::mutex mutex;
        std::condition_variable alarm;

        // A task from the front or the back; -1 if none is left.
        Index claim(bool from_front) {
            for (std::uint64_t seen = ends.load(); seen >> 32 < (seen & 0xffffffff);) {
                if (ends.compare_exchange_weak(seen, from_front ? seen + (1ull << 32) : seen - 1)) {
                    return from_front ? seen >> 32 : (seen & 0xffffffff) - 1;
                }
            }
            return -1;
        }

        void wake() {
            if (!is_asleep.exchange(false)) return;
            const std::lock_guard lock(mutex);
            alarm.notify_one();
        }

        // To miss a job that comes just now does no harm: the caller does it, and the next one
        // wakes.
        void sleep() {
            std::unique_lock lock(mutex);
            is_asleep.store(true);
            alarm.wait(lock, [this] { return !is_asleep.load(); });
        }
    };

    // For a long job, or for one of several that come in a row.
    bool is_worth_waking(const Job& job) {
        const auto now = Clock::now();
        return now - std::exchange(unhelped_, now) < WATCHFUL || job.nanoseconds > WORTH_WAKING;
    }

    int hire(int wanted) {
        try {
            for (; hired_ < wanted; ++hired_) std::thread(&Team::help, this, hired_).detach();
        } catch (const std::system_error&) {  // the process may have no more threads
        }
        return std::min(wanted, hired_);
    }

    void work(int own) {
        Index done = 0;
        for (int n = 0, threads = threads_.load(); n < threads && own < threads; ++n) {
            for (Index task; (task = ranges_[(own + n) % threads].claim(n == 0)) >= 0; ++done) {
                job_.work(job_.context, task);
            }
        }
        if (done) pending_.fetch_sub(done);
    }

    void help(int own) {
        auto since = Clock::now();
        for (unsigned seen = 0, turn = 0;; ++turn) {
            if (const unsigned round = round_.load(); round != seen && own < threads_.load()) {
                seen = round, turn = 0;
                work(own);
                since = Clock::now();
            } else if (turn % 64 == 63 && Clock::now() - since > WATCHFUL) {
                ranges_[own].sleep();
                since = Clock::now();
            }
            relax(turn);
        }
    }

    std::mutex caller_;
    int hired_ = 1;
    Job job_{};
    Clock::time_point unhelped_;  // when a job last found the helpers asleep
    alignas(128) std::atomic<unsigned> round_{0};
    std::atomic<int> threads_{1};
    alignas(128) std::atomic<Index> pending_{0};
    Range ranges_[MOST_THREADS];
};

// It is never destroyed, since its helpers outlive `main`. They do not survive a fork.
Team* make_team();
Team* team = make_team();

Team* make_team() {
#ifndef _WIN32
    pthread_atfork(nullptr, nullptr, [] { new (team) Team; });
#endif
    return new Team;
}

}  // namespace

void share(const Job& job, int threads) {
    if (threads > 1 && job.tasks > 1 && team->run(job, threads)) return;
    for (Index task = 0; task < job.tasks; ++task) job.work(job.context, task);
}

}  // namespace hpsgpu
