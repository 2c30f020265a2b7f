// Each state and output given the data so far, as in filtering.py. With no data, it is a forecast.
#pragma once

#include "passes/forward.h"

namespace jssm {

// Tells which outputs have infinite variance, as `diffuse.unbounded` does.
template <class V>
void store_unbounded(System<V>& s, const Posterior<V>& b, const Marginal<V>& state,
                     const Port<V>& port, int64_t t) {
  using R = Real<V>;
  Row<R> weights(s.m);
  Row<V> column(s.m);
  Row<Mask<V>> unbounded(s.p);
  for (int i = 0; i < s.m; i++) weights[i] = value(s.state_weights.load(0, i));
  for (int j = 0; j < b.d; j++) {
    R largest{};
    for (int i = 0; i < s.m; i++)
      largest = max(largest, weights[i] * abs(value(state.loading(i, j))));
    for (int i = 0; i < s.m; i++) {
      const R x = value(state.loading(i, j));
      column[i] = weights[i] > 0 && weights[i] * abs(x) <= b.tolerance * largest ? R{} : x;
    }
    for (int i = 0; i < s.p; i++) {
      R size{};
      for (const auto& z : s.Z[i]) size += abs(value(z.value * column[z.column]));
      unbounded[i] = unbounded[i] || abs(value(s.Z.dot(i, column))) > b.tolerance * size;
    }
  }
  for (int i = 0; i < s.p; i++) port.store(t, i, one_if<V>(unbounded[i]));
}

// The forward pass, with the posterior of b after each output. Argument: that before any.
template <class V>
class Filter {
 public:
  Filter(Group<V>& group, System<V>& s, bool taped)
      : forward(s, s.n, taped), b(s.k - 1), absorption(b.d), s_(s), row_(s.k) {
    b.load(group);
  }

  // To be called before each step.
  [[gnu::noinline]] void try_fold(int64_t t) {
    if (forward.is_narrow() || !Fold<V>::is_due(t, s_.k)) return;
    Fold<V>& fold = forward.begin_fold(t);
    const Mask<V> candidates = !forward.folded && !b.is_open();
    if (any(candidates)) {
      Row<V> copy(b.size());
      b.copy_to(copy), fold.b.assign(copy);
      fold.choose(candidates, forward.X);
    }
    forward.end_fold(Mask<V>{});
  }

  // Conditions b on output i of the step just taken, and tells whether that closed a direction.
  Mask<V> absorb(int64_t t, int i) {
    const Record<V> record = forward.record(t, i);
    if (forward.is_narrow() || !any(value(record.weight()) != 0)) return Mask<V>{};
    return absorption.absorb(b, whitened(record), b.any_open() ? forward.roots_of_scale() : nullptr,
                             terms_);
  }

  // Returns the log-likelihood of step t given the earlier ones. It must follow `absorb` for each
  // output, at every step.
  [[gnu::noinline]] V step_loglik(int64_t t) {
    LogSum<V> precisions;
    Mask<V> impossible{};
    for (int i = 0; i < s_.p; i++) {
      const Record<V> record = forward.record(t, i);
      const V f = record.precision(), error = record.row[s_.m];
      const Mask<V> used = value(f) != 0, fixed = s_.observed[i] && !used;
      terms_.observed += one_if<V>(used);
      precisions.add(where(used, f, V(constant<V>(1))));
      if (forward.is_narrow()) terms_.squares += error * f * error;
      if (!any(fixed)) continue;
      const Real<V> miss = abs(value(error)) - 10 * sqrt(forward.floor[i]);
      impossible = impossible || (fixed && miss > s_.negligible * largest_size(i));
    }
    Terms<V> own = std::exchange(terms_, Terms<V>{});
    own.log_det.subtract(precisions);
    const Real<V> log_two_pi = constant<V>(std::log(2 * std::acos(-1.0)));
    own.squares += zero_unless(impossible, constant<V>(Limits<V>::infinity()));
    return constant<V>(-0.5) * (log_two_pi * own.observed + own.log_det.total() + own.squares);
  }

  const V* whitened(Record<V> record) {
    for (int j = 0; j < s_.k; j++) row_[j] = record.weight() * record.row[s_.m + j];
    return row_;
  }

  Forward<V> forward;
  Posterior<V> b;
  Absorption<V> absorption;

 private:
  // Returns the largest |y| + |d| of an output, against which a miss is judged.
  Real<V> largest_size(int output) {
    if (!sizes_) {
      Row<Real<V>>& sizes = sizes_.emplace(s_.p);
      for (int64_t t = 0; t < s_.n; t++) {
        for (int i = 0; i < s_.p; i++) {
          const V y = s_.data.load(t, i), d = s_.obs_intercept.load(t, i);
          sizes[i] = max(sizes[i], abs(value(y)) + abs(value(d)));  // A NaN leaves it as it is.
        }
      }
    }
    return (*sizes_)[output];
  }

  System<V>& s_;
  Row<V> row_;
  Terms<V> terms_;  // since the last call of `step_loglik`
  std::optional<Row<Real<V>>> sizes_;
};

// Stores the D D' in an infinite covariance.
template <class V>
void store_infinite_cov(const Marginal<V>& state, const Port<V>& port, int64_t t) {
  const int m = static_cast<int>(state.left.rows), d = state.any_open() ? state.left.columns : 0;
  Matrix<V> D(m, d, false), cov(m, m, false);
  for (int i = 0; i < m; i++) {
    for (int j = 0; j < d; j++) D[i][j] = state.loading(i, j);
  }
  multiply<V>(cov, Into::kReplace, D, D.t());
  port.store(t, cov[0]);
}

// Arguments: a system, and the posterior of b to start from.
// Results: the fields of `FilterArrays` in filtering.py, at the steps that are reported.
template <class V>
void filter(Group<V>& group) {
  System<V> s(group);
  const int64_t first = group.call.unreported, n = s.n - first;
  const int m = s.m, p = s.p;
  Filter<V> pass(group, s, false);
  const Port<V> output_mean = group.result(p, n), output_cov = group.result(p * p, n);
  const Port<V> predicted_mean = group.result(m, n), predicted_cov = group.result(m * m, n);
  const Port<V> mean = group.result(m, n), cov = group.result(m * m, n);
  const Port<V> diffuse_cov = group.result(m * m, n), step_loglik = group.result(1, n);
  const Port<V> unbounded = group.result(p, n), closed = group.result(p, n);
  unbounded.clear_from(0);

  Forward<V>& forward = pass.forward;
  Marginal<V> state(m, pass.b, s.added_variance), output(p, pass.b, s.added_variance);
  Matrix<V> Y(p, p + s.k), X(m, m + s.k);
  for (int64_t t = 0; t < s.n; t++) {
    pass.try_fold(t);
    const int64_t at = t - first;
    const int k = forward.X.columns - m;
    const bool is_reported = at >= 0, is_open = k > 1 && pass.b.any_open();
    const bool of_predicted = is_reported && (predicted_mean.wanted() || predicted_cov.wanted() ||
                                              (unbounded.wanted() && is_open));
    const bool of_filtered = is_reported && (mean.wanted() || cov.wanted() || diffuse_cov.wanted());
    // Only the covariances need P, which is most of X.
    const int from = predicted_cov.wanted() || cov.wanted() ? 0 : m;
    for (int i = 0; (of_predicted || of_filtered) && i < m; i++)
      copy(X[i] + from, forward.X[i] + from, m + k - from);

    if (is_reported && output_mean.wanted()) {
      s.move_to(t);
      forward.X.transform_into(Y, s.Z);
      for (int i = 0; i < p; i++) {
        Y[i][p] += s.intercept(i);
        for (const auto& entry : s.H[i]) Y[i][entry.column] += entry.value;
      }
      output.of(Y.part(p, k));
      output_mean.store(at, output.mean), output.store_cov(Y, output_cov, at);
    }
    if (of_predicted) {
      state.of(X.part(m, k));
      predicted_mean.store(at, state.mean), state.store_cov(X, predicted_cov, at);
      if (unbounded.wanted() && is_open)
        s.revisit(t), store_unbounded(s, pass.b, state, unbounded, at);
    }

    forward.step(t), forward.measure_responses(t);
    for (int i = 0; i < p; i++) {
      const Mask<V> closes = pass.absorb(t, i);
      if (is_reported && closed.wanted()) closed.store(at, i, one_if<V>(closes));
      if (of_filtered) forward.update(X, forward.record(t, i), from);
    }
    if (step_loglik.wanted()) {
      const V term = pass.step_loglik(t);
      if (is_reported) step_loglik.store(at, 0, term);
    }
    if (!of_filtered) continue;
    state.of(X.part(m, k));
    mean.store(at, state.mean), state.store_cov(X, cov, at);
    if (diffuse_cov.wanted()) store_infinite_cov(state, diffuse_cov, at);
  }
}

}  // namespace jssm
