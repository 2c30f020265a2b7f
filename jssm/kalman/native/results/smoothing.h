// The smoothers of backward.py, smoothing.py and disturbances.py, one output at a time.
//
// The score of the later data given b is Y = [N, R], with r = R [1, b]. With K = M / F, an output
// gives
//
//     [q', g'] = K' Y     u = -(w / F + g)     D = 1 / F + q' K
//     R <- R + z u'       N <- N - z q' - q z' + D z z'
//
// and a transition Y <- [T' N T, T' R]. Given b, the smoothed state is [P - P N P, A + P R].
#pragma once

#include "passes/checkpoints.h"
#include "passes/evidence.h"

namespace jssm {

template <class V>
class Backward {
 public:
  explicit Backward(System<V>& s)
      : Y(s.m, s.k),
        errors(s.p, s.p + s.k),
        s_(s),
        back_(s.transition, s.m, s.m, Sparse<V>::kTransposed),
        later_(s.p, Y.columns) {}

  // Takes Y from the score of x[t+1] to that of x[t].
  [[gnu::noinline]] void step(const Forward<V>& forward, int64_t t) {
    const int m = s_.m, p = s_.p, k = s_.k, width = Y.columns;
    back_.move_to(t);
    Y.transform(back_);
    for (int i = p - 1; i >= 0; i--) {
      const V *M = forward.record(t, i).row, *w = M + m, f = forward.record(t, i).precision();
      const auto z = s_.rows()[i];
      V *q = later_[i], *u = errors[i] + p;
      combine_rows(q, M, m, Y, width);
      for (int j = 0; j < k; j++) u[j] = -f * (w[j] + q[m + j]);
      for (int j = 0; j < m; j++) q[j] *= -f;
      const V D = errors[i][i] = f - f * dot(q, M, m);
      for (const auto& entry : z) {
        for (int j = 0; j < m; j++) Y[j][entry.column] += entry.value * q[j];
      }
      for (const auto& entry : z) q[entry.column] += D * entry.value;
      for (const auto& entry : z) {
        add_multiple(Y[entry.column], entry.value, q, m);
        add_multiple(Y[entry.column] + m, entry.value, u, k);
      }
      // Each later row of `later_` is the covariance of that output's u with r.
      for (int j = i + 1; j < p; j++) {
        const V cov = errors[i][j] = errors[j][i] = -f * dot(later_[j], M, m);
        for (const auto& entry : z) later_[j][entry.column] += cov * entry.value;
      }
    }
  }

  Moments<V> Y;
  Matrix<V> errors;  // [D, u'] for the step's independent outputs

 private:
  System<V>& s_;
  Sparse<V> back_;
  Matrix<V> later_;
};

// Argument: a system. Results: the terms, the posterior of b, and the moments that are wanted.
template <class V>
void smooth_states(Group<V>& group) {
  System<V> s(group);
  const int64_t n = s.n;
  const int m = s.m, k = s.k, width = m + k;
  Forward<V> forward(s, n, true);
  Checkpoints<V> checkpoints(forward, n, m * width);
  Matrix<V> predicted(checkpoints.span, m * width, false);
  const auto note = [&](int64_t t) {
    if (checkpoints.holds(t)) forward.X.copy_to(predicted[checkpoints.slot(t)]);
  };
  Evidence<V> evidence(s, forward);
  evidence.run(n, [&](int64_t t) { checkpoints.keep(t), note(t); });
  const Posterior<V>& b = evidence.b;
  evidence.terms.store(group.result(4));
  b.store(group);
  const Port<V> mean = group.result(m, n), cov = group.result(m * m, n);
  const Port<V> lag_cov = group.result(m * m, n);

  Backward<V> backward(s);
  Marginal<V> marginal(m, b, s.added_variance);
  Matrix<V> X(m, width), shrink(m, m), square(m, m);
  Matrix<V> moved(m, m), later_shrink(m, m), later_left(m, b.d);
  Row<V> r(m), means(m);
  for (int64_t t = n - 1; t >= 0; t--) {
    checkpoints.recall(t, [&](int64_t i) { note(i), forward.step(i); });
    X.assign(predicted[checkpoints.slot(t)]);
    s.revisit(t);
    backward.step(forward, t);
    if (!cov.wanted() && !lag_cov.wanted()) {
      for (int i = 0; i < m; i++) r[i] = b.expected(backward.Y[i] + m);
      for (int i = 0; i < m; i++) means[i] = b.expected(X[i] + m) + dot(X[i], r.data(), m);
      mean.store(t, means);
      continue;
    }
    const View<V> P = X.part(0, m), A = X.part(m, k);
    const Moments<V>& Y = backward.Y;
    multiply<V>(shrink, Into::kReplace, P, Y.part(0, m));
    multiply<V>(A, Into::kAdd, P, Y.part(m, k));
    marginal.of(A);
    mean.store(t, marginal.mean);
    if (cov.wanted()) {
      for (int i = 0; i < m; i++) copy(square[i], X[i], i + 1);
      multiply<V>(square, Into::kSubtract, shrink, P, Part::kLower);
      marginal.add_cov(square);
      cov.store(t, square[0]);
    }
    if (!lag_cov.wanted()) continue;
    // Given b, Cov(x[t+1], x[t]) = (I - P[t+1] N[t]) T P[t|t].
    for (int i = 0; i < s.p; i++) forward.update(X, forward.record(t, i));
    for (int i = 0; i < m; i++) s.T.multiply_row(i, X, m, moved[i]);
    square.assign(moved[0]);
    multiply<V>(square, Into::kSubtract, later_shrink, moved);
    if (b.d > 0) multiply<V>(square, Into::kAdd, later_left, marginal.right.t());
    lag_cov.store(t, square[0]);
    later_shrink.assign(shrink[0]), later_left.assign(marginal.left[0]);
  }
}

// What the data say of one noise: its gradient, and that gradient's variance without and with b.
template <class V>
class NoiseScore {
 public:
  NoiseScore(Group<V>& group, int size, const System<V>& s, const Posterior<V>& b)
      : size_(size),
        gradient_(group.result(size, s.n)),
        variance_(group.result(size * size, s.n)),
        given_b_(group.result(size * size, s.n)),
        marginal_(size, b, s.added_variance) {}

  void store(int64_t t, const Matrix<V>& score) {
    marginal_.of(score.part(size_, score.columns - size_));
    gradient_.store(t, marginal_.mean), marginal_.store_cov(score, variance_, t, Into::kSubtract);
    for (int i = 0; given_b_.wanted() && i < size_; i++) {
      for (int j = 0; j < size_; j++) given_b_.store(t, i * size_ + j, score[i][j]);
    }
  }

 private:
  int size_;
  Port<V> gradient_, variance_, given_b_;
  Marginal<V> marginal_;
};

// Arguments: a system and its selection. Results: a `NoiseScore` for e[t], and one for w[t].
template <class V>
void noise_scores(Group<V>& group) {
  System<V> s(group);
  const int shocks = group.call.shocks;
  Sparse<V> selected(group.argument(s.m * shocks, s.n), shocks, s.m, Sparse<V>::kTransposed);
  Forward<V> forward(s, s.n, true);
  Evidence<V> evidence(s, forward);
  evidence.run(s.n, [](int64_t) {});
  const Posterior<V>& b = evidence.b;
  NoiseScore<V> on_obs(group, s.p, s, b), on_state(group, shocks, s, b);
  Backward<V> backward(s);
  Matrix<V> score(shocks, shocks + s.k), &errors = backward.errors;
  for (int64_t t = s.n - 1; t >= 0; t--) {
    s.revisit(t), selected.move_to(t);
    backward.Y.transform_into(score, selected);
    on_state.store(t, score);
    backward.step(forward, t);
    s.to_given_outputs(errors[0], errors.columns);
    s.to_given_outputs(errors[0] + s.p, s.k, errors.columns);
    on_obs.store(t, errors);
  }
}

}  // namespace jssm
