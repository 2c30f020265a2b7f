// Each state and output given the data so far, as in filtering.py. With no data, it is a forecast.
#pragma once

#include "passes/forward.h"

namespace jssm {

// Tells which outputs have infinite variance, as `diffuse.unbounded` does.
template <class V>
void store_unbounded(System<V>& s, const Posterior<V>& b, const Marginal<V>& state,
                     const Port<V>& port, int64_t t) {
  for (int i = 0; i < s.p; i++) port.store(t, i, V{});
  if (!b.any_open()) return;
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

// Arguments: a system, and the posterior of b to start from.
template <class V>
void filter(Group<V>& group) {
  System<V> s(group);
  const int64_t n = s.n;
  const int m = s.m, k = s.k, p = s.p;
  Posterior<V> b(k - 1);
  b.load(group);
  const Port<V> output_mean = group.result(p, n), output_cov = group.result(p * p, n);
  const Port<V> unbounded = group.result(p, n), closed = group.result(p, n);
  const Port<V> predicted_mean = group.result(m, n), predicted_cov = group.result(m * m, n);
  const Port<V> mean = group.result(m, n), cov = group.result(m * m, n);
  const Port<V> diffuse_cov = group.result(m * m, n);

  Forward<V> forward(s, n, false);
  Marginal<V> state(m, b, s.added_variance), output(p, b, s.added_variance);
  Matrix<V> Y(p, p + k), X(m, m + k);
  Row<V> row(k);
  Row<Real<V>> scale(k);
  for (int64_t t = 0; t < n; t++) {
    s.move_to(t);
    forward.X.transform_into(Y, s.Z);
    for (int i = 0; i < p; i++) {
      Y[i][p] += s.intercept(i);
      for (const auto& entry : s.H[i]) Y[i][entry.column] += entry.value;
    }
    output.of(Y);
    output_mean.store(t, output.mean), output.store_cov(Y, output_cov, t);
    if (predicted_mean.wanted() || b.any_open()) state.of(forward.X);
    predicted_mean.store(t, state.mean), state.store_cov(forward.X, predicted_cov, t);
    if (unbounded.wanted()) store_unbounded(s, b, state, unbounded, t);

    if (mean.wanted()) forward.X.copy_to(X[0]);
    forward.step(t);
    forward.add_up(t, [](int, const V*, V) {});
    const bool any_open = b.any_open();
    for (int j = 0; any_open && j + 1 < k; j++) scale[j] = sqrt(forward.scale[j]);
    for (int i = 0; i < p; i++) {
      const V *record = forward.record(t, i), weight = sqrt(forward.precision(t, i));
      for (int j = 0; j < k; j++) row[j] = weight * record[m + j];
      const Mask<V> closes =
          any(value(weight) != 0) ? b.absorb(row, scale, forward.terms) : Mask<V>{};
      if (closed.wanted()) closed.store(t, i, one_if<V>(closes));
      if (mean.wanted()) forward.update(X, record);
    }
    if (!mean.wanted()) continue;
    state.of(X);
    mean.store(t, state.mean), state.store_cov(X, cov, t);
    for (int i = 0; diffuse_cov.wanted() && i < m * m; i++) {
      V sum{};
      for (int j = 0; any_open && j < b.d; j++)
        sum += state.loading(i / m, j) * state.loading(i % m, j);
      diffuse_cov.store(t, i, sum);
    }
  }
}

}  // namespace jssm
