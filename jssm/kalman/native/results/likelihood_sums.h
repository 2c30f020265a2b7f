// The log-likelihood, its score and the smoothed sums: one E step of EM.
//
// A series takes the pass of plain_smoother.h if that is exact for it, and else the general one.
// The choice is each lane's own, so that no series' digits depend on its neighbours.
#pragma once

#include "passes/plain_smoother.h"
#include "results/likelihood.h"

namespace jssm {

// Writes a call's results, in their order, in some lanes only.
template <class V>
class SomeLanes {
 public:
  SomeLanes(Group<V>& group, Mask<V> lanes) : group_(group), lanes_(lanes) {}

  void store(const Port<V>& port, int64_t t, const V* values) const {
    if (all(lanes_)) return port.store(t, values);
    for (int64_t i = 0; i < port.size; i++) {
      port.store(t, i, where(lanes_, values[i], port.load(t, i)));
    }
  }

  void store_next(const V* values, int64_t size) { store(group_.result(size), 0, values); }
  void store_next(const Matrix<V>& matrix) { store_next(matrix[0], matrix.rows * matrix.columns); }

 private:
  Group<V>& group_;
  const Mask<V> lanes_;
};

// Multiplies a lower triangle by a half, and copies it to the upper.
template <class V>
void halve_and_mirror(const Matrix<V>& matrix) {
  for (int i = 0; i < matrix.rows; i++) {
    for (int j = 0; j <= i; j++) matrix[j][i] = matrix[i][j] *= constant<V>(0.5);
  }
}

// Stores the gradients in the first state, T, Z, W, H, c and d.
template <class V>
[[gnu::noinline]] void store_plain_gradients(SomeLanes<V>& results, PlainSums<V>& sums,
                                             const Matrix<V>& G, const Matrix<V>& Z, V count) {
  const int m = Z.columns, p = G.columns;
  Matrix<V> ZV(p, m, false), on_design(p, m, false), half_way(p, p, false);
  for (int i = 0; i < m; i++) {
    V* row = sums.first_N[i];
    for (int j = 0; j <= i; j++) row[j] = sums.first_r[i] * sums.first_r[j] - row[j];
  }
  halve_and_mirror(sums.first_N), halve_and_mirror(sums.rr_less_N), mirror(sums.covs);
  multiply<V>(ZV, Into::kReplace, Z, sums.covs);
  add_multiple(sums.ex[0], constant<V>(-1), ZV[0], p * m);
  multiply<V>(on_design, Into::kReplace, G.t(), sums.ex);

  multiply<V>(sums.ee, Into::kAdd, ZV, Z.t());
  for (int i = 0; i < p; i++) sums.ee[i][i] -= count;
  mirror(sums.ee);
  multiply<V>(half_way, Into::kReplace, sums.ee, G);
  multiply<V>(sums.ee, Into::kReplace, G.t(), half_way);
  halve_and_mirror(sums.ee);
  Row<V> on_intercept(p);
  combine_rows(on_intercept.data(), sums.e.data(), p, G, p);

  results.store_next(sums.first_r, m), results.store_next(sums.first_N);
  results.store_next(sums.on_transition), results.store_next(on_design);
  results.store_next(sums.rr_less_N), results.store_next(sums.ee);
  results.store_next(sums.r, m), results.store_next(on_intercept, p);
}

template <class V, int kStates>
void plain_likelihood_sums(Group<V>& group) {
  Group<V> for_general_pass = group;
  const SystemArrays<V> s(group);
  const V scale = group.argument(1).load(0, 0);
  const Port<V> weights = group.argument(group.call.shocks, s.n);
  int64_t steps = 0;
  const V ends = by_lane<V>([&](int l) {
    const int64_t own =
        std::max(s.observed_steps(l), StateSums<V>::weighted_steps(weights, s.n, l));
    steps = std::max(steps, own);
    return static_cast<Scalar<V>>(own);
  });
  PlainSmoother<V, kStates> smoother(s, ends, steps);
  smoother.forward();
  const Mask<V> lanes = smoother.is_exact && scale == 1 && ends > 0;
  if (!all(lanes)) likelihood<With::kScoreAndSums>(for_general_pass);
  if (!any(lanes)) return;

  SomeLanes<V> results(group, lanes);
  const V not_collinear{};
  results.store_next(smoother.terms.data(), 4), results.store_next(&not_collinear, 1);
  // The gradient in y is written during the pass, but comes after the others among the results.
  Group<V> ahead = group;
  ahead.skip_results(8);
  const Port<V> on_data = ahead.result(s.p, s.n);
  Row<V> on_step(s.p);
  for (int64_t t = steps; t < s.n && on_data.wanted(); t++) results.store(on_data, t, on_step);
  PlainSums<V> sums(s.m, s.p, static_cast<int>(weights.size));
  smoother.backward(weights, sums, [&](int64_t t, const V* errors) {
    if (!on_data.wanted()) return;
    combine_rows(on_step.data(), errors, s.p, smoother.G, s.p);
    for (int i = 0; i < s.p; i++) on_step[i] = -on_step[i];
    results.store(on_data, t, on_step);
  });
  store_plain_gradients(results, sums, smoother.G, smoother.Z, smoother.observed_steps);
  group.skip_results(1);
  for (int c = 0; c < weights.size; c++) {
    for (int i = 0; i < s.m; i++) {
      for (int j = 0; j < i; j++) sums.products[c * s.m + j][i] = sums.products[c * s.m + i][j];
    }
  }
  results.store_next(sums.states), results.store_next(sums.products);
}

// Whether a call's shapes admit the plain pass. It keeps all its steps, so they must be few enough.
template <class V>
bool may_be_plain(Group<V> group) {
  constexpr int64_t kMostNumbers = 1 << 18;
  const SystemArrays<V> s(group);
  const bool varies = s.transition.varies() || s.design.varies() || s.noise_cov.varies() ||
                      s.obs_cov.varies() || s.state_intercept.varies() || s.obs_intercept.varies();
  const int64_t numbers = s.n * PlainSmoother<V, 0>::step_size(s.m, s.p);
  return s.k == 1 && s.data.varies() && !varies && numbers <= kMostNumbers;
}

// Arguments and results: as `likelihood` has them, with the score and the sums.
template <class V>
void likelihood_sums(Group<V>& group) {
  if (!may_be_plain(group)) return likelihood<With::kScoreAndSums>(group);
  switch (group.call.states) {
    case 1:
      return plain_likelihood_sums<V, 1>(group);
    case 2:
      return plain_likelihood_sums<V, 2>(group);
    case 3:
      return plain_likelihood_sums<V, 3>(group);
    case 4:
      return plain_likelihood_sums<V, 4>(group);
    default:
      return plain_likelihood_sums<V, 0>(group);
  }
}

}  // namespace jssm
