// The log-likelihood with its score, and the filter's final state.
//
// The score is the forward pass of forward.h run backwards. With G = [dP, dA] the gradient in X,
// f = 1 / F, and O the matrix of `RowWeights`, an output gives
//
//     [q', g'] = M' G                  dF = f^2 (q'M + g'w + w'O w / 2) - f / 2
//     dw = -f (g + O w)                dM = dF z - f (2 q + dA w)
//     dP <- dP + (dM z' + z dM') / 2   dA <- dA + z dw'
//
// and a transition gives G <- [T' dP T, T' dA]. This is the disturbance smoother, in which
// dP = (r r' - N) / 2. Only the gradients in T and Z need the states themselves.
#pragma once

#include "passes/forward.h"

namespace jssm {

// The gradient in one argument: at each step if that varies, and else summed over them.
template <class V>
class Gradient {
 public:
  Gradient(Group<V>& group, const Port<V>& argument, int64_t steps)
      : port_(group.result(argument.size, argument.steps)), sums_(static_cast<int>(port_.size)) {
    port_.clear_from(port_.varies() ? steps : 0);
  }

  bool wanted() const { return port_.wanted(); }
  V* sums() const { return sums_; }

  // Ends step t, of steps in falling order. A symmetric matrix has only its lower triangle summed.
  void end_step(int64_t t, int symmetric_size = 0) {
    if (!wanted() || (t > 0 && !port_.varies())) return;
    for (int i = 0, n = symmetric_size; i < n; i++) {
      for (int j = 0; j < i; j++) sums_[j * n + i] = sums_[i * n + j];
    }
    port_.store(t, sums_);
    std::fill_n(sums_.data(), port_.size, V{});
  }

 private:
  Port<V> port_;
  Row<V> sums_;
};

template <class V>
class Score {
 public:
  Score(Group<V>& group, System<V>& s, int64_t steps)
      : s_(s),
        first_mean_(group.result(s.k * s.m)),
        first_cov_(group.result(s.m * s.m)),
        T_(group, s.transition, steps),
        Z_(group, s.design, steps),
        W_(group, s.noise_cov, steps),
        H_(group, s.obs_cov, steps),
        c_(group, s.state_intercept, steps),
        d_(group, s.obs_intercept, steps),
        y_(group, s.data, steps),
        G_(s.m, s.k),
        X_(needs_states() ? s.m : 0, G_.columns, false),
        moved_(T_.wanted() ? G_.columns : 0, s.m, false),
        rows_(s.p, G_.columns),
        on_design_(s.p, s.m),
        on_noise_(s.p, s.p),
        on_data_(s.p),
        image_(G_.columns),
        weighted_(s.k) {}

  bool needs_states() const { return T_.wanted() || Z_.wanted(); }

  void run(Forward<V>& forward, Checkpoints<V>& states, RowWeights<V>& weights, int64_t steps) {
    const int m = s_.m;
    Sparse<V> back(s_.transition, m, m, Sparse<V>::kTransposed);
    for (int64_t t = steps - 1; t >= 0; t--) {
      if (needs_states()) X_.assign(states.predicted(t));
      s_.revisit(t), back.move_to(t);
      for (int i = 0; needs_states() && i < s_.p; i++) forward.update(X_, forward.record(t, i));
      transition(t);
      G_.transform(back);
      for (int i = s_.p - 1; i >= 0; i--) output(i, forward.record(t, i), weights);
      store_outputs(t);
    }
    for (int i = 0; i < m; i++) {
      for (int j = 0; first_cov_.wanted() && j < m; j++) first_cov_.store(0, i * m + j, G_[i][j]);
      for (int j = 0; first_mean_.wanted() && j < s_.k; j++) {
        first_mean_.store(0, j * m + i, G_[i][m + j]);
      }
    }
  }

 private:
  // dW = dP and dc = dA e; with X the filtered state, dT = 2 dP T P + dA A'.
  void transition(int64_t t) {
    const int m = s_.m, width = G_.columns;
    for (int i = 0; W_.wanted() && i < m; i++) {
      V* __restrict sums = W_.sums() + i * m;
      for (int j = 0; j <= i; j++) sums[j] += G_[i][j];
    }
    for (int i = 0; c_.wanted() && i < m; i++) c_.sums()[i] += G_[i][m];
    if (T_.wanted()) {
      for (int i = 0; i < m; i++) {
        s_.T.multiply_row(i, X_, 0, m, [row = moved_[i]](int j, V x) { row[j] = x + x; });
        for (int j = m; j < width; j++) moved_[j][i] = X_[i][j];
      }
      for (int i = 0; i < m; i++) {
        combine_rows(image_.data(), G_[i], width, moved_, m);
        add_multiple(T_.sums() + i * m, constant<V>(1), image_.data(), m);
      }
    }
    T_.end_step(t), W_.end_step(t, m), c_.end_step(t);
  }

  void output(int i, const V* record, RowWeights<V>& weights) {
    const int m = s_.m, k = s_.k, width = G_.columns;
    const V *M = record, *w = record + m, f = record[width], half = constant<V>(0.5);
    V *q = image_, *g = q + m, *dM = rows_[i], *dw = dM + m;
    const auto z = s_.rows()[i];
    combine_rows(q, M, m, G_, width);
    const V square = weights.apply(w, weighted_);
    const V dF = f * (f * (dot(q, record, width) + half * square) - half);
    for (int j = 0; j < k; j++) dw[j] = -f * (g[j] + weighted_[j]);
    for (int j = 0; j < m; j++) dM[j] = -f * (q[j] + q[j] + dot(G_[j] + m, w, k));
    for (const auto& entry : z) dM[entry.column] += dF * entry.value;
    for (const auto& entry : z) {
      const V share = half * entry.value;
      add_multiple(G_[entry.column], share, dM, m);
      add_multiple(G_[entry.column] + m, entry.value, dw, k);
      for (int j = 0; j < m; j++) G_[j][entry.column] += share * dM[j];
    }
    on_data_[i] = -dw[0], on_noise_[i][i] = dF;
    if (Z_.wanted()) {  // X is filtered, and is first taken back to before this output.
      for (int j = 0; j < m; j++) {
        add_multiple(X_[j], f * M[j], record, width);
        on_design_[i][j] = dot(X_[j], dM, width) + dF * M[j];
      }
    }
    if (!H_.wanted() || s_.p == 1) return;
    // A later noise that covaried with this one would have been updated with the state. Its row
    // holds the gradient in its covariance with the state, and in its mean.
    for (const auto& entry : z) dM[entry.column] += dF * entry.value;
    for (int j = i + 1; j < s_.p; j++) {
      const V slope = -f * dot(rows_[j], record, width);
      on_noise_[i][j] = on_noise_[j][i] = half * slope;
      for (const auto& entry : z) rows_[j][entry.column] += slope * entry.value;
    }
  }

  void store_outputs(int64_t t) {
    const int m = s_.m, p = s_.p;
    const auto add = [t](Gradient<V>& gradient, double sign, const V* values, int size) {
      if (!gradient.wanted()) return;
      add_multiple(gradient.sums(), constant<V>(sign), values, size);
      gradient.end_step(t);
    };
    s_.to_given_outputs(on_data_, 1, 1);
    if (Z_.wanted()) s_.to_given_outputs(on_design_[0], m, m);
    if (H_.wanted()) s_.to_given_outputs(on_noise_[0], p);
    add(y_, 1, on_data_, p), add(d_, -1, on_data_, p);
    add(Z_, 1, on_design_[0], p * m), add(H_, 1, on_noise_[0], p * p);
  }

  System<V>& s_;
  Port<V> first_mean_, first_cov_;
  Gradient<V> T_, Z_, W_, H_, c_, d_, y_;
  Moments<V> G_;
  Matrix<V> X_, moved_, rows_, on_design_, on_noise_;
  Row<V> on_data_, image_, weighted_;
};

// Arguments: a system and the scale. Results: the terms, `collinear`, and if kScore the gradients.
template <bool kScore, class V>
void likelihood(Group<V>& group) {
  System<V> s(group);
  const V scale = group.argument(1).load(0, 0);
  const Port<V> terms = group.result(4), collinear = group.result(1);
  const int64_t steps = s.observed_steps();
  Forward<V> forward(s, steps, kScore);
  Posterior<V> b(s.k - 1);
  std::optional<Score<V>> score;
  if constexpr (kScore) score.emplace(group, s, steps);
  Checkpoints<V> states(forward, steps, score && score->needs_states());
  forward.run(steps, b, [&](int64_t t) { states.keep(t); });
  const Terms<V>& sums = forward.terms;
  sums.store(terms);
  collinear.store(0, 0, one_if<V>(forward.collinear));
  if constexpr (kScore) {
    RowWeights<V> weights(b, sums.scale_or_best(scale, sums.observed - sums.diffuse));
    score->run(forward, states, weights, steps);
  }
}

// Arguments: a system and the length. Results: the parts of a `FilterState`.
template <class V>
void final_state(Group<V>& group) {
  System<V> s(group);
  const int m = s.m, k = s.k, p = s.p;
  const V length = group.argument(1).load(0, 0);
  int64_t steps = 0;
  for (int l = 0; l < kLanes<V>; l++) {
    if (lane(length, l) > 0)
      steps = std::max(steps, std::min<int64_t>(s.n, std::llround(lane(length, l))));
  }
  Forward<V> forward(s, steps, false);
  Posterior<V> b(k - 1);
  Matrix<V> mean(k, m), cov(m, m), innovation(k, p);
  forward.run(steps, b, [&](int64_t t) {
    const Mask<V> ends = length == constant<V>(static_cast<double>(t));
    if (!any(ends)) return;
    for (int i = 0; i < m; i++) {
      for (int j = 0; j < m; j++) cov[i][j] = ends ? forward.X[i][j] : cov[i][j];
      for (int j = 0; j < k; j++) mean[j][i] = ends ? forward.X[i][m + j] : mean[j][i];
    }
    for (int i = 0; t > 0 && i < p; i++) {
      const V* w = forward.record(t - 1, i) + m;
      for (int j = 0; j < k; j++) innovation[j][i] = ends ? -w[j] : innovation[j][i];
    }
  });
  forward.terms.store(group.result(4));
  b.store(group);
  group.result(k * m).store(0, mean[0]), group.result(m * m).store(0, cov[0]);
  group.result(k * p).store(0, innovation[0]);
  group.result(k - 1).store(0, forward.scale), group.result(p).store(0, forward.size);
}

}  // namespace jssm
