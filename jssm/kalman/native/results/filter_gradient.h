// The gradient of a loss on the results of filtering.h, by the pass of adjoint.h.
//
// Each result is the marginal of some state, so its gradient is added to that in X and to that in
// the posterior of b. An output reaches that posterior through its row r = w sqrt(f), which gives
//
//     w* = sqrt(f) dr        F* = -f w'w* / 2
//
// A step's term of the log-likelihood depends on its rows too, and has log(f) / 2 for each output.
#pragma once

#include "passes/adjoint.h"
#include "passes/checkpoints.h"
#include "results/filtering.h"

namespace jssm {

// The gradients of a loss in a marginal's mean, covariance and perhaps infinite covariance.
// Arguments: those, each empty if it is zero.
template <class V>
class MarginalGradient {
 public:
  MarginalGradient(Group<V>& group, const System<V>& s, const Posterior<V>& b, int size,
                   bool with_infinite)
      : first_(group.call.unreported),
        size_(size),
        means_(group.optional_argument(size, s.n - first_)),
        covs_(group.optional_argument(size * size, s.n - first_)),
        infinite_covs_(with_infinite ? group.optional_argument(size * size, s.n - first_)
                                     : Port<V>{}),
        marginal_(size, b, s.added_variance),
        on_mean_(size),
        on_cov_(covs_.wanted() ? size : 0, size, false),
        on_infinite_(infinite_covs_.wanted() ? size : 0, size, false),
        on_A_(size, s.k) {}

  bool is_at(int64_t t) const {
    return t >= first_ && (means_.wanted() || covs_.wanted() || infinite_covs_.wanted());
  }

  // Adds step t's to the gradients in the moments given b, whose mean is A, and in the posterior.
  template <class Rows>
  void add(int64_t t, View<V> A, const Rows& on_X, PosteriorGradient<V>& on_b) {
    const Real<V> half = constant<V>(0.5);
    means_.load_step(t - first_, on_mean_);
    if (covs_.wanted()) covs_.load_step(t - first_, on_cov_[0]), covs_.foresee(t - first_ - 1);
    for (int i = 0; covs_.wanted() && i < size_; i++) {
      V* __restrict row = on_X[i];
      for (int j = 0; j < size_; j++) row[j] += half * (on_cov_[i][j] + on_cov_[j][i]);
    }
    if (A.columns == 1) {
      for (int i = 0; i < size_; i++) on_X[i][size_] += on_mean_[i];
      return;
    }
    if (infinite_covs_.wanted()) infinite_covs_.load_step(t - first_, on_infinite_[0]);
    symmetrise(on_cov_), symmetrise(on_infinite_), on_A_.clear();
    marginal_.of(A);
    marginal_.pull_back(A, on_mean_, covs_.wanted() ? &on_cov_ : nullptr,
                        infinite_covs_.wanted() ? &on_infinite_ : nullptr, on_A_, on_b);
    for (int i = 0; i < size_; i++)
      add_multiple(on_X[i] + size_, constant<V>(1), on_A_[i], A.columns);
  }

 private:
  const int64_t first_;
  const int size_;
  const Port<V> means_, covs_, infinite_covs_;
  Marginal<V> marginal_;
  Row<V> on_mean_;
  Matrix<V> on_cov_, on_infinite_, on_A_;
};

// Arguments: a system, the first posterior, the gradients in the output's, the predicted and the
// filtered moments and in the steps' log-likelihoods, and what is `Movable`.
// Results: the gradients in the system, and in the mean and the basis of the first posterior.
template <class V>
class FilterGradient {
 public:
  FilterGradient(Group<V>& group, System<V>& s)
      : s_(s),
        pass_(group, s, true),
        forward_(pass_.forward),
        b_(pass_.b),
        of_output_(group, s, b_, s.p, false),
        of_predicted_(group, s, b_, s.m, false),
        of_filtered_(group, s, b_, s.m, true),
        on_step_logliks_(group.optional_argument(1, s.n - group.call.unreported)),
        unreported_(group.call.unreported),
        adjoint_(group, s, forward_, s.n),
        on_b_(b_.d),
        note_size_(b_.d ? s.m * s.k + (s.p + 1) * b_.size() : 0),
        checkpoints_(forward_, s.n, adjoint_.note_size() + note_size_, &b_),
        adjoint_notes_(checkpoints_.span, adjoint_.note_size(), false),
        notes_(checkpoints_.span, note_size_, false),
        closes_(b_.d ? s.n : 0, s.p),
        A_(s.m, s.k),
        of_outputs_(s.p, s.k),
        on_Y_(s.p, s.p + s.k),
        on_errors_(s.k) {}

  void run(Group<V>& group) {
    for (int64_t t = 0; t < s_.n; t++) pass_.try_fold(t), checkpoints_.keep(t), advance(t, true);
    for (int64_t t = s_.n - 1; t >= 0; t--) {
      checkpoints_.recall(t, [&](int64_t i) { advance(i, false); });
      retreat(t);
    }
    adjoint_.finish();
    group.result(b_.d).store(0, on_b_.mean), group.result(b_.d * b_.d).store(0, on_b_.basis[0]);
  }

 private:
  // Until b is folded in, the notes on a step are its predicted A, and the posterior before each
  // output and after the last.
  V* mean_in(int64_t slot) const { return notes_[slot]; }
  V* posterior_in(int64_t slot, int i) const { return notes_[slot] + s_.m * s_.k + i * b_.size(); }

  // Takes step t, and writes the notes on it.
  void advance(int64_t t, bool is_first_time) {
    const int m = s_.m, k = s_.k;
    const int64_t slot = checkpoints_.holds(t) ? checkpoints_.slot(t) : 0;
    adjoint_.write_notes(adjoint_notes_[slot]);
    if (forward_.is_narrow()) return forward_.step(t);
    for (int i = 0; i < m; i++) copy(mean_in(slot) + i * k, forward_.X[i] + m, k);
    forward_.step(t);
    if (is_first_time) forward_.measure_responses(t);
    for (int i = 0; i < s_.p; i++) {
      b_.copy_to(posterior_in(slot, i));
      if (is_first_time) {
        closes_[t][i] = pass_.absorb(t, i);
      } else {
        pass_.absorption.repeat(b_, pass_.whitened(forward_.record(t, i)), closes_[t][i]);
      }
    }
    b_.copy_to(posterior_in(slot, s_.p));
  }

  // Takes the gradients from before step t + 1 to before step t.
  void retreat(int64_t t) {
    const int m = s_.m, p = s_.p, k = forward_.width(t) - m;
    const int64_t slot = checkpoints_.slot(t);
    Moments<V>& G = adjoint_.G;
    G.resize(m + k);
    if (const Fold<V>* fold = forward_.fold_before(t + 1)) fold->pull_back(G, on_b_);
    adjoint_.transition(t, adjoint_notes_[slot]);

    if (of_filtered_.is_at(t)) {
      if (k > 1) recall_filtered(t, slot);
      of_filtered_.add(t, A_.part(0, k), G, on_b_);
    }
    const bool has_term = on_step_logliks_.wanted() && t >= unreported_;
    const V on_term = has_term ? on_step_logliks_.load(t - unreported_, 0) : V{};
    for (int i = p - 1; i >= 0; i--) {
      const Record<V> record = forward_.record(t, i);
      V on_variance{};
      on_errors_[0] = V{};
      if (k > 1) {
        b_.assign(posterior_in(slot, i));
        pass_.absorption.pull_back(b_, pass_.whitened(record), closes_[t][i], on_term, on_b_,
                                   on_errors_);
        for (int j = 0; j < k; j++) on_errors_[j] *= record.weight();
      } else if (has_term) {
        on_errors_[0] = -on_term * record.precision() * record.row[m];
      }
      if (k > 1 || has_term) {
        const V through_row = dot(record.row + m, on_errors_.data(), k);
        on_variance = constant<V>(-0.5) * record.precision() * (through_row + on_term);
      }
      adjoint_.output(i, record, on_errors_, on_variance);
    }

    if (k > 1) A_.assign(mean_in(slot));
    if (of_predicted_.is_at(t)) of_predicted_.add(t, A_.part(0, k), G, on_b_);
    if (of_output_.is_at(t)) {
      for (int i = 0; k > 1 && i < p; i++) s_.Z.multiply_row(i, A_, k, of_outputs_[i]);
      on_Y_.clear();
      of_output_.add(t, of_outputs_.part(0, k), on_Y_, on_b_);
      adjoint_.prediction(on_Y_);
    }
    adjoint_.end_step(t);
  }

  void recall_filtered(int64_t t, int64_t slot) {
    b_.assign(posterior_in(slot, s_.p)), A_.assign(mean_in(slot));
    for (int i = 0; i < s_.p; i++) {
      const Record<V> record = forward_.record(t, i);
      for (int j = 0; j < s_.m; j++) {
        add_multiple(A_[j], -record.row[j] * record.precision(), record.row + s_.m, s_.k);
      }
    }
  }

  System<V>& s_;
  Filter<V> pass_;
  Forward<V>& forward_;
  Posterior<V>& b_;
  MarginalGradient<V> of_output_, of_predicted_, of_filtered_;
  const Port<V> on_step_logliks_;
  const int64_t unreported_;
  Adjoint<V> adjoint_;
  PosteriorGradient<V> on_b_;
  const int note_size_;
  Checkpoints<V> checkpoints_;
  Matrix<V> adjoint_notes_, notes_;
  Matrix<Mask<V>> closes_;
  Matrix<V> A_, of_outputs_, on_Y_;  // The first column of a mean is never read.
  Row<V> on_errors_;
};

template <class V>
void filter_gradient(Group<V>& group) {
  System<V> s(group);
  FilterGradient<V>(group, s).run(group);
}

}  // namespace jssm
