// Visiting the steps of a forward pass in reverse order, in memory that grows as the root of the
// length.
//
// A backward pass needs some notes on each step, and has room for those of one span of steps. The
// state at the start of each span is kept, and a span's steps are taken again when its turn comes.
// A short series is one span, so none of its steps is repeated.
#pragma once

#include "passes/forward.h"

namespace jssm {

template <class V>
class Checkpoints {
 public:
  // A step's notes hold `note_size` numbers. A state is X, and the posterior if one is given.
  Checkpoints(Forward<V>& forward, int64_t steps, int64_t note_size, Posterior<V>* b = nullptr)
      : span(span_for(steps, note_size)),
        forward_(forward),
        b_(b),
        state_size_(forward.X.rows * forward.X.columns),
        first_(std::max<int64_t>(steps - 1, 0) / span * span),
        kept_(first_ / span, state_size_ + (b ? b->size() : 0), false) {}

  // Whether the notes on step t have room at present, and where.
  bool holds(int64_t t) const { return t >= first_; }
  int64_t slot(int64_t t) const { return t - first_; }

  // To be called before each step of the forward pass.
  void keep(int64_t t) {
    if (holds(t) || t % span) return;
    forward_.X.copy_to(kept_[t / span]);
    if (b_) b_->copy_to(kept_[t / span] + state_size_);
  }

  // Makes room for step t, of steps in falling order. `repeat(i)` must write the notes on step i
  // and take that step, which moves the system there.
  template <class Repeat>
  void recall(int64_t t, Repeat repeat) {
    if (holds(t)) return;
    first_ -= span;
    forward_.X.resize(forward_.width(first_)), forward_.X.assign(kept_[first_ / span]);
    if (b_) b_->assign(kept_[first_ / span] + state_size_);
    for (int64_t i = first_; i <= t; i++) repeat(i), forward_.repeat_fold(i + 1);
  }

  const int64_t span;

 private:
  static constexpr double kAffordableBytes = 4 << 20;

  static int64_t span_for(int64_t steps, int64_t note_size) {
    if (double(steps) * double(note_size) * sizeof(V) <= kAffordableBytes) return steps + 1;
    return 1 + static_cast<int64_t>(std::sqrt(static_cast<double>(steps)));
  }

  Forward<V>& forward_;
  Posterior<V>* b_;
  const int state_size_;
  int64_t first_;
  Matrix<V> kept_;
};

}  // namespace jssm
