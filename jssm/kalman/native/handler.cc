// The entry from XLA: it checks a call, and deals groups of series to threads.
// This file is built once for each instruction set, and library.py loads the best.

#include <atomic>
#include <condition_variable>
#include <mutex>

#include "kernels.h"
#include "xla/ffi/api/ffi.h"

namespace jssm {
namespace {

namespace ffi = xla::ffi;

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

template <class V>
void run(std::string_view name, const Call& call, int64_t count, ffi::ThreadPool& pool) {
  const Kernel<V> kernel = kernel_named<V>(name);
  const int64_t groups = (count + kLanes<V> - 1) / kLanes<V>;
  const auto queue = std::make_shared<Queue>();
  const auto work = [=, call = &call] {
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
  const double each = double(call.steps + 1) * call.states * (call.states + call.columns);
  const auto worthwhile = int64_t(std::min(double(groups), each * double(groups) / kWorthAThread));
  for (int64_t i = 1; i < std::min(pool.num_threads(), worthwhile); i++) {
    pool.Schedule([work] { work(); });
  }
  work();
  std::unique_lock lock(queue->mutex);
  queue->all_done.wait(lock, [&] { return queue->done == groups; });
  if (queue->error) std::rethrow_exception(queue->error);
}

template <class S>
void run_in_lanes(std::string_view name, const Call& call, ffi::ThreadPool& pool) {
  int64_t count = 1;
  for (int64_t size : call.batch) count *= size;
  // A lone series would waste the lanes, and their memory.
  if (count == 1) return run<S>(name, call, count, pool);
  run<typename Vector<S>::type>(name, call, count, pool);
}

ffi::Error handle(ffi::ThreadPool pool, ffi::RemainingArgs arguments, ffi::RemainingRets results,
                  std::string_view name, ffi::Span<const int64_t> sizes) try {
  const auto size = [&](size_t i, int64_t least, int64_t most) {
    if (i >= sizes.size() || sizes[i] < least || sizes[i] > most) {
      throw std::invalid_argument("a size is out of range");
    }
    return static_cast<int>(sizes[i]);
  };
  constexpr int kMostSteps = 1 << 30, kMost = 1 << 15;
  Call call{size(0, 1, kMostSteps),
            size(1, 1, kMost),
            size(2, 1, kMost),
            size(3, 1, kMost),
            size(4, 0, kMost),
            {},
            {},
            {}};
  std::optional<ffi::DataType> type;
  const auto add = [&](std::vector<Array>& arrays, const ffi::AnyBuffer& buffer) {
    if (buffer.element_type() != type.value_or(buffer.element_type()) ||
        buffer.dimensions().size() < 2) {
      throw std::invalid_argument("all arrays must have one type, and axes of steps and entries");
    }
    type = buffer.element_type();
    arrays.push_back(
        {buffer.untyped_data(), {buffer.dimensions().begin(), buffer.dimensions().end()}});
  };
  for (size_t i = 0; i < arguments.size(); i++)
    add(call.arguments, arguments.get<ffi::AnyBuffer>(i).value());
  for (size_t i = 0; i < results.size(); i++)
    add(call.results, *results.get<ffi::AnyBuffer>(i).value());
  const std::vector<int64_t>& shape = call.results.at(0).shape;
  call.batch.assign(shape.begin(), shape.end() - 2);
  if (type == ffi::F64) {
    run_in_lanes<double>(name, call, pool);
  } else if (type == ffi::F32) {
    run_in_lanes<float>(name, call, pool);
  } else {
    throw std::invalid_argument("the arrays must be float64 or float32");
  }
  return ffi::Error::Success();
} catch (const std::bad_alloc&) {
  return {ffi::ErrorCode::kResourceExhausted, "jssm's native kernel ran out of memory."};
} catch (const std::exception& error) {
  return ffi::Error::InvalidArgument("jssm's native kernel " + std::string(name) + ": " +
                                     error.what());
}

}  // namespace
}  // namespace jssm

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jssm_kernel, jssm::handle,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<std::string_view>("name")
                                  .Attr<xla::ffi::Span<const int64_t>>("sizes"));

// The widest vectors, in bytes, that this processor and its system can run.
extern "C" int jssm_vector_bytes() {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw")) {
    return 64;
  }
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 32;
#endif
  return 16;
}

#pragma GCC visibility pop
