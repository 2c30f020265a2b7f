// The Schur recursion of schur.py, with its score:
//
//     F = a[0]    v = w[t] - s[0]    k = b[0] / F
//     a <- a - k b    b <- shift(b - k a)    s <- shift(s + a v / F)
//
// b and s are windows that slide along buffers, so a shift only adds the next value of the AR
// recursion. The score runs the steps backwards. It keeps each a, and rebuilds b and s from them.
#pragma once

#include "passes/triangle.h"

namespace jssm {

// Arguments: autocovariances, AR coefficients, the columns w, their length, the degrees of freedom
// and the scale. Results: the terms, and then if kScore the gradients in the first three, and else
// each step's F and v, which are 1 and 0 beyond the length.
template <bool kScore, class V>
void schur(Group<V>& group) {
  const int lags = group.call.states, order = group.call.shocks, k = group.call.columns;
  const int64_t n = group.call.steps;
  const Port<V> autocov = group.argument(lags), coefficients = group.argument(order);
  const Port<V> columns = group.argument(k, n);
  const Real<V> length = value(group.argument(1).load(0, 0));
  const V degrees = group.argument(1).load(0, 0);
  const V scale = group.argument(1).load(0, 0), one = constant<V>(1);
  const Real<V> half = constant<V>(0.5);
  if (order >= lags) throw std::invalid_argument("there must be more lags than AR coefficients");
  int steps = 0;
  for (int l = 0; l < kLanes<V>; l++) {
    if (lane(length, l) > 0)
      steps = std::max(steps, int(std::min<int64_t>(n, std::llround(lane(length, l)))));
  }

  // Row 0 of `windows` is b, and the others are s. Row t of `tape` is a, then 1 / F, k and v.
  Matrix<V> windows(1 + k, steps + lags + 1), tape(kScore ? steps + 1 : 2, lags + 2 + k, false);
  Row<V> ar(order);  // The longest lag comes first.
  Row<Real<V>> column_scale(k);
  for (int j = 0; j < order; j++) ar[j] = coefficients.load(0, order - 1 - j);
  const auto extend = [&](V* next) { *next = dot(ar.data(), next - order, order); };
  for (int j = 0; j < lags; j++) tape[0][j] = windows[0][j] = autocov.load(0, j);
  extend(windows[0] + lags);

  const Port<V> sums = group.result(4);
  const Port<V> variances = kScore ? Port<V>{} : group.result(1, n);
  const Port<V> innovations = kScore ? Port<V>{} : group.result(k, n);
  for (int64_t t = steps; t < n; t++) variances.store(t, &one);
  innovations.clear_from(steps);

  Terms<V> terms;
  Triangle<V> rows(k);
  Real<V> time{};
  for (int t = 0; t < steps; t++, time += 1) {
    V* __restrict a = tape[kScore ? t : t % 2], * __restrict next =
                                                    tape[kScore ? t + 1 : 1 - t % 2];
    V* __restrict b = windows[0] + t + 1, *v = a + lags + 2;
    const Mask<V> inside = time < length;
    const V f = a[lags] = zero_unless(inside, one / a[0]), reflection = a[lags + 1] = b[0] * f;
    const V F = where(inside, a[0], one);
    terms.log_det.add(F);
    for (int j = 0; j < lags; j++) {
      const V own = a[j], other = b[j];
      next[j] = own - reflection * other, b[j] = other - reflection * own;
    }
    extend(b + lags);
    for (int c = 0; c < k; c++) {
      V* s = windows[1 + c] + t;
      v[c] = zero_unless(inside, columns.load(t, c) - s[0]);
      add_multiple(s, v[c] * f, a, lags);
      extend(s + lags);
      column_scale[c] += value(v[c] * f * v[c]);
    }
    rows.add(v, sqrt(f));
    if constexpr (!kScore) variances.store(t, &F), innovations.store(t, v);
  }
  Posterior<V> regression(k - 1);
  for (int c = 0; c < k; c++) column_scale[c] = sqrt(column_scale[c]);
  rows.solve(column_scale + 1, regression, terms);
  terms.store(sums);
  if constexpr (!kScore) return;

  const Port<V> on_autocov = group.result(lags), on_coefficients = group.result(order);
  const Port<V> on_columns = group.result(k, n);
  on_columns.clear_from(steps);
  RowWeights<V> weights(regression, terms.scale_or_best(scale, degrees));
  Matrix<V> adjoints(1 + k, windows.columns);
  Row<V> on_a(lags), on_ar(order), weighted(k);
  const auto retract = [&](const V* next, V* adjoint) {
    add_multiple(on_ar.data(), *adjoint, next - order, order);
    add_multiple(adjoint - order, *adjoint, ar.data(), order);
  };
  for (int t = steps - 1; t >= 0; t--) {
    const V* __restrict a = tape[t], *v = a + lags + 2, f = a[lags], reflection = a[lags + 1];
    V* __restrict b = windows[0] + t + 1, * __restrict db = adjoints[0] + t + 1, * __restrict da = on_a;
    V through_a{}, through_b{};
    retract(b + lags, db + lags);
    for (int j = 0; j < lags; j++) {
      const V on_next = da[j], on_b = db[j], earlier = b[j] + reflection * a[j];
      through_a += on_next * earlier, through_b += on_b * a[j];
      b[j] = earlier, da[j] = on_next - reflection * on_b, db[j] = on_b - reflection * on_next;
    }
    const V dk = -(through_a + through_b);
    db[0] += dk * f;
    V df = dk * b[0] - half * weights.apply(v, k, weighted);
    for (int c = 0; c < k; c++) {
      V *s = windows[1 + c] + t, *ds = adjoints[1 + c] + t;
      if (order > 0) retract(s + lags, ds + lags), add_multiple(s, -v[c] * f, a, lags);
      const V along = dot(ds, a, lags), dv = f * (along - weighted[c]);
      add_multiple(da, v[c] * f, ds, lags);
      df += along * v[c], ds[0] -= dv;
      if (on_columns.wanted()) on_columns.store(t, c, dv);
    }
    da[0] -= f * (f * df + half);
  }
  for (int j = 0; j < lags; j++) windows[0][j] = tape[0][j];
  retract(windows[0] + lags, adjoints[0] + lags);
  add_multiple(on_a.data(), one, adjoints[0], lags);
  std::reverse(on_ar.data(), on_ar + order);
  on_autocov.store(0, on_a), on_coefficients.store(0, on_ar);
}

}  // namespace jssm
