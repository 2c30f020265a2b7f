// The gradient of a loss on the smoothed means and covariances.
//
// Let the loss have the gradients g and G in the mean and the covariance of one step's state x,
// whose smoothed mean is u. Multiply the density of the states by exp(s (g'(x-u) + (x-u)'G (x-u))).
// At s = 0, the log-likelihood's slope in this tilt moves with the system as the loss does. So the
// gradient of the loss is the tangent of the score, on lanes whose tangent is the slope in s.
//
// With C = A - u e' and U = G [P, C] + [0, g e' / 2], the tilt of a predicted state has the slopes
//
//     X:  2 P U         the log-likelihood:  tr(G P) + [1, b] (C'U_A + e g'C / 2) [1, b]'
//
// and going backwards, with O the matrix of `RowWeights`, it gives the gradient in X the slopes
//
//     dP:  G + the symmetric part of (4 U_P dP + 2 U_A dA')        dA:  2 U_P dA + 2 U_A O
#pragma once

#include "results/likelihood.h"

namespace jssm {

// Arguments: the smoothed means, and the gradients in them and in the covariances, if not zero.
template <class R>
class Tilt {
  using V = Dual<R>;

 public:
  Tilt(Group<V>& group, const System<V>& s)
      : m_(s.m),
        means_(group.argument(m_, s.n)),
        on_means_(group.optional_argument(m_, s.n)),
        on_covs_(group.optional_argument(m_ * m_, s.n)),
        of_covs_(on_covs_.wanted()),
        mean_(m_),
        g_(m_),
        G_(of_covs_ ? m_ : 0, m_, false),
        values_(m_, m_ + s.k, false),
        slopes_(m_, m_ + s.k, false),
        row_(s.k),
        weighted_(s.k) {}

  // The notes on a step are U, which a loss on means alone does not need.
  int note_size() const { return of_covs_ ? m_ * values_.columns : 0; }

  // Tilts the predicted state of step t. Adds -2 times the log-likelihood's matrix to `products`.
  [[gnu::noinline]] void forward(int64_t t, Moments<V>& X, R* notes, const Matrix<R>* products) {
    const int m = m_, width = X.columns, k = width - m;
    load(t), means_.load_step(t, mean_);
    for (int i = 0; i < m; i++) {
      for (int j = 0; j < width; j++) values_[i][j] = X[i][j].value;
      values_[i][m] -= mean_[i];
      if (products) add_multiple((*products)[0], of_covs_ ? -g_[i] : -2 * g_[i], values_[i] + m, k);
    }
    if (!of_covs_) {
      for (int i = 0; i < m; i++) X[i][m].tangent += dot(values_[i], g_.data(), m);
      return;
    }
    const View<R> U = in(notes, width), P = values_.part(0, m);
    multiply<R>(U, Into::kReplace, G_, values_.part(0, width));
    for (int i = 0; i < m; i++) U(i, m) += g_[i] / 2;
    multiply<R>(slopes_.part(0, m), Into::kReplace, P, U.part(0, m), Part::kLower);
    multiply<R>(slopes_.part(m, k), Into::kReplace, P, U.part(m, k));
    for (int i = 0; i < m; i++) {
      V* x = X[i];
      for (int j = 0; j < i; j++)
        x[j].tangent += 2 * slopes_[i][j], X[j][i].tangent += 2 * slopes_[i][j];
      x[i].tangent += 2 * slopes_[i][i];
      for (int j = m; j < width; j++) x[j].tangent += 2 * slopes_[i][j], values_[i][j] *= 2;
    }
    if (products) multiply<R>(*products, Into::kSubtract, values_.part(m, k).t(), U.part(m, k));
  }

  // Takes the gradient in X from after the tilt of step t to before it.
  [[gnu::noinline]] void backward(int64_t t, Moments<V>& gradient, R* notes,
                                  RowWeights<V>& weights) {
    const int m = m_, width = gradient.columns, k = width - m;
    load(t);
    if (!of_covs_) {
      std::fill_n(row_.data(), k, V{}), row_[0] = constant<V>(1);
      weights.apply(row_, k, weighted_);
      for (int i = 0; i < m; i++) {
        V* own = gradient[i];
        for (int j = 0; j < m; j++)
          own[j].tangent += (g_[i] * gradient[j][m].value + g_[j] * own[m].value) / 2;
        for (int j = 0; j < k; j++) own[m + j].tangent += g_[i] * weighted_[j].value;
      }
      return;
    }
    for (int i = 0; i < m; i++) {
      for (int j = 0; j < m; j++) values_[i][j] = 2 * gradient[i][j].value;
      for (int j = m; j < width; j++) values_[i][j] = gradient[i][j].value;
    }
    const View<R> U = in(notes, width);
    multiply<R>(slopes_.part(0, m), Into::kReplace, U, values_.part(0, width).t());
    multiply<R>(slopes_.part(m, k), Into::kReplace, U.part(0, m), values_.part(m, k));
    for (int i = 0; i < m; i++) {
      V* own = gradient[i];
      for (int j = 0; j < m; j++) own[j].tangent += G_[i][j] + (slopes_[i][j] + slopes_[j][i]);
      for (int j = 0; j < k; j++) row_[j] = U(i, m + j);
      weights.apply(row_, k, weighted_);
      for (int j = 0; j < k; j++)
        own[m + j].tangent += 2 * (slopes_[i][m + j] + weighted_[j].value);
    }
  }

 private:
  void load(int64_t t) {
    on_means_.load_step(t, g_);
    if (of_covs_) on_covs_.load_step(t, G_[0]), symmetrise(G_);
  }

  View<R> in(R* notes, int width) const { return {notes, m_, width, width, 1}; }

  const int m_;
  const Port<R> means_, on_means_, on_covs_;
  const bool of_covs_;
  Row<R> mean_, g_;
  Matrix<R> G_, values_, slopes_;
  Row<V> row_, weighted_;
};

// Arguments: a system, those of a `Tilt`, and what is `Movable`. Results: the gradients.
template <class R>
void smoother_gradient(Group<Dual<R>>& group) {
  using V = Dual<R>;
  System<V> s(group);
  const int64_t n = s.n;
  Tilt<R> tilt(group, s);
  Forward<V> forward(s, n, true);
  Adjoint<V> adjoint(group, s, forward, n);
  Checkpoints<V> checkpoints(forward, n, adjoint.note_size() + tilt.note_size() / 2);
  Matrix<V> notes(checkpoints.span, adjoint.note_size(), false);
  Matrix<R> tilt_notes(checkpoints.span, tilt.note_size(), false);
  const auto tilt_and_note = [&](int64_t t, const Matrix<R>* products) {
    const int64_t slot = checkpoints.holds(t) ? checkpoints.slot(t) : 0;
    tilt.forward(t, forward.X, tilt_notes[slot], products);
    adjoint.write_notes(notes[slot]);
  };

  Evidence<V> evidence(s, forward);
  evidence.allow_folds(constant<V>(double(n)));
  evidence.run(n, [&](int64_t t) {
    checkpoints.keep(t);
    tilt_and_note(t, forward.is_narrow() ? nullptr : &evidence.rows.further_tangent());
  });
  Score<V> score(s, forward, adjoint, evidence, constant<V>(1));
  score.weights.include_open(evidence.b, s.added_variance);
  for (int64_t t = n - 1; t >= 0; t--) {
    checkpoints.recall(t, [&](int64_t i) { tilt_and_note(i, nullptr), forward.step(i); });
    score.step(t, notes[checkpoints.slot(t)]);
    tilt.backward(t, adjoint.G, tilt_notes[checkpoints.slot(t)], score.weights);
  }
  adjoint.finish();
}

}  // namespace jssm
