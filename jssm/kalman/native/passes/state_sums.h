// Weighted sums of the smoothed states and their products, which the pass of the score gives too.
//
// Let X = [P, A] be a predicted state, G = [dP, dA] the likelihood's gradient in it, and O the
// matrix of `RowWeights`, which is E([1, b]' [1, b] | y). With e the first unit vector,
//
//     E(x | y) = (A O + P dA) e      E(x x' | y) = (A O + P dA) A' + (A dA' + 2 P dP + I) P
#pragma once

#include "passes/system.h"
#include "passes/triangle.h"

namespace jssm {

// Results: for each column of the weights, the sum of the states; then that of their products.
template <class V>
class StateSums {
 public:
  StateSums(Group<V>& group, const System<V>& s, const Port<V>& weights)
      : m_(s.m),
        stride_(s.m + s.k),
        count_(static_cast<int>(weights.size)),
        weights_(weights),
        first_port_(group.result(count_ * m_)),
        second_port_(group.result(count_ * m_ * m_)),
        first_(count_, m_),
        second_(count_ * m_, m_),
        left_(m_, stride_, false),
        weight_(count_) {}

  // The steps up to the last at which a lane has a weight.
  static int64_t weighted_steps(const Port<V>& weights, int64_t n, int lane) {
    int64_t end = weights.steps * weights.size;
    while (end > 0 && weights.series[lane][(end - 1) * weights.stride] == 0) end--;
    return weights.varies() || end == 0 ? (end + weights.size - 1) / weights.size : n;
  }

  // Adds step t. `X` is as `Moments::copy_to` leaves it.
  [[gnu::noinline]] void add(int64_t t, const V* X, const Moments<V>& G, RowWeights<V>& O) {
    const int m = m_, width = G.columns, k = width - m;
    weights_.load_step(t, weight_);
    for (int i = 0; i < m; i++) {
      // Row i of the factor that multiplies X' from the left.
      const V* x = X + i * stride_;
      V* left = left_[i];
      O.apply(x + m, k, left + m);
      for (int j = 0; j < k; j++) {
        for (int l = 0; l < m; l++) left[m + j] += x[l] * G[l][m + j];
      }
      for (int j = 0; j < m; j++) {
        const V half = dot(x, G[j], m);
        left[j] = half + half + dot(x + m, G[j] + m, k);
      }
      left[i] += constant<V>(1);
      for (int c = 0; c < count_; c++) first_[c][i] += weight_[c] * left[m];
      for (int j = 0; j <= i; j++) {
        const V product = dot(left, X + j * stride_, width);
        for (int c = 0; c < count_; c++) second_[c * m + i][j] += weight_[c] * product;
      }
    }
  }

  void store() {
    for (int c = 0; c < count_; c++) {
      for (int i = 0; i < m_; i++) {
        for (int j = 0; j < i; j++) second_[c * m_ + j][i] = second_[c * m_ + i][j];
      }
    }
    first_port_.store(0, first_[0]), second_port_.store(0, second_[0]);
  }

 private:
  const int m_, stride_, count_;
  const Port<V> weights_, first_port_, second_port_;
  Matrix<V> first_, second_, left_;
  Row<V> weight_;
};

}  // namespace jssm
