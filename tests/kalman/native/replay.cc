// Runs one kernel without XLA, so that it can be tested under sanitizers and on other processors.
//
// The arguments are the kernel's name and the bytes of a float. Standard input holds, in 64-bit
// integers, the six sizes and the numbers of arguments, results and axes; then each array's
// shape, followed by its data if it is an argument. The results go to standard output.

#include <iostream>

#include "kernels.h"

namespace {

int64_t next() {
  int64_t value = 0;
  std::cin.read(reinterpret_cast<char*>(&value), sizeof(value));
  return value;
}

template <class V>
void run(std::string_view name, const jssm::Call& call, int64_t count) {
  for (int64_t first = 0; first < count; first += jssm::kLanes<V>) {
    jssm::Group<V> group(call, first, count);
    jssm::kernel_named<V>(name)(group);
  }
}

template <class S>
void replay(std::string_view name) {
  jssm::Call call{next(), int(next()), int(next()), int(next()), int(next()), next(), {}, {}};
  const int64_t arguments = next(), results = next(), axes = next();
  std::vector<std::vector<S>> buffers;
  for (int64_t i = 0; i < arguments + results; i++) {
    std::vector<int64_t> shape(axes);
    int64_t size = 1;
    for (int64_t& length : shape) size *= length = next();
    S* data = buffers.emplace_back(size, std::numeric_limits<S>::quiet_NaN()).data();
    if (i < arguments) std::cin.read(reinterpret_cast<char*>(data), size * sizeof(S));
    (i < arguments ? call.arguments : call.results).push_back({data, shape});
  }
  const int64_t count = call.count();
  (count == 1 ? run<S> : run<typename jssm::Vector<S>::type>)(name, call, count);
  for (size_t i = arguments; i < buffers.size(); i++) {
    std::cout.write(reinterpret_cast<char*>(buffers[i].data()), buffers[i].size() * sizeof(S));
  }
}

}  // namespace

int main(int, char** arguments) {
  (arguments[2][0] == '8' ? replay<double> : replay<float>)(arguments[1]);
}
