// The exponential in all lanes at once. The library's own takes them one by one.
#pragma once

#include "algebra/dual.h"

namespace jssm {

// Returns exp(min(x, 0)) to rounding, or 0 where that is subnormal. It is 2^n exp(r), for a whole
// number n and |r| <= log(2) / 2, where Taylor's series is short.
template <class V>
[[gnu::always_inline]] inline V exp_of_negative(V x) {
  if constexpr (kIsDual<V>) {
    const Real<V> result = exp_of_negative(x.value);
    return {result, x.value > 0 ? Real<V>{} : result * x.tangent};
  } else {
    using Bits = typename Traits<V>::Bits;
    using Word = typename Traits<V>::Word;
    constexpr int kFraction = Limits<V>::digits - 1, kTerms = kFraction > 23 ? 13 : 7;
    constexpr Word kBias = Limits<V>::max_exponent - 1;
    // The first part of log(2) has so few digits that its product with n is exact.
    constexpr double kLogTwo = 0.693359375, kRestOfLogTwo = -2.121944400546905827679e-4;
    const V lowest = constant<V>(Limits<V>::min_exponent * kLogTwo);
    const Mask<V> underflows = x < lowest;
    x = x > 0 ? V{} : underflows ? lowest : x;

    // Adding this rounds to a whole number, and leaves that in the lowest bits.
    const V shifter = constant<V>(1.5 * double(Word{1} << kFraction));
    const V shifted = x * constant<V>(1.4426950408889634) + shifter, n = shifted - shifter;
    const V r = x - n * constant<V>(kLogTwo) - n * constant<V>(kRestOfLogTwo);
    double factorial = 1;
    for (int j = 2; j <= kTerms; j++) factorial *= j;
    V series = constant<V>(1 / factorial);
#pragma GCC unroll 16
    for (int j = kTerms; j > 0; j--) series = series * r + constant<V>(1 / (factorial /= j));

    Bits bits;
    std::memcpy(&bits, &shifted, sizeof(V));
    bits = (bits + kBias) << kFraction;
    V power;
    std::memcpy(&power, &bits, sizeof(V));
    return underflows ? V{} : series * power;
  }
}

}  // namespace jssm
