// The log-likelihood and its score.
//
// The score is the pass of adjoint.h. With O the matrix of `RowWeights` and f = 1 / F, an output
// reaches the log-likelihood directly with the gradients
//
//     w* = -f O w        F* = f (f w'O w - 1) / 2
#pragma once

#include "passes/adjoint.h"
#include "passes/checkpoints.h"
#include "passes/evidence.h"
#include "passes/state_sums.h"

namespace jssm {

template <class V>
class Score {
 public:
  Score(System<V>& s, Forward<V>& forward, Adjoint<V>& adjoint, const Evidence<V>& evidence,
        V scale)
      : weights(evidence.b, scale), s_(s), forward_(forward), adjoint_(adjoint), on_errors_(s.k) {}

  // Takes the adjoint from before step t + 1 to before step t.
  [[gnu::noinline]] void step(int64_t t, const V* notes) {
    adjoint_.G.resize(forward_.width(t));
    if (const Fold<V>* fold = forward_.fold_before(t + 1)) {
      PosteriorGradient<V> on_b(s_.k - 1);
      fold->pull_back(adjoint_.G, on_b);
      weights.restart(fold->lanes, fold->b, on_b);
    }
    adjoint_.transition(t, notes);
    for (int i = s_.p - 1; i >= 0; i--) {
      const Record<V> record = forward_.record(t, i);
      const int k = record.width - s_.m;
      const V f = record.precision(), square = weights.apply(record.row + s_.m, k, on_errors_);
      for (int j = 0; j < k; j++) on_errors_[j] *= -f;
      adjoint_.output(i, record, on_errors_, constant<V>(0.5) * f * (f * square - constant<V>(1)));
    }
    adjoint_.end_step(t);
  }

  RowWeights<V> weights;

 private:
  System<V>& s_;
  Forward<V>& forward_;
  Adjoint<V>& adjoint_;
  Row<V> on_errors_;
};

// What a pass finds beside the likelihood.
enum class With { kNothing, kScore, kScoreAndSums };

// Arguments: a system and the scale; for sums, their weights; for a score, what is `Movable`.
// Results: the terms and `collinear`; for a score, the gradients; then the sums.
template <With kWith, class V>
void likelihood(Group<V>& group) {
  constexpr bool kScore = kWith != With::kNothing, kSums = kWith == With::kScoreAndSums;
  System<V> s(group);
  const V scale = group.argument(1).load(0, 0);
  const Port<V> terms = group.result(4), collinear = group.result(1);
  const Port<V> weights = kSums ? group.argument(group.call.shocks, s.n) : Port<V>{};
  int64_t steps = 0;
  const auto ends = by_lane<Real<V>>([&](int l) {
    int64_t own = s.observed_steps(l);
    if constexpr (kSums) own = std::max(own, StateSums<V>::weighted_steps(weights, s.n, l));
    steps = std::max(steps, own);
    return static_cast<Scalar<V>>(own);
  });
  Forward<V> forward(s, steps, kScore);
  Evidence<V> evidence(s, forward);
  evidence.allow_folds(ends);
  if constexpr (kScore) {
    Adjoint<V> adjoint(group, s, forward, steps);
    std::optional<StateSums<V>> state_sums;
    if constexpr (kSums) state_sums.emplace(group, s, weights);
    // A step's notes are those of the adjoint, and for sums then the predicted state.
    const int own_notes = adjoint.note_size(), note_size = own_notes + kSums * s.m * (s.m + s.k);
    Checkpoints<V> checkpoints(forward, steps, note_size);
    Matrix<V> notes(checkpoints.span, note_size, false);
    const auto note = [&](int64_t t) {
      if (!checkpoints.holds(t)) return;
      adjoint.write_notes(notes[checkpoints.slot(t)]);
      if constexpr (kSums) forward.X.copy_to(notes[checkpoints.slot(t)] + own_notes);
    };
    evidence.run(steps, [&](int64_t t) { checkpoints.keep(t), note(t); });
    const Terms<V>& sums = evidence.terms;
    Score<V> score(s, forward, adjoint, evidence,
                   sums.scale_or_best(scale, sums.observed - sums.diffuse));
    for (int64_t t = steps - 1; t >= 0; t--) {
      checkpoints.recall(t, [&](int64_t i) { note(i), forward.step(i); });
      V* of_step = notes[checkpoints.slot(t)];
      score.step(t, of_step);
      if constexpr (kSums) state_sums->add(t, of_step + own_notes, adjoint.G, score.weights);
    }
    adjoint.finish();
    if constexpr (kSums) state_sums->store();
  } else {
    evidence.run(steps, [](int64_t) {});
  }
  evidence.terms.store(terms);
  collinear.store(0, 0, one_if<V>(evidence.collinear));
}

}  // namespace jssm
