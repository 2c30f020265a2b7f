// The forward pass of forward.h run backwards, which takes the gradient of a loss to the system.
//
// Let G = [dP, dA] be the gradient in X, and f = 1 / F. Let w and F reach the loss directly too,
// with the gradients w* and F*. Then an output gives
//
//     [q', g'] = M' G                  dF = f^2 (q'M + g'w) + F*
//     dw = w* - f g                    dM = dF z - f (2 q + dA w)
//     dP <- dP + (dM z' + z dM') / 2   dA <- dA + z dw'
//
// and a transition gives G <- [T' dP T, T' dA]. For the likelihood this is the disturbance
// smoother, in which dP = (r r' - N) / 2. Only the gradients in T and Z need the states themselves,
// and that in one column of them needs only the same row of X.
#pragma once

#include "passes/forward.h"

namespace jssm {

// The gradient in one argument: at each step if that varies, and else summed over them.
template <class V>
class Gradient {
 public:
  Gradient(Group<V>& group, const Port<V>& argument, int64_t steps)
      : port_(group.result(argument.size, argument.steps)), sums_(static_cast<int>(port_.size)) {
    if (port_.varies() || steps == 0) port_.clear_from(steps);
  }

  bool wanted() const { return port_.wanted(); }
  V* sums() const { return sums_; }

  // Ends step t, of steps in falling order. A symmetric matrix has only its lower triangle summed.
  void end_step(int64_t t, int symmetric_size = 0) {
    if (wanted() && (t == 0 || port_.varies())) store(t, symmetric_size);
  }

 private:
  [[gnu::noinline]] void store(int64_t t, int n) {
    for (int i = 0; i < n; i++) {
      for (int j = 0; j < i; j++) sums_[j * n + i] = sums_[i * n + j];
    }
    port_.store(t, sums_);
    std::fill_n(sums_.data(), port_.size, V{});
  }

  Port<V> port_;
  Row<V> sums_;
};

// The entries that parameters can move, as `Movable` in twins.py gives them. The gradient in any
// other is left at zero.
template <class V>
struct Movable {
  Movable(Group<V>& group, int m)
      : rows(flagged(group, m)),
        columns(flagged(group, m)),
        noisy(flagged(group, m)),
        noises_covary(!flagged(group, 1).empty()) {}

  std::vector<int> rows, columns,
      noisy;           // the states in T's rows, in T's and Z's columns, and in W
  bool noises_covary;  // whether H has entries off its diagonal

 private:
  // Reads an argument of flags, which is empty if all are set.
  static std::vector<int> flagged(Group<V>& group, int size) {
    const Port<V> flags = group.optional_argument(size);
    std::vector<int> found(size, !flags.wanted()), indices;
    flags.mark_nonzero(found.data());
    for (int i = 0; i < size; i++) {
      if (found[i]) indices.push_back(i);
    }
    return indices;
  }
};

// Arguments: what is `Movable`. Results: the gradients in the arrays of a system and in y.
template <class V>
class Adjoint {
 public:
  [[gnu::noinline]] Adjoint(Group<V>& group, System<V>& s, const Forward<V>& forward, int64_t steps)
      : G(s.m, s.k),
        s_(s),
        forward_(forward),
        movable_(group, s.m),
        first_mean_(group.result(s.k * s.m)),
        first_cov_(group.result(s.m * s.m)),
        T_(group, s.transition, steps),
        Z_(group, s.design, steps),
        W_(group, s.noise_cov, steps),
        H_(group, s.obs_cov, steps),
        c_(group, s.state_intercept, steps),
        d_(group, s.obs_intercept, steps),
        y_(group, s.data, steps),
        back_(s.transition, s.m, s.m, Sparse<V>::kTransposed),
        count_(T_.wanted() || Z_.wanted() ? static_cast<int>(movable_.columns.size()) : 0),
        full_noise_(H_.wanted() && s.p > 1 && (movable_.noises_covary || s.noises_covary())),
        X_(G.columns, count_, false),
        moved_(G.columns, count_, false),
        own_rows_(count_ ? movable_.rows.size() : 0, G.columns, false),
        on_transition_(own_rows_.rows, count_, false),
        rows_(s.p, G.columns),
        on_design_(s.p, count_),
        on_noise_(full_noise_ ? s.p : 0, s.p),
        ended_noise_(full_noise_ ? s.p : 0, s.p, false),
        ended_design_(s.p, count_, false),
        on_data_(s.p),
        image_(G.columns) {}

  // A step's notes are the rows of its predicted X that the gradients need, transposed.
  int note_size() const { return X_.rows * count_; }

  void write_notes(V* notes) const {
    const Moments<V>& X = forward_.X;
    for (int a = 0; a < count_; a++) {
      const V* row = X[movable_.columns[a]];
      for (int j = 0; j < X.columns; j++) notes[j * count_ + a] = row[j];
    }
  }

  // Begins step t, and takes G from the next predicted state to this filtered one.
  // dW = dP and dc = dA e. With X the filtered state, dT = 2 dP T P + dA A'.
  [[gnu::noinline]] void transition(int64_t t, const V* notes) {
    const int m = s_.m;
    s_.revisit(t), back_.move_to(t);
    if (W_.wanted()) {
      for (const int i : movable_.noisy) {
        V* sums = W_.sums() + i * m;
        for (auto j = movable_.noisy.begin(); *j < i; ++j) sums[*j] += G[i][*j];
        sums[i] += G[i][i];
      }
    }
    for (int i = 0; c_.wanted() && i < m; i++) c_.sums()[i] += G[i][m];
    if (count_ > 0) {
      copy(X_[0], notes, G.columns * count_);
      for (int i = 0; i < s_.p; i++) condition(forward_.record(t, i), -1);
      if (T_.wanted()) add_to_transition();
    }
    T_.end_step(t), W_.end_step(t, m), c_.end_step(t);
    G.transform(back_);
  }

  // Takes G back through output i, of outputs in falling order.
  [[gnu::noinline]] void output(int i, Record<V> record, const V* on_errors, V on_variance) {
    const int m = s_.m, width = record.width, k = width - m;
    const V *M = record.row, *w = M + m, f = record.precision();
    V* __restrict q = image_, * __restrict dM = rows_[i], *dw = dM + m;
    const auto z = s_.rows()[i];
    combine_rows(q, M, m, G, width);
    const V dF = f * (f * dot(q, M, width)) + on_variance;
    for (int j = 0; j < k; j++) dw[j] = on_errors[j] - f * q[m + j];
    if (k == 1) {
      for (int j = 0; j < m; j++) dM[j] = -f * (q[j] + q[j] + G[j][m] * w[0]);
    } else {
      for (int j = 0; j < m; j++) dM[j] = -f * (q[j] + q[j] + dot(G[j] + m, w, k));
    }
    for (const auto& entry : z) dM[entry.column] += dF * entry.value;
    for (const auto& entry : z) {
      const V share = constant<V>(0.5) * entry.value;
      const int column = entry.column;
      add_multiple(G[column], share, dM, m);
      add_multiple(G[column] + m, entry.value, dw, k);
      for (int j = 0; j < m; j++) G[j][column] += share * dM[j];
    }
    on_data_[i] = -dw[0];
    if (Z_.wanted() && count_ > 0) add_to_design(i, record, dF);
    if (full_noise_) {
      add_to_noise(i, record, dF);
    } else if (H_.wanted()) {
      H_.sums()[i * (s_.p + 1)] += dF;
    }
  }

  // Adds the gradient in Y = [Z P Z' + H, Z A + d e'], the prediction of the step's given outputs.
  // It must follow `output`. The first square of `on_Y` is symmetric.
  [[gnu::noinline]] void prediction(const Matrix<V>& on_Y) {
    const int m = s_.m, p = s_.p, width = G.columns;
    V* row = image_;
    for (int i = 0; i < p; i++) {
      std::fill_n(row, m, V{}), copy(row + m, on_Y[i] + p, width - m);
      for (int j = 0; j < p; j++) {
        for (const auto& z : s_.Z[j]) row[z.column] += on_Y[i][j] * z.value;
      }
      for (const auto& z : s_.Z[i]) add_multiple(G[z.column], z.value, row, width);
      if (H_.wanted()) add_multiple(H_.sums() + i * p, constant<V>(1), on_Y[i], p);
      if (d_.wanted()) d_.sums()[i] += on_Y[i][p];
      if (!Z_.wanted()) continue;
      for (int j = 0; j < m; j++) row[j] += row[j];
      combine_rows(moved_[0], row, width, X_, count_);
      for (int a = 0; a < count_; a++) Z_.sums()[i * m + movable_.columns[a]] += moved_[0][a];
    }
  }

  [[gnu::noinline]] void end_step(int64_t t) {
    const int m = s_.m, p = s_.p;
    s_.to_given_outputs(on_data_, 1, 1);
    for (int i = 0; y_.wanted() && i < p; i++) y_.sums()[i] += on_data_[i];
    for (int i = 0; d_.wanted() && i < p; i++) d_.sums()[i] -= on_data_[i];
    // Sums go back to the given outputs only when the factors of H are about to change.
    const Mask<V> all = !Mask<V>{};
    const Mask<V> ends = s_.noises_covary() ? s_.begins_run(t) : t == 0 ? all : Mask<V>{};
    if (Z_.wanted() && (s_.design.varies() || any(ends))) {
      hand_over(on_design_, ended_design_, s_.design.varies() ? all : ends);
      s_.to_given_outputs(ended_design_[0], count_, count_);
      for (int i = 0; i < p; i++) {
        V* sums = Z_.sums() + i * m;
        for (int a = 0; a < count_; a++) sums[movable_.columns[a]] += ended_design_[i][a];
      }
    }
    if (full_noise_ && (s_.obs_cov.varies() || any(ends))) {
      hand_over(on_noise_, ended_noise_, s_.obs_cov.varies() ? all : ends);
      mirror(ended_noise_), s_.to_given_outputs(ended_noise_[0], p);
      add_multiple(H_.sums(), constant<V>(1), ended_noise_[0], p * p);
    }
    y_.end_step(t), d_.end_step(t), Z_.end_step(t), H_.end_step(t);
  }

  // Stores G as the gradient in the first state.
  [[gnu::noinline]] void finish() {
    const int m = s_.m;
    G.resize(m + s_.k);
    Matrix<V> first(G.columns, m, false);
    for (int i = 0; i < m; i++) {
      for (int j = 0; j < G.columns; j++) first[j][i] = G[i][j];
    }
    first_cov_.store(0, first[0]), first_mean_.store(0, first[m]);
  }

  Moments<V> G;

 private:
  // Moves some lanes of `sums` to `ended`, whose other lanes become zero.
  [[gnu::noinline]] static void hand_over(Matrix<V>& sums, Matrix<V>& ended, Mask<V> lanes) {
    for (int64_t i = 0; i < sums.rows * sums.columns; i++) {
      ended[0][i] = zero_unless(lanes, sums[0][i]), sums[0][i] = zero_unless(!lanes, sums[0][i]);
    }
  }

  // Conditions the noted rows on an output if `sign` is -1, and undoes that if it is 1.
  [[gnu::noinline]] void condition(Record<V> record, int sign) {
    V* gain = moved_[0];
    const V factor = constant<V>(sign) * record.precision();
    for (int a = 0; a < count_; a++) gain[a] = factor * record.row[movable_.columns[a]];
    for (int j = 0; j < record.width; j++) add_multiple(X_[j], record.row[j], gain, count_);
  }

  [[gnu::noinline]] void add_to_transition() {
    const int m = s_.m, width = G.columns, rows = static_cast<int>(own_rows_.rows);
    for (int i = 0; i < m; i++) s_.T.multiply_row(i, X_, count_, moved_[i]);
    for (int i = 0; i < m * count_; i++) moved_[0][i] += moved_[0][i];
    copy(moved_[m], X_[m], (width - m) * count_);
    for (int a = 0; a < rows; a++) copy(own_rows_[a], G[movable_.rows[a]], width);
    multiply<V>(on_transition_, Into::kReplace, own_rows_.part(0, width), moved_.view().top(width));
    for (int a = 0; a < rows; a++) {
      V* sums = T_.sums() + movable_.rows[a] * m;
      for (int b = 0; b < count_; b++) sums[movable_.columns[b]] += on_transition_[a][b];
    }
  }

  // dz = X [dM; dw] + dF M, with X as it was before this output.
  [[gnu::noinline]] void add_to_design(int i, Record<V> record, V dF) {
    condition(record, 1);
    V* own = moved_[0];
    combine_rows(own, rows_[i], record.width, X_, count_);
    for (int a = 0; a < count_; a++) {
      on_design_[i][a] += own[a] + dF * record.row[movable_.columns[a]];
    }
  }

  // A later noise that covaried with this one would have been updated with the state. Its row
  // holds the gradient in its covariance with the state, and in its mean.
  [[gnu::noinline]] void add_to_noise(int i, Record<V> record, V dF) {
    const auto z = s_.rows()[i];
    on_noise_[i][i] += dF;
    for (const auto& entry : z) rows_[i][entry.column] += dF * entry.value;
    for (int j = i + 1; j < s_.p; j++) {
      const V slope = -record.precision() * dot(rows_[j], record.row, record.width);
      on_noise_[j][i] += constant<V>(0.5) * slope;
      for (const auto& entry : z) rows_[j][entry.column] += slope * entry.value;
    }
  }

  System<V>& s_;
  const Forward<V>& forward_;
  const Movable<V> movable_;
  Port<V> first_mean_, first_cov_;
  Gradient<V> T_, Z_, W_, H_, c_, d_, y_;
  Sparse<V> back_;
  const int count_;  // of the rows of X that are needed
  const bool full_noise_;
  Matrix<V> X_, moved_, own_rows_, on_transition_, rows_;
  // Of the independent outputs: sums over a run of steps, and those of the runs that have ended.
  Matrix<V> on_design_, on_noise_, ended_noise_, ended_design_;
  Row<V> on_data_, image_;
};

}  // namespace jssm
