// A kernel's arguments and results, as one group of lanes sees them.
#pragma once

#include <stdexcept>
#include <string>
#include <vector>

#include "algebra/dual.h"

namespace jssm {

// An array of shape (batch..., steps, size, interleaved). XLA has all series on the first axes, and
// NumPy has them on the last. Such an axis of length 1 is shared by all series, and so is a single
// step by all times. A result of size 0 is not wanted.
struct Array {
  void* data;
  std::vector<int64_t> shape;  // without the last axis
  int64_t interleaved = 1;
};

// What Python asks for. The Schur recursion has `states` lags and `shocks` AR coefficients.
struct Call {
  int64_t steps;
  int states, outputs, columns, shocks;
  int64_t unreported;  // the first steps, for which the filter has no results
  std::vector<Array> arguments, results;

  // The number of series, which no result shares.
  int64_t count() const {
    const Array& first = results.at(0);
    int64_t count = first.interleaved;
    for (size_t axis = 0; axis + 2 < first.shape.size(); axis++) count *= first.shape[axis];
    return count;
  }
};

// One array for the series of a group.
template <class V>
struct Port {
  static constexpr int kAll = kLanes<V>;
  // Where the series keep one entry: all in one place, side by side, or anywhere.
  enum Layout { kShared, kAdjacent, kApart };

  Scalar<V>* series[kAll];
  int64_t steps, size, stride;
  Layout layout = kApart;

  void find_layout() {
    bool shared = true, adjacent = true;
    for (int l = 1; l < kAll; l++) {
      shared &= series[l] == series[0], adjacent &= series[l] - series[0] == l;
    }
    layout = adjacent ? kAdjacent : shared ? kShared : kApart;
  }

  bool wanted() const { return size > 0; }
  bool varies() const { return steps > 1; }

  V load(int64_t t, int64_t i) const {
    const int64_t at = ((varies() ? t * size : 0) + i) * stride;
    if (layout == kAdjacent) return read(series[0] + at);
    if (layout == kShared) return by_lane<V>([x = series[0][at]](int) { return x; });
    return by_lane<V>([&](int l) { return series[l][at]; });
  }

  void store(int64_t t, int64_t i, V value) const {
    const int64_t at = (t * size + i) * stride;
    if (layout == kAdjacent) return write(series[0] + at, value);
#pragma GCC unroll 16
    for (int l = 0; l < kAll; l++) series[l][at] = lane(value, l);
  }

  // Loads a whole step.
  [[gnu::noinline]] void load_step(int64_t t, V* values) const {
    const int64_t first = varies() ? t * size : 0, squared = in_squares();
    for (int64_t i = 0; i < squared; i += kAll) {
      V square[kAll];
      for (int l = 0; l < kAll; l++) square[l] = read(series[l] + first + i);
      transpose(square);
      for (int l = 0; l < kAll; l++) values[i + l] = square[l];
    }
    for (int64_t i = squared; i < size; i++) values[i] = load(t, i);
  }

  // Starts to fetch a step. A processor does not foresee steps that come in falling order.
  void foresee(int64_t t) const {
    if (t < 0 || !varies() || in_squares() == 0) return;
    constexpr int kCacheLine = 64 / sizeof(Scalar<V>);
    for (const Scalar<V>* own : series) {
      for (int64_t i = 0; i < size; i += kCacheLine) __builtin_prefetch(own + t * size + i, 0, 2);
    }
  }

  // Stores a whole step, if it is wanted.
  [[gnu::noinline]] void store(int64_t t, const V* values) const {
    const int64_t first = t * size, squared = in_squares();
    for (int64_t i = 0; i < squared; i += kAll) {
      V square[kAll];
      for (int l = 0; l < kAll; l++) square[l] = values[i + l];
      transpose(square);
      for (int l = 0; l < kAll; l++) write(series[l] + first + i, square[l]);
    }
    for (int64_t i = squared; i < size; i++) store(t, i, values[i]);
  }

  void clear_from(int64_t t) const {
    for (int64_t i = t * size; i < steps * size; i++) store(0, i, V{});
  }

  // Sets found[i] if entry i is other than zero in any lane, at any step.
  [[gnu::noinline]] void mark_nonzero(int* found) const {
    for (int64_t t = 0; t < steps; t++) {
      if (layout == kAdjacent) {
        for (int64_t i = 0; i < size; i++) found[i] |= any(load(t, i) != 0);
        continue;
      }
      for (int l = 0; l < (layout == kShared ? 1 : kAll); l++) {
        const Scalar<V>* step = series[l] + t * size * stride;
        for (int64_t i = 0; i < size; i++) found[i] |= step[i * stride] != 0;
      }
    }
  }

 private:
  // How many of a step's entries move in squares: a vector of each series' entries, transposed.
  int64_t in_squares() const { return layout == kApart && stride == 1 ? size - size % kAll : 0; }

  static V read(const Scalar<V>* from) {
    V value;
    std::memcpy(&value, from, sizeof(V));
    return value;
  }

  static void write(Scalar<V>* to, V value) { std::memcpy(to, &value, sizeof(V)); }
};

// On lanes with tangents, an argument's tangent is empty if it is zero. A result is only its
// tangent.
template <class R>
struct Port<Dual<R>> : Port<R> {
  Port<R> tangents;

  Dual<R> load(int64_t t, int64_t i) const {
    return {Port<R>::load(t, i), tangents.wanted() ? tangents.load(t, i) : R{}};
  }

  void load_step(int64_t t, Dual<R>* values) const {
    for (int64_t i = 0; i < this->size; i++) values[i] = load(t, i);
  }

  void store(int64_t t, int64_t i, Dual<R> x) const { Port<R>::store(t, i, x.tangent); }

  [[gnu::noinline]] void store(int64_t t, const Dual<R>* values) const {
    for (int64_t i = 0; i < this->size; i++) store(t, i, values[i]);
  }

  void mark_nonzero(int* found) const {
    Port<R>::mark_nonzero(found), tangents.mark_nonzero(found);
  }
};

// The series that share the lanes. Spare lanes repeat the last series.
template <class V>
class Group {
 public:
  Group(const Call& call, int64_t first, int64_t count)
      : call(call), first_(first), count_(count) {}

  // The same series on lanes that carry tangents. If `paired`, each argument is followed by its
  // own.
  Group(const Group<Real<V>>& other, bool paired) : Group(other.call, other.first_, other.count_) {
    paired_ = paired;
  }

  // The next argument, which has `size` numbers at each of `steps` steps, or the same at all.
  Port<V> argument(int64_t size, int64_t steps = 1) {
    const Port<V> port = optional_argument(size, steps);
    require(port.size == size);
    return port;
  }

  // The same, if it may be left out as an empty array.
  [[gnu::noinline]] Port<V> optional_argument(int64_t size, int64_t steps = 1) {
    const Port<Real<V>> values = open(call.arguments.at(arguments_++), true);
    require(!values.wanted() ||
            (values.size == size && (values.steps == steps || values.steps == 1)));
    if constexpr (kIsDual<V>) {
      if (!paired_) return {values, {}};
      const Port<Real<V>> tangents = open(call.arguments.at(arguments_++), true);
      require(!tangents.wanted() ||
              (tangents.size == values.size && tangents.steps == values.steps));
      return {values, tangents};
    } else {
      return values;
    }
  }

  Port<V> result(int64_t size, int64_t steps = 1) {
    const Port<Real<V>> port = open(call.results.at(results_++), false);
    require(!port.wanted() || (port.size == size && port.steps == steps));
    if constexpr (kIsDual<V>) {
      return {port, {}};
    } else {
      return port;
    }
  }

  void skip_results(int count) { results_ += count; }

  const Call& call;

 private:
  template <class>
  friend class Group;

  [[gnu::noinline]] Port<Real<V>> open(const Array& array, bool may_share) const {
    const Array& all = call.results.at(0);
    require(array.shape.size() == all.shape.size() && all.shape.size() >= 2);
    require(array.interleaved == all.interleaved || (array.interleaved == 1 && may_share));
    const size_t axes = all.shape.size() - 2;
    Port<Real<V>> port{{}, array.shape[axes], array.shape[axes + 1], array.interleaved};
    for (int l = 0; l < kLanes<V>; l++) {
      int64_t rest = std::min(first_ + l, count_ - 1), offset = 0;
      int64_t stride = port.steps * port.size * port.stride;
      if (rest < all.interleaved) {  // This spares NumPy's arrays a division, which is slow.
        offset = port.stride > 1 ? rest : 0, rest = 0;
      } else if (all.interleaved > 1) {
        if (port.stride > 1) offset = rest % all.interleaved;
        rest /= all.interleaved;
      }
      for (size_t axis = axes; axis-- > 0;) {
        const int64_t whole = all.shape[axis], own = array.shape[axis];
        require(own == whole || (own == 1 && may_share));
        if (own > 1) offset += (axis ? rest % whole : rest) * stride;
        if (axis && whole > 1) rest /= whole;
        stride *= own;
      }
      port.series[l] = static_cast<Scalar<V>*>(array.data) + offset;
    }
    port.find_layout();
    return port;
  }

  void require(bool sound) const {
    if (sound) return;
    throw std::invalid_argument("an array has the wrong shape, after " +
                                std::to_string(arguments_) + " arguments and " +
                                std::to_string(results_) + " results");
  }

  int64_t first_, count_;
  size_t arguments_ = 0, results_ = 0;
  bool paired_ = false;
};

}  // namespace jssm
