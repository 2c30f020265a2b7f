// The entries from XLA and from NumPy.
// This file is built once for each instruction set, and library.py loads the best.

#if defined(__linux__)
#include <sys/mman.h>
#endif

#include "threads.h"
#include "xla/ffi/api/ffi.h"

namespace jssm {
namespace {

namespace ffi = xla::ffi;

Call sized(int64_t steps, int64_t states, int64_t outputs, int64_t columns, int64_t shocks,
           int64_t unreported) {
  constexpr int kMostSteps = 1 << 30, kMost = 1 << 15;
  const auto size = [](int64_t value, int64_t least, int64_t most) {
    if (value < least || value > most) throw std::invalid_argument("a size is out of range");
    return static_cast<int>(value);
  };
  return {size(steps, 1, kMostSteps),
          size(states, 1, kMost),
          size(outputs, 1, kMost),
          size(columns, 1, kMost),
          size(shocks, 0, kMost),
          size(unreported, 0, steps - 1),
          {},
          {}};
}

// XLA's large buffers are new at each call, and to fault one in by small pages takes longer than
// to filter. NumPy gives its own arrays the same advice.
void ask_for_huge_pages([[maybe_unused]] const ffi::AnyBuffer& buffer) {
#if defined(MADV_HUGEPAGE)
  constexpr uintptr_t kHugePage = 2 << 20;
  if (buffer.size_bytes() < 2 * kHugePage) return;
  const auto start = reinterpret_cast<uintptr_t>(buffer.untyped_data());
  const uintptr_t first = (start + kHugePage - 1) & -kHugePage;
  const uintptr_t end = (start + buffer.size_bytes()) & -kHugePage;
  madvise(reinterpret_cast<void*>(first), end - first, MADV_HUGEPAGE);
#endif
}

ffi::Error handle(ffi::ThreadPool pool, ffi::RemainingArgs arguments, ffi::RemainingRets results,
                  std::string_view name, int64_t steps, int64_t states, int64_t outputs,
                  int64_t columns, int64_t shocks, int64_t unreported) try {
  Call call = sized(steps, states, outputs, columns, shocks, unreported);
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
  for (size_t i = 0; i < results.size(); i++) {
    const ffi::AnyBuffer buffer = *results.get<ffi::AnyBuffer>(i).value();
    add(call.results, buffer), ask_for_huge_pages(buffer);
  }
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
                                  .Attr<int64_t>("steps")
                                  .Attr<int64_t>("states")
                                  .Attr<int64_t>("outputs")
                                  .Attr<int64_t>("columns")
                                  .Attr<int64_t>("shocks")
                                  .Attr<int64_t>("unreported"));

// Runs a kernel on NumPy's arrays. `layout` holds the six sizes, the bytes of a float, the numbers
// of arguments, results and axes, and each array's shape without the last axis. `arrays` holds
// each one's address and the length of that axis. Returns 0, or 1 for lack of memory, or 2.
extern "C" int jssm_run(const char* name, const int64_t* layout, const int64_t* arrays) try {
  jssm::Call call = jssm::sized(layout[0], layout[1], layout[2], layout[3], layout[4], layout[5]);
  const int64_t bytes = layout[6], arguments = layout[7], results = layout[8], axes = layout[9];
  for (int64_t i = 0; i < arguments + results; i++) {
    const int64_t* shape = layout + 10 + i * axes;
    (i < arguments ? call.arguments : call.results)
        .push_back(
            {reinterpret_cast<void*>(arrays[2 * i]), {shape, shape + axes}, arrays[2 * i + 1]});
  }
  jssm::OwnPool& pool = jssm::OwnPool::of_this_process();
  bytes == 8 ? jssm::run_in_lanes<double>(name, call, pool)
             : jssm::run_in_lanes<float>(name, call, pool);
  return 0;
} catch (const std::bad_alloc&) {
  return 1;
} catch (const std::exception&) {
  return 2;
}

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
