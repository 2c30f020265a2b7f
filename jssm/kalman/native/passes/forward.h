// The forward pass, as in forward.py and gain.py, one output at a time.
//
// The state given the diffuse part b is X = [P, A]: its covariance is P, and its mean A [1, b].
// For an output y with design z and noise h, where e is the first unit vector:
//
//     [M', w'] = z' X - y [0, e']     F = z' M + h     X <- X - M [M', w'] / F
//
// so that w is minus the innovation. After the last output, X <- [T P T' + W, T A + c e'].
#pragma once

#include <list>

#include "passes/fold.h"
#include "passes/system.h"

namespace jssm {

// What one output leaves for a backward pass.
template <class V>
struct Record {
  V* row;     // [M', w']
  int width;  // of the row, which is shorter once b has been folded in

  V& precision() const { return row[-1]; }  // 1 / F, or 0 if the value was not used
  V& weight() const { return row[-2]; }     // its root
};

template <class V>
class Forward {
  using R = Real<V>;

 public:
  // With `taped`, each step's records are kept for a backward pass; else only the latest.
  Forward(System<V>& system, int64_t steps, bool taped)
      : X(system.m, system.k),
        scale(system.k),
        floor(system.p),
        joint_variance(system.p),
        s_(system),
        taped_(taped),
        tape_((taped ? steps : 1) * system.p, 2 + X.columns, false),
        update_(X.columns),
        explained_(s_.m),
        weights_(s_.m),
        roots_(s_.k),
        earlier_(s_.p, s_.k) {
    const int m = s_.m;
    Matrix<V> first(m + s_.k, m, false);
    s_.first_cov.load_step(0, first[0]), s_.first_mean.load_step(0, first[m]);
    for (int i = 0; i < m; i++) {
      copy(X[i], first[i], m);
      for (int j = m; j < X.columns; j++) X[i][j] = first[j][i];
      weights_[i] = value(s_.state_weights.load(0, i));
    }
  }

  // The columns of X at step t.
  int width(int64_t t) const { return s_.m + (t < narrow_from_ ? s_.k : 1); }

  Record<V> record(int64_t t, int i) const {
    return {tape_[(taped_ ? t * s_.p : 0) + i] + 2, width(t)};
  }

  // Takes X from its prediction for step t to that for the next.
  [[gnu::noinline]] void step(int64_t t) {
    s_.move_to(t);
    const int m = s_.m, width = X.columns;
    Sparse<V>& Z = s_.rows();
    Mask<V> exact{};
    for (int i = 0; i < s_.p; i++) exact = exact || (s_.observed[i] && s_.noiseless[i]);
    const bool careful = any(exact);
    if (careful || s_.p > 1) measure_outputs();
    if (careful) std::fill_n(explained_.data(), m, R{}), exact = Mask<V>{};

    for (int i = 0; i < s_.p; i++) {
      if (i > 0) update(X, record(t, i - 1));
      const Record<V> own = record(t, i);
      V* row = own.row;
      Z.multiply_row(i, X, width, row);
      row[m] -= s_.y[i];
      const V F = checked_variance(i, Z.dot(i, row) + s_.h[i]);
      const Mask<V> used = s_.observed[i] && !(s_.noiseless[i] && abs(value(F)) <= floor[i]);
      own.precision() = zero_unless(used, constant<V>(1) / F);
      own.weight() = sqrt(own.precision());
      for (int j = 0; careful && j < m; j++) {
        const R moved = value(s_.T.dot(j, row));
        explained_[j] += moved * value(own.precision()) * moved;
      }
      exact = exact || (used && s_.noiseless[i]);
    }
    // The last output's update is made with the transition, in one pass over X.
    const Record<V> last = record(t, s_.p - 1);
    const V weight = last.weight();
    for (int j = 0; j < width; j++) update_[j] = last.row[j] * weight;
    X.template transform<true>(s_.T, update_);
    if (careful) clear_residue(exact);
    for (const auto& [i, entry] : s_.noise_entries) X[i][entry->column] += entry->value;
    for (const auto& [i, entry] : s_.intercept_entries) X[i][m] += entry->value;
  }

  // Conditions a state on the output that made a record, in its columns from `first` on.
  template <class Rows>
  void update(Rows& state, Record<V> record, int first = 0) const {
    for (int j = 0; j < s_.m; j++) {
      add_multiple(state[j] + first, -record.row[j] * record.precision(), record.row + first,
                   record.width - first);
    }
  }

  // Adds the step just taken to `scale`.
  void measure_responses(int64_t t) {
    for (int i = 0; i < s_.p && t < narrow_from_; i++) {
      const Record<V> own = record(t, i);
      // A response to b that is only rounding error has cancelled from the step before.
      for (int j = 1; j < s_.k; j++) {
        const R response = value(own.row[s_.m + j]), square = response * response;
        scale[j - 1] += max(square, earlier_[i][j]) * value(own.precision());
        earlier_[i][j] = square;
      }
    }
  }

  const R* roots_of_scale() {
    for (int j = 0; j + 1 < s_.k; j++) roots_[j] = sqrt(scale[j]);
    return roots_;
  }

  bool is_narrow() const { return X.columns == s_.m + 1; }

  // Begins a fold before step t, for which the caller finds the posterior and chooses the lanes.
  Fold<V>& begin_fold(int64_t t) { return folds_.emplace_back(t, s_.m, s_.k, s_.added_variance); }

  // Makes that fold. The columns for b are dropped if all other lanes are `idle` from here on.
  void end_fold(Mask<V> idle) {
    Fold<V>& fold = folds_.back();
    const int64_t t = fold.step;
    folded = folded || fold.lanes;
    if (any(fold.lanes)) {
      fold.prepare(X);
    } else {
      folds_.pop_back();
    }
    if (all(folded || idle)) narrow_from_ = t;
    repeat_fold(t);
  }

  const Fold<V>* fold_before(int64_t t) const {
    for (const Fold<V>& fold : folds_) {
      if (fold.step == t) return &fold;
    }
    return nullptr;
  }

  // Does again whatever was done to X before step t.
  void repeat_fold(int64_t t) {
    if (const Fold<V>* fold = fold_before(t)) fold->repeat(X);
    X.resize(width(t));
  }

  Moments<V> X;
  Mask<V> folded{};  // the lanes in which X no longer depends on b
  Row<R> scale;      // the squared terms behind each column of b
  // Of each given output: the innovation variance that rounding alone could produce, and the true
  // one. They are found only at steps with several outputs, or with an exact one.
  Row<R> floor, joint_variance;

 private:
  // Taking a noise out of the later ones divides by its variance. A tangent of their covariance
  // then has errors of up to eps (F / h)^2. Past half the digits, NaN tells Python to ask the scan.
  V checked_variance(int i, V F) const {
    const Mask<V> lost = s_.begins_to_covary[i] && value(F) > most_magnified_ * value(s_.h[i]);
    return with_tangent<V>(value(F), where(lost, constant<V>(Limits<V>::quiet_NaN()), tangent(F)));
  }

  // Finds each given output's innovation variance, and the one that rounding alone could produce.
  [[gnu::noinline]] void measure_outputs() {
    for (int i = 0; i < s_.p; i++) {
      R terms_size = s_.own_variance[i], variance = s_.own_variance[i];
      for (const auto& z : s_.Z[i]) {
        terms_size += value(z.value * z.value) * abs(value(X[z.column][z.column]));
        variance += value(z.value * s_.Z.dot(i, X[z.column]));
      }
      floor[i] = s_.negligible * terms_size, joint_variance[i] = variance;
    }
  }

  // Zeroes what an exact observation leaves of P as rounding error, or later steps would take it
  // for real noise. When all the states are known, each is judged against the largest.
  [[gnu::noinline]] void clear_residue(Mask<V> exact) {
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
  const R most_magnified_ = epsilon_to<V>(-0.25);
  Matrix<V> tape_;
  Row<V> update_;
  Row<R> explained_, weights_, roots_;
  Matrix<R> earlier_;
  std::list<Fold<V>> folds_;
  int64_t narrow_from_ = std::numeric_limits<int64_t>::max();
};

}  // namespace jssm
