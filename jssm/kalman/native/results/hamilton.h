// Hamilton's filter of switching/hamilton.py, with its score. For each history h of the regimes:
//
//     e[h] = weights[h] . columns[t]    f[h] = N(e[h]; 0, variances[h])
//     filtered[h] = predicted[h] f[h] / total    predicted <- the chain's step from filtered
//
// The likelihood is the product of the totals. The score runs the steps backwards, with each
// history's smoothed probability over its filtered one.
#pragma once

#include "algebra/exponential.h"
#include "algebra/matrices.h"

namespace jssm {

template <bool kScore, class V, class Regimes, class Histories>
void hamilton_of_size(Group<V>& group, Regimes regimes, Histories histories) {
  const int k = group.call.columns, kept = histories / regimes;
  const int64_t n = group.call.steps;
  Matrix<V> weights(histories, k, false), transition(regimes, regimes, false);
  Row<V> precision(histories), root(histories), predicted(histories), row(k), visits(regimes);
  group.argument(histories * k).load_step(0, weights[0]);
  group.argument(histories).load_step(0, precision);
  group.argument(regimes * regimes).load_step(0, transition[0]);
  group.argument(histories).load_step(0, predicted);
  const Port<V> columns = group.argument(k, n);
  const V one = constant<V>(1);
  const Real<V> half = constant<V>(0.5);
  for (int h = 0; h < histories; h++) precision[h] = one / precision[h];
  for (int h = 0; h < histories; h++) root[h] = sqrt(precision[h]);

  // The first column is 1 at a step that counts, and else 0.
  int64_t steps = n;
  while (steps > 0 && !any(value(columns.load(steps - 1, 0)) > 0)) steps--;

  // A row of the tape holds each history's e, its f over the total, and its filtered probability.
  Matrix<V> tape(kScore ? steps : 1, 3 * histories, false);
  LogSum<V> log_totals;
  V offsets{};
  for (int64_t t = 0; t < steps; t++) {
    V* __restrict errors = tape[kScore ? t : 0];
    V* __restrict ratios = errors + histories;
    V* __restrict filtered = ratios + histories;
    for (int c = 0; c < k; c++) row[c] = columns.load(t, c);
    const Mask<V> counts = value(row[0]) > 0;
    // The densities are taken relative to that of the nearest history, so that one is left.
    Real<V> least = constant<V>(Limits<V>::max());
    for (int h = 0; h < histories; h++) {
      errors[h] = dot(weights[h], row.data(), k);
      ratios[h] = half * errors[h] * errors[h] * precision[h];
      least = value(predicted[h]) > 0 && value(ratios[h]) < least ? value(ratios[h]) : least;
    }
    V total{};
    for (int h = 0; h < histories; h++) {
      ratios[h] = where(counts, root[h] * exp_of_negative(V(least) - ratios[h]), one);
      total += filtered[h] = predicted[h] * ratios[h];
    }
    total = where(counts, total, one);
    log_totals.add(total);
    offsets += zero_unless(counts, V(least + constant<V>(0.9189385332046727)));  // log(2 pi) / 2
    const V inverse = one / total;
    for (int h = 0; h < histories; h++) ratios[h] *= inverse, filtered[h] *= inverse;
    for (int h = 0; h < histories; h++) predicted[h] = V{};
    for (int h = 0; h < histories; h++) {
      const int latest = h % regimes, next = h % kept * regimes;
      for (int s = 0; s < regimes; s++) predicted[next + s] += filtered[h] * transition[latest][s];
      visits[latest] += zero_unless(counts, filtered[h]);
    }
  }
  group.result(1).store(0, 0, log_totals.total() - offsets);
  group.result(regimes).store(0, visits);
  if constexpr (!kScore) return;

  const Port<V> weights_slope = group.result(histories * k);
  const Port<V> variances_slope = group.result(histories);
  const Port<V> transition_slope = group.result(regimes * regimes);
  const Port<V> first_slope = group.result(histories), columns_slope = group.result(k, n);
  columns_slope.clear_from(steps);
  Matrix<V> on_weights(histories, k), on_transition(regimes, regimes);
  Row<V> on_variances(histories), on_predicted(histories), on_filtered(histories), on_row(k);
  Mask<V> later_counts{};
  for (int64_t t = steps - 1; t >= 0; t--) {
    const V *errors = tape[t], *ratios = errors + histories, *filtered = ratios + histories;
    for (int c = 0; c < k; c++) row[c] = columns.load(t, c);
    const Mask<V> counts = value(row[0]) > 0;
    for (int h = 0; h < histories; h++) {
      const int latest = h % regimes, next = h % kept * regimes;
      V sum = zero_unless(counts && !later_counts, one);
      for (int s = 0; s < regimes; s++) {
        sum += transition[latest][s] * on_predicted[next + s];
        on_transition[latest][s] += filtered[h] * on_predicted[next + s];
      }
      on_filtered[h] = sum;
    }
    later_counts = later_counts || counts;
    for (int h = 0; h < histories; h++) {
      on_predicted[h] = on_filtered[h] * ratios[h];
      const V smoothed = zero_unless(counts, on_filtered[h] * filtered[h]);
      const V on_error = -smoothed * errors[h] * precision[h];
      on_variances[h] -= smoothed + on_error * errors[h];
      add_multiple(on_weights[h], on_error, row.data(), k);
      if (columns_slope.wanted()) add_multiple(on_row.data(), on_error, weights[h], k);
    }
    if (columns_slope.wanted()) columns_slope.store(t, on_row), std::fill_n(on_row.data(), k, V{});
  }
  for (int h = 0; h < histories; h++) on_variances[h] *= half * precision[h];
  weights_slope.store(0, on_weights[0]), variances_slope.store(0, on_variances);
  transition_slope.store(0, on_transition[0]), first_slope.store(0, on_predicted);
}

// There are `shocks` regimes and `states` histories.
// Arguments: the weights, the variances, the transition, the first probabilities and the columns.
// Results: the log-likelihood, each regime's visits, and if kScore the gradient in each argument.
template <bool kScore, class V>
void hamilton(Group<V>& group) {
  const int regimes = group.call.shocks, histories = group.call.states;
  if (regimes < 1 || histories % regimes != 0) {
    throw std::invalid_argument("the histories must be a multiple of the regimes");
  }
  if (histories > regimes) return hamilton_of_size<kScore>(group, regimes, histories);
  with_size<2>(regimes, [&](auto size) { hamilton_of_size<kScore>(group, size, size); });
}

}  // namespace jssm
