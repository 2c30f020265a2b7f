// The forward pass, as in forward.py and gain.py, one output at a time.
//
// The state given the diffuse part b is X = [P, A]: its covariance is P, and its mean A [1, b].
// For an output y with design z and noise h, where e is the first unit vector:
//
//     [M', w'] = z' X - y [0, e']     F = z' M + h     X <- X - M [M', w'] / F
//
// so that w is minus the innovation. After the last output, X <- [T P T' + W, T A + c e'].
#pragma once

#include "algebra/moments.h"
#include "passes/diffuse.h"
#include "passes/system.h"

namespace jssm {

template <class V>
class Forward {
  using R = Real<V>;

 public:
  // With `taped`, each step's records are kept for a backward pass; else only the latest.
  Forward(System<V>& system, int64_t steps, bool taped)
      : X(system.m, system.k),
        scale(system.k),
        size(system.p),
        s_(system),
        taped_(taped),
        tape_((taped ? steps : 1) * system.p, X.columns + 1, false),
        gain_(X.columns),
        explained_(s_.m),
        weights_(s_.m),
        floor_(s_.p),
        joint_variance_(s_.p),
        excess_(s_.p),
        earlier_(s_.p, s_.k) {
    for (int i = 0; i < s_.m; i++) {
      for (int j = 0; j < s_.m; j++) X[i][j] = s_.first_cov.load(0, i * s_.m + j);
      for (int j = 0; j < s_.k; j++) X[i][s_.m + j] = s_.first_mean.load(0, j * s_.m + i);
      weights_[i] = value(s_.state_weights.load(0, i));
    }
  }

  // An output's record: [M', w'], and then 1 / F, which is 0 if the value was not used.
  V* record(int64_t t, int i) const { return tape_[(taped_ ? t * s_.p : 0) + i]; }
  V precision(int64_t t, int i) const { return record(t, i)[X.columns]; }

  // Takes X from its prediction for step t to that for the next.
  void step(int64_t t) {
    s_.move_to(t);
    const int m = s_.m, width = X.columns;
    Sparse<V>& Z = s_.rows();
    Mask<V> exact{};
    for (int i = 0; i < s_.p; i++) exact = exact || (s_.observed[i] && s_.noiseless[i]);
    const bool careful = any(exact);
    if (careful || s_.p > 1) measure_outputs();
    if (careful) std::fill_n(explained_.data(), m, R{}), exact = Mask<V>{};

    V* row = nullptr;
    for (int i = 0; i < s_.p; i++) {
      if (row) update(X, row);
      row = record(t, i);
      Z.multiply_row(i, X, 0, width, [=](int j, V x) { row[j] = x; });
      row[m] -= s_.y[i];
      const V F = checked_variance(i, Z.dot(i, row) + s_.h[i]);
      const Mask<V> used = s_.observed[i] && !(s_.noiseless[i] && abs(value(F)) <= floor_[i]);
      row[width] = zero_unless(used, constant<V>(1) / F);
      for (int j = 0; careful && j < m; j++) {
        const R moved = value(s_.T.dot(j, row));
        explained_[j] += moved * value(row[width]) * moved;
      }
      exact = exact || (used && s_.noiseless[i]);
    }
    const V weight = sqrt(row[width]);
for (int j = 0; j < width; j++) gain_[j] = row[j] * weight;
X.template transform<true>(s_.T, gain_);
    if (careful) clear_residue(exact);
    for (int i = 0; i < m; i++) {
      for (const auto& entry : s_.W[i]) X[i][entry.column] += entry.value;
      for (const auto& entry : s_.c[i]) X[i][m] += entry.value;
    }
  }

  // Conditions a state on the output that made `row`.
  template <class Rows>
  void update(Rows& state, const V* row) const {
    for (int j = 0; j < s_.m; j++) add_multiple(state[j], -row[j] * row[X.columns], row, X.columns);
  }

  // Adds the step just taken to the sums, and calls use(output, w, 1 / sqrt(F)) for each output.
  template <class Use>
  void add_up(int64_t t, Use use) {
    const V one = constant<V>(1);
    for (int i = 0; i < s_.p; i++) {
      const V *w = record(t, i) + s_.m, f = precision(t, i);
      const Mask<V> used = value(f) != 0, fixed = s_.observed[i] && !used;
      terms.observed += one_if<V>(used);
      precisions_.add(where(used, f, one));
      size[i] = max(size[i], s_.size[i]);
      if (any(fixed)) {
        const R miss = abs(value(w[0])) - 10 * sqrt(floor_[i]);
        excess_[i] = max(excess_[i], zero_unless(fixed, miss));
      }
      collinear = collinear || fixed || value(f) * joint_variance_[i] > most_inflation_;
      // A response to b that is only rounding error has cancelled from the step before.
      for (int j = 1; j < s_.k; j++) {
        const R square = value(w[j]) * value(w[j]);
        scale[j - 1] += max(square, earlier_[i][j]) * value(f);
        earlier_[i][j] = square;
      }
      use(i, w, sqrt(f));
    }
  }

  // Runs `steps` steps and settles b. `before(t)` is called ahead of each step, and after the last.
  template <class Visit>
  void run(int64_t steps, Posterior<V>& posterior, Visit before) {
    Triangle<V> rows(s_.k);
    for (int64_t t = 0; t < steps; t++) {
      before(t);
      step(t);
      add_up(t, [&](int, const V* w, V weight) { rows.add(w, weight); });
    }
    before(steps);
    Row<R> roots(s_.k);
    for (int j = 0; j + 1 < s_.k; j++) roots[j] = sqrt(scale[j]);
    rows.solve(roots, posterior, terms);
    terms.log_det.subtract(precisions_);
    for (int i = 0; i < s_.p; i++) {
      const Mask<V> impossible = excess_[i] > s_.negligible * size[i];
      terms.squares += zero_unless(impossible, constant<V>(Limits<V>::infinity()));
    }
  }

  Moments<V> X;
  Terms<V> terms;
  Row<R> scale, size;   // the squared terms behind each column of b; the largest |y| + |d|
  Mask<V> collinear{};  // whether some output is all but fixed by the others

 private:
  // Taking a noise out of the later ones divides by its variance. If that is tiny beside F, the
  // tangent of their covariance loses its digits. NaN then tells Python to ask the scan.
  V checked_variance(int i, V F) const {
    const Mask<V> lost = s_.begins_to_covary[i] && value(F) > most_magnified_ * value(s_.h[i]);
    return with_tangent<V>(value(F), where(lost, constant<V>(Limits<V>::quiet_NaN()), tangent(F)));
  }

  // Finds each given output's innovation variance, and the one that rounding alone could produce.
  void measure_outputs() {
    for (int i = 0; i < s_.p; i++) {
      R terms_size = s_.own_variance[i], variance = s_.own_variance[i];
      for (const auto& z : s_.Z[i]) {
        terms_size += value(z.value * z.value) * abs(value(X[z.column][z.column]));
        variance += value(z.value * s_.Z.dot(i, X[z.column]));
      }
      floor_[i] = s_.negligible * terms_size, joint_variance_[i] = variance;
    }
  }

  // Zeroes what an exact observation leaves of P as rounding error, or later steps would take it
  // for real noise. When all the states are known, each is judged against the largest.
  void clear_residue(Mask<V> exact) {
    R whole{}, left{}, *noise = explained_;
    for (int i = 0; i < s_.m; i++) {
      const R variance = value(X[i][i]);
      noise[i] = s_.negligible * abs(variance + explained_[i]);
      whole += weights_[i] * weights_[i] * noise[i], left += weights_[i] * weights_[i] * variance;
    }
    const Mask<V> all_known = exact && left <= whole;
    for (int i = 0; any(all_known) && i < s_.m; i++) {
      noise[i] = all_known && weights_[i] > 0 ? whole / (weights_[i] * weights_[i]) : noise[i];
    }
    for (int i = 0; i < s_.m; i++) noise[i] = zero_unless(exact, sqrt(noise[i]));
    for (int i = 0; i < s_.m; i++) {
      V* P = X[i];
      for (int j = 0; j < s_.m; j++)
        P[j] = cleared_if(abs(value(P[j])) <= noise[i] * noise[j], P[j]);
    }
  }

  System<V>& s_;
  const bool taped_;
  const R most_inflation_ = epsilon_to<V>(-0.6), most_magnified_ = epsilon_to<V>(-0.4);
  Matrix<V> tape_;
  Row<V> gain_;
  Row<R> explained_, weights_, floor_, joint_variance_, excess_;
  Matrix<R> earlier_;
  LogSum<V> precisions_;
};

// The predicted states in reverse order, from checkpoints: memory grows as the root of the length.
template <class V>
class Checkpoints {
 public:
  Checkpoints(Forward<V>& forward, int64_t steps, bool needed)
      : forward_(forward),
        span_(needed ? 1 + static_cast<int64_t>(std::sqrt(static_cast<double>(steps))) : 0),
        kept_(span_ + needed, forward.X.rows * forward.X.columns, false),
        recent_(span_, kept_.columns, false) {}

  // To be called before each step of the forward pass.
  void keep(int64_t t) {
    if (span_ && t % span_ == 0) forward_.X.copy_to(kept_[t / span_]);
  }

  // Returns X at step t, for t in falling order. It may move the system to other steps.
  const V* predicted(int64_t t) {
    if (t < first_) {
      first_ = t - t % span_;
      forward_.X.assign(kept_[t / span_]);
      for (int64_t i = first_; i <= t; i++) {
        forward_.X.copy_to(recent_[i - first_]);
        if (i < t) forward_.step(i);
      }
    }
    return recent_[t - first_];
  }

 private:
  Forward<V>& forward_;
  int64_t span_, first_ = std::numeric_limits<int64_t>::max();
  Matrix<V> kept_, recent_;
};

}  // namespace jssm
