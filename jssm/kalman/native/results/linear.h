// The linear systems of linalg.py and schur.py.
#pragma once

#include "algebra/matrices.h"

namespace jssm {

// Solves A X = B by Gaussian elimination. Each lane takes its own pivots.
// Arguments: A, with `states` rows, and B, with `columns` columns. Result: X.
template <class V>
void solve(Group<V>& group) {
  const int m = group.call.states, k = group.call.columns, width = m + k;
  const Port<V> matrix = group.argument(m * m), right = group.argument(m * k);
  const Port<V> solution = group.result(m * k);
  Matrix<V> table(m, width, false);
  for (int i = 0; i < m; i++) {
    for (int j = 0; j < m; j++) table[i][j] = matrix.load(0, i * m + j);
    for (int j = 0; j < k; j++) table[i][m + j] = right.load(0, i * k + j);
  }
  for (int i = 0; i < m; i++) {
    V* pivot = table[i];
    for (int r = i + 1; r < m; r++) {
      const Mask<V> larger = abs(table[r][i]) > abs(pivot[i]);
      if (!any(larger)) continue;
      for (int j = i; j < width; j++) {
        const V own = pivot[j], other = table[r][j];
        pivot[j] = larger ? other : own, table[r][j] = larger ? own : other;
      }
    }
    for (int j = width - 1; j >= i; j--) pivot[j] /= pivot[i];
    for (int r = i + 1; r < m; r++) {
      add_multiple(table[r] + i + 1, -table[r][i], pivot + i + 1, width - i - 1);
    }
  }
  for (int i = m - 1; i >= 0; i--) {
    for (int r = 0; r < i; r++) add_multiple(table[r] + m, -table[r][i], table[i] + m, k);
    for (int j = 0; j < k; j++) solution.store(0, i * k + j, table[i][m + j]);
  }
}

// The inverse Cholesky factor G of a block of a covariance, as `whiten` in linalg.py has it.
// Arguments: the covariance, with `states` rows; 1 at each wanted element; each one's floor.
// Results: G, the block's log-determinant, and 1 at each element that was used.
template <class V>
void whiten(Group<V>& group) {
  const int m = group.call.states;
  const V one = constant<V>(1);
  Matrix<V> rest(m, m, false), inverse(m, m);
  group.argument(m * m).load_step(0, rest[0]);
  const Port<V> wanted = group.argument(m), floor = group.argument(m);
  Row<V> is_used(m);
  V log_det{};
  for (int i = 0; i < m; i++) {
    const Mask<V> used = wanted.load(0, i) != 0 && !(abs(rest[i][i]) <= floor.load(0, i));
    const V variance = where(used, rest[i][i], one), weight = one / sqrt(variance);
    inverse[i][i] = one;
    for (int j = i + 1; j < m; j++) {
      const V ratio = zero_unless(used, -rest[i][j] / variance);
      add_multiple(rest[j] + j, ratio, rest[i] + j, m - j);
      add_multiple(inverse[j], ratio, inverse[i], i + 1);
    }
    for (int j = 0; j < m; j++) inverse[i][j] = zero_unless(used, inverse[i][j] * weight);
    log_det += log(variance), is_used[i] = one_if<V>(used);
  }
  group.result(m * m).store(0, inverse[0]);
  group.result(1).store(0, 0, log_det), group.result(m).store(0, is_used);
}

// x[t] = w[t] + ar[0] x[t-1] + ..., with zeros before the start.
// Arguments: the `states` coefficients, and w. Result: x.
template <class V>
void autoregress(Group<V>& group) {
  const int order = group.call.states, n = int(group.call.steps);
  const Port<V> coefficients = group.argument(order), inputs = group.argument(n);
  Row<V> ar(order), x(order + n);  // `ar` has the longest lag first.
  for (int j = 0; j < order; j++) ar[j] = coefficients.load(0, order - 1 - j);
  for (int t = 0; t < n; t++) x[order + t] = inputs.load(0, t) + dot(ar.data(), x + t, order);
  group.result(n).store(0, x + order);
}

}  // namespace jssm
