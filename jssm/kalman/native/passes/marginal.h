// Integrating b out of variables that have the moments X = [P, A] given b, as `marginal` in
// diffuse.py does. With A = [a, E] and the posterior's basis B:
//
//     mean = a + E b      left = E B      covariance = P + left C left'
//
// C is the identity on closed directions. On open ones it is -N' S N: the data have not replaced
// the variances S that the start added there, so they are taken off again.
#pragma once

#include <optional>

#include "passes/diffuse.h"

namespace jssm {

template <class V>
class Marginal {
 public:
  Marginal(int size, const Posterior<V>& b, const Port<V>& added_variance)
      : mean(size), left(size, b.d), right(size, b.d), size_(size), b_(b), added_(b.d), work_(b.d) {
    added_variance.load_step(0, added_);
  }

  // Finds the mean, and factors of the finite covariance that b adds, which is left right'.
  // An A of one column does not depend on b.
  [[gnu::noinline]] void of(View<V> A) {
    d_ = A.columns - 1, any_open_ = d_ > 0 && b_.any_open();
    for (int i = 0; i < size_; i++) mean[i] = A(i, 0) + dot(&A(i, 0) + 1, b_.mean.data(), d_);
    if (d_ == 0) return;
    multiply<V>(left, Into::kReplace, A.part(1, d_), b_.basis);
    right.assign(left[0]);
    for (int i = 0; any_open_ && i < size_; i++) {
      for (int j = 0; j < d_; j++) right[i][j] = loading(i, j);
      for (int j = 0; j < d_; j++) work_[j] = -added_[j] * dot(b_.basis[j], right[i], d_);
      combine_rows(right[i], work_.data(), d_, b_.basis, d_);
      for (int j = 0; j < d_; j++) right[i][j] = where(b_.open[j], right[i][j], left[i][j]);
    }
  }

  // Adds the covariance that b gives to the first square of X, or takes it off. Only the lower
  // triangle is read, and the result is symmetric.
  void add_cov(const Matrix<V>& X, Into into = Into::kAdd) const {
    if (d_ > 0) multiply(X.part(0, size_), into, left.view(), right.t(), Part::kLower);
    mirror(X);
  }

  // Stores that sum, if it is wanted.
  [[gnu::noinline]] void store_cov(const Matrix<V>& X, const Port<V>& port, int64_t t,
                                   Into into = Into::kAdd) {
    if (!port.wanted()) return;
    if (!cov_) cov_.emplace(size_, size_);
    for (int i = 0; i < size_; i++) copy((*cov_)[i], X[i], i + 1);
    add_cov(*cov_, into);
    port.store(t, (*cov_)[0]);
  }

  bool any_open() const { return any_open_; }

  // An entry of D, in the infinite part D D' of the covariance.
  V loading(int i, int j) const { return zero_unless(b_.open[j], left[i][j]); }

  // Takes gradients in the mean, the covariance and D D' back to A and to the posterior, and adds
  // them there. The last two are symmetric, or null for zero. `of(A)` must have come first.
  [[gnu::noinline]] void pull_back(View<V> A, const V* on_mean, const Matrix<V>* on_cov,
                                   const Matrix<V>* on_infinite, const Matrix<V>& on_A,
                                   PosteriorGradient<V>& on_b) const {
    for (int i = 0; i < size_; i++) {
      on_A[i][0] += on_mean[i];
      add_multiple(on_A[i] + 1, on_mean[i], b_.mean.data(), d_);
      add_multiple(on_b.mean.data(), on_mean[i], &A(i, 0) + 1, d_);
    }
    if (d_ == 0 || !(on_cov || (on_infinite && any_open_))) return;
    Matrix<V> on_left(size_, d_);
    if (on_cov) multiply<V>(on_left, Into::kReplace, on_cov->part(0, size_), right);
    if (any_open_) pull_back_open(on_cov, on_infinite, on_left, on_b);
    for (int i = 0; i < size_ * d_; i++) on_left[0][i] += on_left[0][i];
    multiply<V>(on_A.part(1, d_), Into::kAdd, on_left, b_.basis.t());
    multiply<V>(on_b.basis, Into::kAdd, A.part(1, d_).t(), on_left);
  }

  Row<V> mean;
  Matrix<V> left, right;

 private:
  // Adds half of what D D' gives to the gradient in `left`, and what C gives to that in N.
  void pull_back_open(const Matrix<V>* on_cov, const Matrix<V>* on_infinite,
                      const Matrix<V>& on_left, PosteriorGradient<V>& on_b) const {
    Matrix<V> D(size_, d_), image(size_, d_), on_C(d_, d_), on_N(d_, d_);
    for (int i = 0; i < size_; i++) {
      for (int j = 0; j < d_; j++) D[i][j] = loading(i, j);
    }
    if (on_infinite) multiply<V>(on_left, Into::kAdd, *on_infinite, D);
    if (!on_cov) return;
    multiply<V>(image, Into::kReplace, on_cov->part(0, size_), D);
    multiply<V>(on_C, Into::kReplace, D.t(), image);
    multiply<V>(on_N, Into::kReplace, b_.basis, on_C);
    for (int i = 0; i < d_; i++) add_multiple(on_b.basis[i], -added_[i] - added_[i], on_N[i], d_);
  }

  const int size_;
  const Posterior<V>& b_;
  int d_ = 0;
  bool any_open_ = false;
  Row<V> added_, work_;
  std::optional<Matrix<V>> cov_;
};

}  // namespace jssm
