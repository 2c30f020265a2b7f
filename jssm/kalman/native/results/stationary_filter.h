// The filter of stationary_filter.py, with its score. D is what the data have taken off the
// stationary covariance, and c is that covariance times the design z:
//
//     g = c - D z    F = z' g + h    v = w[t] - z' a
//     a <- T (a + g v / F)    D <- T (D + g g' / F) T'
//
// The score runs the steps backwards, over a tape of each step's T and filtered moments.
#pragma once

#include "algebra/exponential.h"
#include "passes/triangle.h"

namespace jssm {

// Each step's T. It is given, or else it is the `RealPoles` of stationary_filter.py, with `powers`
// coefficients in each entry.
template <class V, class States>
class Transitions {
 public:
  Transitions(Group<V>& group, States states)
      : m(states), powers(group.call.shocks), rates(m), coefficients(powers * m * m), on_rates(m) {
    if (powers > 0) {
      group.argument(m).load_step(0, rates);
      group.argument(powers * m * m).load_step(0, coefficients);
    }
    steps = group.argument(powers > 0 ? 1 : m * m, group.call.steps);
  }

  // Writes T, and each row's factor exp(-x).
  [[gnu::always_inline]] void load(int64_t t, V* __restrict T, V* __restrict decay) {
    if (powers == 0) {
      for (int i = 0; i < m * m; i++) T[i] = steps.load(t, i);
      return;
    }
    const V gap = steps.load(t, 0);
    for (int i = 0; i < m; i++) {
      const V x = rates[i] * gap;
      V weight = decay[i] = exp_of_negative(-x);
      for (int j = 0; j < m; j++) T[i * m + j] = weight * coefficients[i * m + j];
      for (int power = 1; power < powers; power++) {
        weight = weight * x;
        for (int j = 0; j < m; j++) T[i * m + j] += weight * coefficients[(power * m + i) * m + j];
      }
    }
  }

  // Opens the results. Their gradient is zero from the step `end` on.
  void begin_score(Group<V>& group, int64_t end) {
    if (powers > 0) rates_slope = group.result(m);
    steps_slope = group.result(steps.size, group.call.steps);
    steps_slope.clear_from(end);
  }

  // Takes the gradient in one step's T back to the arguments.
  [[gnu::always_inline]] void pull_back(int64_t t, const V* T, const V* decay, const V* on_T) {
    if (powers == 0) {
      for (int i = 0; i < steps_slope.size; i++) steps_slope.store(t, i, on_T[i]);
      return;
    }
    const V gap = steps.load(t, 0);
    V on_gap{};
    for (int i = 0; i < m; i++) {
      V on_x = -dot(on_T + i * m, T + i * m, m), weight = decay[i];
      for (int power = 1; power < powers; power++) {
        const V along = dot(on_T + i * m, coefficients + (power * m + i) * m, m);
        on_x += constant<V>(power) * weight * along, weight = weight * (rates[i] * gap);
      }
      on_rates[i] += on_x * gap, on_gap += on_x * rates[i];
    }
    if (steps_slope.wanted()) steps_slope.store(t, 0, on_gap);
  }

  void end_score() {
    if (powers > 0) rates_slope.store(0, on_rates);
  }

 private:
  const States m;
  const int powers;
  Row<V> rates, coefficients, on_rates;
  Port<V> steps, steps_slope, rates_slope;  // The steps are T itself, or the gaps.
};

template <bool kScore, class V, class States>
void stationary_filter_of_size(Group<V>& group, States m) {
  const int k = group.call.columns;
  const int64_t n = group.call.steps;
  Row<V> cross(m), design(m);
  group.argument(m).load_step(0, cross), group.argument(m).load_step(0, design);
  const Port<V> noise = group.argument(1, n), columns = group.argument(k, n);
  const V degrees = group.argument(1).load(0, 0), scale = group.argument(1).load(0, 0);
  Transitions<V, States> transitions(group, m);
  const V* __restrict z = design, one = constant<V>(1);
  const Real<V> half = constant<V>(0.5);
  const auto is_seen = [](V x) { return value(x) == value(x); };
  int64_t steps = n;
  while (steps > 0 && !any(is_seen(columns.load(steps - 1, 0)))) steps--;

  // A row of the tape holds T, its decays, the filtered D, g, 1 / F, each column's v, and its
  // filtered a.
  const int at_D = m * m + m, at_g = at_D + m * m, at_v = at_g + m + 1, at_a = at_v + k;
  Matrix<V> tape(kScore ? steps : 1, at_a + k * m, false);
  Row<V> explained(m * m), means(k * m), product(m * m);
  Row<Real<V>> column_scale(k);
  Terms<V> terms;
  Triangle<V> rows(k);
  for (int64_t t = 0; t < steps; t++) {
    V* __restrict T = tape[kScore ? t : 0], * __restrict filtered_D = T + at_D, * __restrict g = T + at_g;
    V* __restrict v = T + at_v, * __restrict D = explained, * __restrict TD = product;
    transitions.load(t, T, T + m * m);
    for (int c = 0; c < k; c++) v[c] = columns.load(t, c);
    const Mask<V> seen = is_seen(v[0]);
    for (int i = 0; i < m; i++) g[i] = cross[i] - dot(D + i * m, z, m);
    const V F = where(seen, dot(z, g, m) + noise.load(t, 0), one);
    const V f = g[m] = zero_unless(seen, one / F);
    terms.log_det.add(F);
    for (int c = 0; c < k; c++) {
      V* __restrict a = means + c * m, * __restrict filtered = T + at_a + c * m;
      v[c] = zero_unless(seen, v[c] - dot(z, a, m));
      for (int i = 0; i < m; i++) filtered[i] = a[i] + g[i] * (v[c] * f);
      for (int i = 0; i < m; i++) a[i] = dot(T + i * m, filtered, m);
      column_scale[c] += value(v[c] * f * v[c]);
    }
    rows.add(v, sqrt(f));
    for (int i = 0; i < m; i++) {
      for (int j = 0; j <= i; j++) {
        filtered_D[i * m + j] = filtered_D[j * m + i] = D[i * m + j] + g[i] * g[j] * f;
      }
    }
    for (int i = 0; i < m; i++) {
      for (int j = 0; j < m; j++) TD[i * m + j] = dot(T + i * m, filtered_D + j * m, m);
      for (int j = 0; j <= i; j++) D[i * m + j] = D[j * m + i] = dot(TD + i * m, T + j * m, m);
    }
  }
  Posterior<V> regression(k - 1);
  for (int c = 0; c < k; c++) column_scale[c] = sqrt(column_scale[c]);
  rows.solve(column_scale + 1, regression, terms);
  terms.store(group.result(4));
  if constexpr (!kScore) return;

  const Port<V> cross_slope = group.result(m);
  const Port<V> noise_slope = group.result(1, noise.steps), columns_slope = group.result(k, n);
  transitions.begin_score(group, steps), columns_slope.clear_from(steps);
  if (noise.varies()) noise_slope.clear_from(steps);
  RowWeights<V> weights(regression, terms.scale_or_best(scale, degrees));
  Row<V> on_explained(m * m), on_means(k * m), on_cross(m), on_gain(m), moved(m), weighted(k);
  Row<V> on_transition(m * m);
  V on_noise{};
  for (int64_t t = steps - 1; t >= 0; t--) {
    const V* __restrict T = tape[t], *filtered_D = T + at_D, *g = T + at_g, *v = T + at_v, f = g[m];
    V* __restrict dD = on_explained, * __restrict dg = on_gain, * __restrict dD_T = product;
    for (int i = 0; i < m; i++) {
      for (int j = 0; j < m; j++) {
        V sum{};
        for (int l = 0; l < m; l++) sum += dD[i * m + l] * T[l * m + j];
        dD_T[i * m + j] = sum;
      }
      for (int j = 0; j < m; j++) {
        V on_T = constant<V>(2) * dot(dD_T + i * m, filtered_D + j * m, m);
        for (int c = 0; c < k; c++) on_T += on_means[c * m + i] * T[at_a + c * m + j];
        on_transition[i * m + j] = on_T;
      }
    }
    transitions.pull_back(t, T, T + m * m, on_transition);
    for (int i = 0; i < m; i++) {
      for (int j = 0; j <= i; j++) {
        V sum{};
        for (int l = 0; l < m; l++) sum += T[l * m + i] * dD_T[l * m + j];
        dD[i * m + j] = dD[j * m + i] = sum;
      }
    }
    V df = -half * weights.apply(v, k, weighted);
    for (int i = 0; i < m; i++) {
      const V image = dot(dD + i * m, g, m);
      df += image * g[i], dg[i] = (f + f) * image;
    }
    for (int c = 0; c < k; c++) {
      V* __restrict da = on_means + c * m;
      for (int j = 0; j < m; j++) {
        moved[j] = V{};
        for (int i = 0; i < m; i++) moved[j] += T[i * m + j] * da[i];
      }
      const V along = dot(moved.data(), g, m), dv = f * (along - weighted[c]);
      for (int i = 0; i < m; i++) dg[i] += moved[i] * (v[c] * f), da[i] = moved[i] - z[i] * dv;
      df += along * v[c];
      if (columns_slope.wanted()) columns_slope.store(t, c, dv);
    }
    const V dF = -f * (f * df + half);
    if (noise.varies()) noise_slope.store(t, &dF);
    on_noise += dF;
    for (int i = 0; i < m; i++) on_cross[i] += dg[i] += dF * z[i];
    for (int i = 0; i < m; i++) {
      for (int j = 0; j < m; j++) dD[i * m + j] -= half * (dg[i] * z[j] + z[i] * dg[j]);
    }
  }
  cross_slope.store(0, on_cross), transitions.end_score();
  if (!noise.varies()) noise_slope.store(0, &on_noise);
}

// Arguments: c, z, h, the columns w, the degrees of freedom, the scale, and those of `Transitions`.
// The first column is NaN at a missing step. Results: the terms, and if kScore the gradients in c,
// h, w, and in T or else in the rates and the gaps.
template <bool kScore, class V>
void stationary_filter(Group<V>& group) {
  with_size<1, 2, 3>(group.call.states,
                     [&](auto m) { stationary_filter_of_size<kScore>(group, m); });
}

}  // namespace jssm
