// A whole forward pass, added up: the terms of the likelihood, and the posterior of b.
#pragma once

#include "passes/forward.h"
#include "passes/triangle.h"

namespace jssm {

template <class V>
class Evidence {
  using R = Real<V>;

 public:
  Evidence(System<V>& system, Forward<V>& forward)
      : b(system.k - 1),
        rows(system.k),
        size(system.p),
        s_(system),
        forward_(forward),
        excess_(system.p) {}

  // Lets b be folded into the state, for a caller that does not want its posterior given all data.
  // No lane has any value from its own `ends` on.
  void allow_folds(R ends) { ends_ = ends; }

  // Runs `steps` steps and settles b. `before(t)` is called ahead of each step.
  template <class Visit>
  void run(int64_t steps, Visit before) {
    for (int64_t t = 0; t < steps; t++) {
      if (ends_ && !forward_.is_narrow() && Fold<V>::is_due(t, s_.k)) try_fold(t);
      before(t);
      forward_.step(t);
      add_up(t);
    }
    finish();
  }

  Terms<V> terms;
  Posterior<V> b;  // flat in the lanes that were folded
  Triangle<V> rows;
  Row<R> size;          // the largest |y| + |d|
  Mask<V> collinear{};  // whether some output is all but fixed by the others

 private:
  [[gnu::noinline]] void add_up(int64_t t) {
    const V one = constant<V>(1);
    const Mask<V> is_known = s_.k == 1 ? !Mask<V>{} : forward_.folded;
    forward_.measure_responses(t);
    for (int i = 0; i < s_.p; i++) {
      const Record<V> record = forward_.record(t, i);
      const V *w = record.row + s_.m, f = record.precision(), error = w[0] * record.weight();
      const Mask<V> used = value(f) != 0, fixed = s_.observed[i] && !used;
      terms.observed += one_if<V>(used);
      precisions_.add(where(used, f, one));
      size[i] = max(size[i], s_.size[i]);
      if (any(fixed)) {
        const R miss = abs(value(w[0])) - 10 * sqrt(forward_.floor[i]);
        excess_[i] = max(excess_[i], zero_unless(fixed, miss));
      }
      collinear = collinear || fixed || value(f) * forward_.joint_variance[i] > most_inflation_;
      terms.squares += zero_unless(is_known, error * error);
      if (!forward_.is_narrow()) rows.add(w, zero_unless(!is_known, record.weight()));
    }
  }

  [[gnu::noinline]] void try_fold(int64_t t) {
    // A fold costs about as much as it saves in k steps.
    const Mask<V> worthwhile = !forward_.folded && *ends_ > constant<V>(double(t + s_.k));
    Fold<V>& fold = forward_.begin_fold(t);
    const Mask<V> candidates = rows.invert(worthwhile, forward_.roots_of_scale(), fold.b);
    if (any(candidates)) fold.choose(candidates, forward_.X);
    if (any(fold.lanes)) rows.hand_over(fold.lanes, fold.b, terms);
    forward_.end_fold(*ends_ <= constant<V>(double(t)));
  }

  [[gnu::noinline]] void finish() {
    if (s_.k > 1 && !all(forward_.folded)) rows.solve(forward_.roots_of_scale(), b, terms);
    terms.log_det.subtract(precisions_);
    // Infinite data give NaN, since minus infinity would mean that they are impossible.
    terms.squares += value(terms.squares) - value(terms.squares);
    for (int i = 0; i < s_.p; i++) {
      const Mask<V> impossible = excess_[i] > s_.negligible * size[i];
      terms.squares += zero_unless(impossible, constant<V>(Limits<V>::infinity()));
    }
  }

  System<V>& s_;
  Forward<V>& forward_;
  const R most_inflation_ = epsilon_to<V>(-0.6);
  std::optional<R> ends_;
  Row<R> excess_;
  LogSum<V> precisions_;
};

}  // namespace jssm
