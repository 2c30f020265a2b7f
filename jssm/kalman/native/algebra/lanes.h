// One series in each SIMD lane. Every kernel is written once, for a type V that is a vector of
// floats, a single one, or a `Dual` of either. Lanes never mix, and a choice within a series is
// made by `where`.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <memory>
#include <type_traits>
#include <utility>

namespace jssm {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;  // SSE2 or NEON
#endif

template <class S>
struct Vector {
  typedef S type __attribute__((vector_size(kVectorBytes)));
};

template <class V, bool = std::is_floating_point_v<V>>
struct Traits {
  using Real = V;
  using Scalar = V;
  using Word = std::conditional_t<sizeof(V) == 8, uint64_t, uint32_t>;
  using Bits = Word;
};

template <class V>
struct Traits<V, false> {
  using Real = V;
  using Scalar = std::decay_t<decltype(V{}[0])>;
  using Word = typename Traits<Scalar>::Word;
  using Bits = typename Vector<Word>::type;
};

// The lanes without any tangent.
template <class V>
using Real = typename Traits<V>::Real;
template <class V>
using Scalar = typename Traits<V>::Scalar;
template <class V>
using Limits = std::numeric_limits<Scalar<V>>;
template <class V>
using Mask = decltype(Real<V>{} < Real<V>{});
template <class V>
constexpr int kLanes = sizeof(Real<V>) / sizeof(Scalar<V>);

template <class V>
Real<V> constant(double value) {
  return Real<V>{} + static_cast<Scalar<V>>(value);
}

// The machine epsilon to a power, which is how every tolerance is stated.
template <class V>
Real<V> epsilon_to(double power) {
  return constant<V>(std::pow(Limits<V>::epsilon(), power));
}

template <class V>
auto lane(const V& x, [[maybe_unused]] int index) {
  if constexpr (std::is_arithmetic_v<V>) {
    return x;
  } else {
    return x[index];
  }
}

// The vector whose lane l is `function(l)`.
template <class V, class Function>
V by_lane(Function function) {
  if constexpr (std::is_arithmetic_v<V>) {
    return function(0);
  } else {
    V result{};
#pragma GCC unroll 16
    for (int l = 0; l < kLanes<V>; l++) result[l] = function(l);
    return result;
  }
}

// Swaps the odd blocks of a's lanes with the even blocks of b's.
template <int kBlock, class V, int... kLane>
[[gnu::always_inline]] inline void swap_blocks(V& a, V& b, std::integer_sequence<int, kLane...>) {
  constexpr int kAll = kLanes<V>;
#if defined(__clang__)
#define JSSM_SHUFFLE(index) __builtin_shufflevector(a, b, (index)...)
#else
#define JSSM_SHUFFLE(index) __builtin_shuffle(a, b, typename Traits<V>::Bits{(index)...})
#endif
  const V even = JSSM_SHUFFLE(kLane & kBlock ? kAll + kLane - kBlock : kLane);
  b = JSSM_SHUFFLE(kLane & kBlock ? kAll + kLane : kLane + kBlock);
  a = even;
#undef JSSM_SHUFFLE
}

// Transposes as many vectors as there are lanes.
template <int kBlock = 1, class V>
[[gnu::always_inline]] inline void transpose(V* square) {
  if constexpr (kBlock < kLanes<V>) {
#pragma GCC unroll 16
    for (int i = 0; i < kLanes<V>; i++) {
      if (i & kBlock) continue;
      swap_blocks<kBlock>(square[i], square[i + kBlock],
                          std::make_integer_sequence<int, kLanes<V>>{});
    }
    transpose<2 * kBlock>(square);
  }
}

template <class M>
bool any(const M& mask) {
  constexpr M none{};
  return std::memcmp(&mask, &none, sizeof(M)) != 0;
}

template <class M>
bool all(const M& mask) {
  return !any(!mask);
}

template <class V>
V where(Mask<V> mask, V a, V b) {
  return mask ? a : b;
}

template <class V>
V zero_unless(Mask<V> mask, V x) {
  return where(mask, x, V{});
}

template <class V>
Real<V> one_if(Mask<V> mask) {
  return mask ? constant<V>(1) : Real<V>{};
}

template <class V>
V abs(V x) {
  return x < 0 ? -x : x;
}

template <class V>
V max(V a, V b) {
  return a < b ? b : a;
}

template <class V>
V sqrt(V x) {
  return by_lane<V>([&](int l) { return std::sqrt(lane(x, l)); });
}

template <class V>
V log(V x) {
  return by_lane<V>([&](int l) { return std::log(lane(x, l)); });
}

// A sum of logarithms that takes only one: it multiplies the mantissas and adds the exponents.
template <class V>
class LogSum {
 public:
  void add(V x) {
    invalid_ = x > 0 && x <= Limits<V>::max() ? invalid_ : constant<V>(Limits<V>::quiet_NaN());
    mantissa_ = take_exponent(mantissa_ * take_exponent(x));
  }

  void subtract(const LogSum& other) {
    invalid_ += other.invalid_, exponent_ -= other.exponent_;
    mantissa_ = take_exponent(mantissa_ / other.mantissa_);
  }

  V total() const {
    using Signed = std::make_signed_t<Word>;
    V exponent = by_lane<V>([&](int l) { return Scalar<V>(Signed(lane(exponent_, l))); });
    return log(mantissa_) + exponent * constant<V>(std::log(2.0)) + invalid_;
  }

 private:
  using Word = typename Traits<V>::Word;
  using Bits = typename Traits<V>::Bits;

  V take_exponent(V x) {
    constexpr int kFraction = Limits<V>::digits - 1;
    constexpr Word kBias = Limits<V>::max_exponent - 1;
    Bits bits;
    std::memcpy(&bits, &x, sizeof(V));
    exponent_ += (bits >> kFraction) - kBias;
    bits = (bits & ((Word{1} << kFraction) - 1)) | (kBias << kFraction);
    std::memcpy(&x, &bits, sizeof(V));
    return x;
  }

  V mantissa_ = constant<V>(1), invalid_{};
  Bits exponent_{};
};

}  // namespace jssm
