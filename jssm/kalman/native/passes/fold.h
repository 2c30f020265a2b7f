// Folding the diffuse part b into the state, so that the rest of a pass need not carry its columns.
//
// Once the data have fixed b, the state can be replaced by its marginal, which no longer depends on
// b. That is exact, but later steps lose as many digits as b adds to a variance. So a lane waits
// until b adds little, and one whose unit roots cluster may wait for ever.
//
// All lanes are tried at the same steps, and each by its own numbers. So neighbours decide only
// when columns of zeros are dropped, and not how a series is rounded.
#pragma once

#include "algebra/moments.h"
#include "passes/marginal.h"

namespace jssm {

template <class V>
class Fold {
 public:
  // Tells whether lanes are tried before step t: after k steps, and then at each doubling.
  static bool is_due(int64_t t, int k) {
    return k > 1 && t >= k && t % k == 0 && ((t / k) & (t / k - 1)) == 0;
  }

  Fold(int64_t step, int m, int k, const Port<V>& added_variance)
      : step(step),
        b(k - 1),
        m_(m),
        k_(k),
        X_(m, m + k, false),
        A_(m, k, false),
        marginal_(m, b, added_variance) {}

  // Keeps those of the candidate lanes in which `b` adds little to X.
  [[gnu::noinline]] void choose(Mask<V> candidates, const Moments<V>& X) {
    const Real<V> most = epsilon_to<V>(-0.2);
    for (int i = 0; i < m_; i++) {
      // A state that is known exactly given b depends on b by rounding error alone.
      const Mask<V> is_known = value(X[i][i]) == 0;
      A_[i][0] = X[i][m_];
      for (int j = 1; j < k_; j++) A_[i][j] = cleared_if(is_known, X[i][m_ + j]);
    }
    marginal_.of(A_);
    lanes = candidates;
    for (int i = 0; i < m_; i++) {
      const V* left = marginal_.left[i];
      lanes = lanes && value(dot(left, left, b.d)) <= most * value(X[i][i]);
    }
  }

  // Works out the folded state, which `repeat` then gives. By now `b` must have its tangents.
  [[gnu::noinline]] void prepare(const Moments<V>& X) {
    if constexpr (kIsDual<V>) marginal_.of(A_);
    X.copy_to(X_[0]), marginal_.add_cov(X_);
    for (int i = 0; i < m_; i++) {
      X_[i][m_] = marginal_.mean[i];
      std::fill_n(X_[i] + m_ + 1, b.d, V{});
      for (int j = 0; j < m_ + k_; j++) X_[i][j] = where(lanes, X_[i][j], X[i][j]);
    }
  }

  void repeat(Moments<V>& X) const { X.assign(X_[0]); }

  // Takes the gradient in X from after the fold to before it, and adds the gradient in b.
  [[gnu::noinline]] void pull_back(Moments<V>& G, PosteriorGradient<V>& on_b) const {
    Matrix<V> on_cov(m_, m_, false), on_A(m_, k_);
    Row<V> on_mean(m_);
    for (int i = 0; i < m_; i++) {
      for (int j = 0; j < m_; j++) on_cov[i][j] = zero_unless(lanes, G[i][j]);
      on_mean[i] = zero_unless(lanes, G[i][m_]);
    }
    marginal_.pull_back(A_, on_mean, &on_cov, nullptr, on_A, on_b);
    for (int i = 0; i < m_; i++) {
      for (int j = 1; j < k_; j++) G[i][m_ + j] = where(lanes, on_A[i][j], G[i][m_ + j]);
    }
  }

  const int64_t step;  // before which it comes
  Posterior<V> b;
  Mask<V> lanes{};

 private:
  const int m_, k_;
  Matrix<V> X_, A_;
  Marginal<V> marginal_;
};

}  // namespace jssm
