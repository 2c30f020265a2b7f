// Dealing the groups of a call's series to threads.
#pragma once

#include <unistd.h>

#include <atomic>
#include <condition_variable>
#include <functional>
#include <mutex>
#include <queue>
#include <system_error>
#include <thread>

#include "kernels.h"

#if defined(__linux__)
#include <sched.h>
#endif
#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

namespace jssm {

// Below about this many vector operations, waking another thread costs more than it saves.
constexpr double kWorthAThread = 2e5;

// The groups of one call. The caller works too, and waits only for groups that have begun, so a
// busy pool cannot block it. A helper that starts late finds nothing left, and touches only this.
struct Queue {
  std::atomic<int64_t> next{0};
  std::mutex mutex;
  std::condition_variable all_done;
  int64_t done = 0;
  std::exception_ptr error;
};

// The helpers of calls that do not come through XLA. They start when first needed, and never end:
// a scheduler leaves a new thread on its parent's core for longer than a call lasts.
class OwnPool {
 public:
  static OwnPool& of_this_process() {
    static std::atomic<OwnPool*> pool;
    OwnPool* known = pool;
    if (known && known->process_ == getpid()) return *known;  // A fork has no helpers.
    auto fresh = std::make_unique<OwnPool>();
    return pool.compare_exchange_strong(known, fresh.get()) ? *fresh.release() : *known;
  }

  int64_t num_threads() const {
#if defined(__linux__)
    if (cpu_set_t cores; !sched_getaffinity(0, sizeof(cores), &cores)) return CPU_COUNT(&cores);
#endif
    return std::thread::hardware_concurrency();
  }

  void Schedule(std::function<void()> task) try {
    const std::lock_guard lock(mutex_);
    if (tasks_.size() >= idle_ && helpers_ + 1 < num_threads()) {
      std::thread([this] { serve(); }).detach();
      helpers_++, idle_++;
    }
    tasks_.push(std::move(task));
    ready_.notify_one();
  } catch (const std::system_error&) {  // With no thread to be had, the caller does all.
  }

 private:
  [[noreturn]] void serve() {
    for (std::unique_lock lock(mutex_);; lock.lock(), idle_++) {
      ready_.wait(lock, [&] { return !tasks_.empty(); });
      const std::function<void()> task = std::move(tasks_.front());
      tasks_.pop(), idle_--;
      lock.unlock();
      task();
    }
  }

  const pid_t process_ = getpid();
  std::mutex mutex_;
  std::condition_variable ready_;
  std::queue<std::function<void()>> tasks_;
  int64_t helpers_ = 0;
  size_t idle_ = 0;
};

// Recursions that converge pass through subnormal numbers, which x86 processors take slowly.
struct FlushToZero {
#if defined(__x86_64__)
  FlushToZero() { _mm_setcsr(before | 0x8040); }
  ~FlushToZero() { _mm_setcsr(before); }
  const unsigned before = _mm_getcsr();
#endif
};

template <class V, class Pool>
void run(std::string_view name, const Call& call, int64_t count, Pool& pool) {
  const Kernel<V> kernel = kernel_named<V>(name);
  const int64_t groups = (count + kLanes<V> - 1) / kLanes<V>;
  const auto queue = std::make_shared<Queue>();
  const auto work = [=, call = &call] {
    [[maybe_unused]] const FlushToZero flush;
    for (int64_t index; (index = queue->next++) < groups;) {
      std::exception_ptr error;
      try {
        Group<V> group(*call, index * kLanes<V>, count);
        kernel(group);
      } catch (...) {
        error = std::current_exception();
      }
      const std::lock_guard lock(queue->mutex);
      if (error) queue->error = error;
      if (++queue->done == groups) queue->all_done.notify_one();
    }
  };
  const double size = call.states + call.outputs - 1;
  const double each = double(call.steps + 1) * call.outputs * size * (size + call.columns);
  const auto worthwhile = int64_t(std::min(double(groups), each * double(groups) / kWorthAThread));
  for (int64_t i = 1; i < std::min(pool.num_threads(), worthwhile); i++) {
    pool.Schedule([work] { work(); });
  }
  work();
  std::unique_lock lock(queue->mutex);
  queue->all_done.wait(lock, [&] { return queue->done == groups; });
  if (queue->error) std::rethrow_exception(queue->error);
}

// A pool has `num_threads()` and `Schedule(task)`, as XLA's does.
template <class S, class Pool>
void run_in_lanes(std::string_view name, const Call& call, Pool& pool) {
  const int64_t count = call.count();
  // A lone series would waste the lanes, and their memory.
  if (count == 1) return run<S>(name, call, count, pool);
  run<typename Vector<S>::type>(name, call, count, pool);
}

}  // namespace jssm
