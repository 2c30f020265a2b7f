// The posterior of the diffuse part b of the first state, as in diffuse.py. The whitened
// innovations are rows [v, V] with v + V b ~ N(0, 1), and their rank may be short.
#pragma once

#include "algebra/products.h"

namespace jssm {

// The sums that make up a log-likelihood.
template <class V>
struct Terms {
  V observed{}, diffuse{}, squares{};
  LogSum<V> log_det;

  // The given scale of the covariances, or the best one where that is 0.
  V scale_or_best(V scale, V degrees) const {
    return where(value(scale) == 0, squares / degrees, scale);
  }

  void store(const Port<V>& port) const {
    const V values[] = {observed, diffuse, log_det.total(), squares};
    port.store(0, values);
  }
};

// b ~ N(mean, U U' + k N N'). The columns of `basis` are those of N where `open`, else of U.
template <class V>
struct Posterior {
  explicit Posterior(int d) : d(d), mean(d), basis(d, d), open(d) {
    for (int i = 0; i < d; i++) basis[i][i] = constant<V>(1), open[i] = !Mask<V>{};
  }

  // Reads, or writes, the next three arrays of a call: the mean, the basis, and which are open.
  void load(Group<V>& group) {
    group.argument(d).load_step(0, mean), group.argument(d * d).load_step(0, basis[0]);
    const Port<V> flags = group.argument(d);
    for (int i = 0; i < d; i++) open[i] = value(flags.load(0, i)) != 0;
  }

  void store(Group<V>& group) const {
    group.result(d).store(0, mean), group.result(d * d).store(0, basis[0]);
    const Port<V> flags = group.result(d);
    for (int i = 0; i < flags.size; i++) flags.store(0, i, one_if<V>(open[i]));
  }

  // These two keep it in `size()` numbers.
  int size() const { return d * (d + 2); }

  void copy_to(V* values) const {
    copy(values, basis[0], d * d), copy(values + d * d, mean.data(), d);
    for (int i = 0; i < d; i++) values[d * (d + 1) + i] = one_if<V>(open[i]);
  }

  void assign(const V* values) {
    basis.assign(values), copy(mean.data(), values + d * d, d);
    for (int i = 0; i < d; i++) open[i] = value(values[d * (d + 1) + i]) != 0;
  }

  Mask<V> is_open() const {
    Mask<V> found{};
    for (int i = 0; i < d; i++) found = found || open[i];
    return found;
  }

  bool any_open() const { return any(is_open()); }

  // The expectation of [1, b] . row
  V expected(const V* row) const { return row[0] + dot(row + 1, mean.data(), d); }

  const int d;
  const Real<V> tolerance = epsilon_to<V>(0.5);
  Row<V> mean;
  Matrix<V> basis;
  Row<Mask<V>> open;
};

// The gradient of a loss in a posterior.
template <class V>
struct PosteriorGradient {
  explicit PosteriorGradient(int d) : mean(d), basis(d, d) {}

  Row<V> mean;
  Matrix<V> basis;
};

// Conditions a posterior on one row. A row that closes a direction reflects N, and any other
// shrinks U, after Potter. With B the basis and s = B'V what the row sees of it:
//
//     gain = B active / variance      mean <- mean - gain error
//     B <- B - reflection B mirror mirror' - gain shrink', with the gain as the pivot's column
template <class V>
class Absorption {
  using R = Real<V>;

 public:
  explicit Absorption(int d)
      : d_(d), seen_(d), active_(d), mirror_(d), shrink_(d), work_(3, d), pivot_(d) {}

  // Tells whether the row closed a direction. `scale` is the size of the terms from which V's
  // columns were summed.
  [[gnu::noinline]] Mask<V> absorb(Posterior<V>& b, const V* row, const R* scale, Terms<V>& terms) {
    see(b, row);
    Mask<V> closes{};
    for (int j = 0; j < d_; j++) {
      if (!any(b.open[j])) continue;
      R bound{};
      for (int i = 0; i < d_; i++) bound += scale[i] * abs(value(b.basis[i][j]));
      closes = closes || (b.open[j] && abs(value(seen_[j])) > b.tolerance * bound);
    }
    prepare(b, closes), apply(b);
    terms.log_det.add(variance_);
    // NaN must stay NaN.
    terms.squares += where(closes, error_ - error_, error_ * error_ * precision_);
    terms.diffuse += one_if<V>(closes);
    return closes;
  }

  // The same, for a row that is known to close a direction or not.
  void repeat(Posterior<V>& b, const V* row, Mask<V> closes) {
    see(b, row), prepare(b, closes), apply(b);
  }

  // Takes a gradient from after the row to before it, where the posterior was `b`. The gradient in
  // the row goes to `on_row`. `on_term` is that in the row's own term of the log-likelihood.
  [[gnu::noinline]] void pull_back(const Posterior<V>& b, const V* row, Mask<V> closes, V on_term,
                                   PosteriorGradient<V>& gradient, V* on_row) {
    see(b, row), prepare(b, closes);
    work_.clear();
    V *on_active = work_[0], *on_mirror = work_[1], *on_shrink = work_[2];
    const V ratio = zero_unless(!closes, error_ * precision_);
    V on_error = -on_term * ratio, on_reflection{};
    V on_variance = constant<V>(0.5) * on_term * (ratio * ratio - precision_);
    const bool reflects = any(closes);
    for (int i = 0; i < d_; i++) {
      const V* basis = b.basis[i];
      V *on_basis = gradient.basis[i], on_gain = -error_ * gradient.mean[i];
      const V gain = dot(basis, active_.data(), d_) * precision_;
      if (reflects) {
        for (int j = 0; j < d_; j++) {
          on_gain += zero_unless(pivot_[j], on_basis[j]);
          on_basis[j] = zero_unless(!pivot_[j], on_basis[j]);
        }
      }
      on_gain -= dot(on_basis, shrink_.data(), d_);
      add_multiple(on_shrink, -gain, on_basis, d_);
      if (reflects) {
        const V along = dot(basis, mirror_.data(), d_),
                on_image = -dot(on_basis, mirror_.data(), d_);
        on_reflection += on_image * along;
        add_multiple(on_mirror, -along * reflection_, on_basis, d_);
        add_multiple(on_mirror, on_image * reflection_, basis, d_);
        add_multiple(on_basis, on_image * reflection_, mirror_.data(), d_);
      }
      add_multiple(on_active, on_gain * precision_, basis, d_);
      add_multiple(on_basis, on_gain * precision_, active_.data(), d_);
      on_variance -= on_gain * precision_ * gain, on_error -= gain * gradient.mean[i];
    }

    const V one = constant<V>(1), on_product = -on_reflection * reflection_ * reflection_;
    V on_root = on_product * (root_ + root_ + sign_ * top_), on_potter{};
    for (int j = 0; j < d_; j++) {
      on_root += zero_unless(pivot_[j], sign_ * on_mirror[j]);
      on_potter += zero_unless(!b.open[j], on_shrink[j] * seen_[j]);
    }
    on_root += zero_unless(!closes, on_potter / ((one + root_) * (one + root_)));
    on_variance += on_root / (root_ + root_);
    V* on_seen = on_active;
    for (int j = 0; j < d_; j++) {
      const V whole = on_active[j] + zero_unless(closes, on_mirror[j]) +
                      (on_variance + on_variance) * active_[j];
      on_seen[j] = zero_unless(b.open[j] == closes, whole) +
                   zero_unless(!b.open[j], potter_ * on_shrink[j]) +
                   zero_unless(pivot_[j], on_product * root_ * sign_);
    }
    on_row[0] = on_error;
    for (int i = 0; i < d_; i++) {
      on_row[i + 1] = dot(b.basis[i], on_seen, d_) + on_error * b.mean[i];
      add_multiple(gradient.basis[i], row[i + 1], on_seen, d_);
      gradient.mean[i] += on_error * row[i + 1];
    }
  }

 private:
  [[gnu::noinline]] void see(const Posterior<V>& b, const V* row) {
    error_ = b.expected(row);
    combine_rows(seen_.data(), row + 1, d_, b.basis, d_);
  }

  [[gnu::noinline]] void prepare(const Posterior<V>& b, Mask<V> closes) {
    const V one = constant<V>(1);
    R pivot = constant<V>(-1);
    closes_ = closes, variance_ = one_if<V>(!closes), top_ = V{};
    for (int j = 0; j < d_; j++) {
      active_[j] = zero_unless(b.open[j] == closes, seen_[j]);
      variance_ += active_[j] * active_[j];
      const Mask<V> larger = closes && abs(value(active_[j])) > abs(value(top_));
      top_ = where(larger, active_[j], top_);
      pivot = where(larger, constant<V>(j), pivot);
    }
    root_ = sqrt(variance_), precision_ = one / variance_;
    sign_ = where(value(top_) < 0, constant<V>(-1), constant<V>(1));
    potter_ = where(closes, one, root_ / (one + root_));
    reflection_ = one / (root_ * (root_ + sign_ * top_));
    for (int j = 0; j < d_; j++) {
      pivot_[j] = pivot == constant<V>(j);
      mirror_[j] = zero_unless(closes, active_[j]) + zero_unless(pivot_[j], sign_ * root_);
      shrink_[j] = zero_unless(!b.open[j], potter_ * seen_[j]);
    }
  }

  [[gnu::noinline]] void apply(Posterior<V>& b) const {
    const bool reflects = any(closes_);
    for (int i = 0; i < d_; i++) {
      V* basis = b.basis[i];
      const V gain = dot(basis, active_.data(), d_) * precision_;
      if (reflects)
        add_multiple(basis, -dot(basis, mirror_.data(), d_) * reflection_, mirror_.data(), d_);
      add_multiple(basis, -gain, shrink_.data(), d_);
      for (int j = 0; reflects && j < d_; j++) basis[j] = where(pivot_[j], gain, basis[j]);
      b.mean[i] -= gain * error_;
      b.open[i] = b.open[i] && !pivot_[i];
    }
  }

  const int d_;
  Mask<V> closes_{};
  V error_{}, variance_{}, precision_{}, root_{}, top_{}, potter_{}, reflection_{};
  R sign_{};
  Row<V> seen_, active_, mirror_, shrink_;
  Matrix<V> work_;
  Row<Mask<V>> pivot_;
};

}  // namespace jssm
