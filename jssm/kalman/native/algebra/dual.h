// Lanes that carry a tangent beside their value. A kernel that runs on them gives the derivative
// of each result along that tangent. Comparisons and choices look at the value alone.
#pragma once

#include "algebra/lanes.h"

namespace jssm {

template <class R>
struct Dual {
  Dual() = default;
  Dual(R value) : value(value), tangent{} {}
  Dual(R value, R tangent) : value(value), tangent(tangent) {}

  friend Dual operator-(Dual a) { return {-a.value, -a.tangent}; }
  friend Dual operator+(Dual a, Dual b) { return {a.value + b.value, a.tangent + b.tangent}; }
  friend Dual operator-(Dual a, Dual b) { return {a.value - b.value, a.tangent - b.tangent}; }
  friend Dual operator*(R a, Dual b) { return {a * b.value, a * b.tangent}; }
  friend Dual operator*(Dual a, R b) { return b * a; }
  friend Dual operator*(Dual a, Dual b) {
    return {a.value * b.value, a.value * b.tangent + a.tangent * b.value};
  }
  friend Dual operator/(Dual a, Dual b) {
    const R ratio = a.value / b.value;
    return {ratio, (a.tangent - ratio * b.tangent) / b.value};
  }
  Dual& operator+=(Dual other) { return *this = *this + other; }
  Dual& operator-=(Dual other) { return *this = *this - other; }
  Dual& operator*=(Dual other) { return *this = *this * other; }

  R value, tangent;
};

template <class R>
struct Traits<Dual<R>, false> : Traits<R> {};

template <class V>
constexpr bool kIsDual = !std::is_same_v<V, Real<V>>;

template <class V>
Real<V> value(V x) {
  if constexpr (kIsDual<V>) {
    return x.value;
  } else {
    return x;
  }
}

template <class V>
Real<V> tangent([[maybe_unused]] V x) {
  if constexpr (kIsDual<V>) {
    return x.tangent;
  } else {
    return Real<V>{};
  }
}

template <class V>
bool is_zero(V x) {
  return all(value(x) == 0 && tangent(x) == 0);
}

// Lanes that carry no tangent drop the one given.
template <class V>
V with_tangent(Real<V> value, [[maybe_unused]] Real<V> tangent) {
  if constexpr (kIsDual<V>) {
    return {value, tangent};
  } else {
    return value;
  }
}

template <class R>
Dual<R> where(Mask<R> mask, Dual<R> a, Dual<R> b) {
  return {mask ? a.value : b.value, mask ? a.tangent : b.tangent};
}

// Zeroes a value that is only rounding error. Its tangent is not, and stays.
template <class V>
V cleared_if(Mask<V> mask, V x) {
  return with_tangent<V>(mask ? Real<V>{} : value(x), tangent(x));
}

// The root of zero gets no tangent: it stands for a value that was not used.
template <class R>
Dual<R> sqrt(Dual<R> x) {
  const R root = sqrt(x.value);
  return {root, root == 0 ? R{} : x.tangent / (root + root)};
}

// A sum of logarithms, with the sum of their tangents.
template <class R>
class LogSum<Dual<R>> {
 public:
  void add(Dual<R> x) { values_.add(x.value), tangent_ += x.tangent / x.value; }
  void subtract(const LogSum& other) {
    values_.subtract(other.values_), tangent_ -= other.tangent_;
  }
  Dual<R> total() const { return {values_.total(), tangent_}; }

 private:
  LogSum<R> values_;
  R tangent_{};
};

}  // namespace jssm
