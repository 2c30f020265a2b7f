// Many whitened rows at once: the posterior of b that they give, and the weight of each in a score.
#pragma once

#include <optional>

#include "passes/marginal.h"

namespace jssm {

// Any number of rows, held as the triangle R of their QR factorisation, with v as its last column.
//
// Q comes from the values alone. The rows' tangents are further columns, which Q turns into some E.
// Their sums of products then have the tangent R'E + E'R, whatever their rank.
template <class V>
class Triangle {
  using R = Real<V>;

 public:
  explicit Triangle(int k) : k_(k), R_(k, kIsDual<V> ? 2 * k : k), block_(R_.columns, kBlock) {}

  void add(const V* row, V weight) {
    for (int j = 0; j < k_; j++) {
      const V x = weight * row[j];
      block_[j ? j - 1 : k_ - 1][filled_] = value(x);
      if constexpr (kIsDual<V>) block_[k_ + j][filled_] = x.tangent;
    }
    if (++filled_ == kBlock) reflect();
  }

  // A k x k matrix whose symmetric part is added to the tangent of the sums of products.
  const Matrix<R>& further_tangent() {
    if (!further_) further_.emplace(k_, k_);
    return *further_;
  }

  // Conditions a flat posterior on all the rows.
  [[gnu::noinline]] void solve(const R* scale, Posterior<V>& b, Terms<V>& terms) {
    reflect();
    Absorption<V> absorption(b.d);
    Row<V> row(k_);
    for (int i = 0; i < k_; i++) {
      row[0] = R_[i][b.d], std::copy_n(R_[i], b.d, row + 1);
      absorption.absorb(b, row, scale, terms);
    }
    find_tangents(b, !Mask<V>{}, terms);
  }

  // Finds U as the inverse of R, and returns those of the lanes in which that is well conditioned.
  // In the others, the posterior has no meaning. It has no tangents until `hand_over`.
  [[gnu::noinline]] Mask<V> invert(Mask<V> lanes, const R* scale, Posterior<V>& b) {
    reflect();
    const int d = b.d;
    const R worst = epsilon_to<V>(-0.5);  // of the squared condition number
    for (int j = 0; j < d; j++) lanes = lanes && worst * R_[j][j] * R_[j][j] > scale[j] * scale[j];
    if (!any(lanes)) return lanes;
    Matrix<R> U(d, d);
    R condition{};
    for (int i = d - 1; i >= 0; i--) {
      U[i][i] = constant<V>(1);
      for (int j = i + 1; j < d; j++) add_multiple(U[i] + j, -R_[i][j], U[j] + j, d - j);
      const R inverse = 1 / R_[i][i];
      R mean{};
      for (int j = i; j < d; j++) b.basis[i][j] = U[i][j] *= inverse, mean -= U[i][j] * R_[j][d];
      b.mean[i] = mean, b.open[i] = Mask<V>{};
      condition += scale[i] * scale[i] * dot(U[i], U[i], d);
    }
    return lanes && condition < worst;
  }

  // Adds the rows of some lanes to the terms, and forgets them. `b` is from `invert`.
  [[gnu::noinline]] void hand_over(Mask<V> lanes, Posterior<V>& b, Terms<V>& terms) {
    const int d = b.d;
    for (int j = 0; j < d; j++)
      terms.log_det.add(where(lanes, R_[j][j] * R_[j][j], constant<V>(1)));
    terms.squares += zero_unless(lanes, R_[d][d] * R_[d][d]);
    terms.diffuse += zero_unless(lanes, constant<V>(d));
    find_tangents(b, lanes, terms);
    const auto forget = [&](const Matrix<R>& sums) {
      for (int i = 0; i < k_ * sums.columns; i++) sums[0][i] = zero_unless(!lanes, sums[0][i]);
    };
    forget(R_);
    if (further_) forget(*further_);
  }

 private:
  static constexpr int kBlock = 8;

  // Takes the block of rows into R, by a Householder reflection for each column. Rows of zeros
  // change no bit of R, so a series need not end where its neighbours do.
  [[gnu::noinline]] void reflect() {
    if (filled_ == 0) return;
    for (int j = 0; filled_ < kBlock && j < block_.rows; j++) {
      std::fill(block_[j] + filled_, block_[j] + kBlock, R{});
    }
    for (int j = 0; j < k_; j++) {
      R x[kBlock], *r = R_[j];
      for (int i = 0; i < kBlock; i++) x[i] = block_[j][i];
      const R squares = dot(x, x, kBlock), norm = sqrt(r[j] * r[j] + squares);
      const R length = where(r[j] < 0, -norm, norm), head = r[j] + length;
      const R weight = zero_unless(squares != 0, 1 / (length * head));
      r[j] = where(squares != 0, -length, r[j]);
      for (int l = j + 1; l < R_.columns; l++) {
        const R image = (head * r[l] + dot(x, block_[l], kBlock)) * weight;
        r[l] -= image * head;
        add_multiple(block_[l], -image, x, kBlock);
      }
    }
    filled_ = 0;
  }

  // With B = [[1, 0], [mean, U]], let the sums of products have the tangent [[s, u'], [u, L]] in
  // the basis B. The squares then move by s, log det by tr(L), the mean by -U u, and U by -U L / 2.
  // As in the scan, the open directions stay where they are.
  void find_tangents([[maybe_unused]] Posterior<V>& b, [[maybe_unused]] Mask<V> lanes,
                     [[maybe_unused]] Terms<V>& terms) const {
    if constexpr (kIsDual<V>) {
      const int d = b.d;
      Matrix<R> B(k_, k_), values(k_, k_), tangents(k_, k_), change(k_, k_);
      B[0][0] = constant<V>(1);
      for (int i = 0; i < d; i++) {
        B[i + 1][0] = b.mean[i].value, values[i][0] = R_[i][d];
        for (int j = 0; j < d; j++) B[i + 1][j + 1] = zero_unless(!b.open[j], b.basis[i][j].value);
      }
      values[d][0] = R_[d][d];
      const View<R> of_b = B.t().part(1, d).t();
      multiply<R>(values, Into::kAdd, R_.part(0, d), of_b);
      multiply<R>(tangents, Into::kReplace, R_.part(k_, k_), B);
      multiply<R>(change, Into::kReplace, values.t(), tangents);
      for (int i = 0; i < k_ * k_; i++) change[0][i] += change[0][i];
      if (further_) {
        multiply<R>(tangents, Into::kReplace, *further_, B);
        multiply<R>(change, Into::kAdd, B.t(), tangents);
      }
      symmetrise(change);

      terms.squares.tangent += zero_unless(lanes, change[0][0]);
      multiply<R>(tangents.view().top(d), Into::kReplace, of_b.part(1, d), change.part(1, d).t());
      for (int i = 0; i < d; i++) {
        terms.log_det.add({constant<V>(1), zero_unless(lanes, change[i + 1][i + 1])});
        b.mean[i].tangent = -tangents[i][0];
        for (int j = 0; j < d; j++) b.basis[i][j].tangent = -tangents[i][j + 1] / 2;
      }
    }
  }

  const int k_;
  int filled_ = 0;
  Matrix<R> R_, block_;
  std::optional<Matrix<R>> further_;
};

// The matrix O for which a loss moves by -tr(O dS) / 2, when the rows' sums of products S move by
// dS. It is kept in factors, O = B C B' with B = [[1, 0], [mean, U]], since U may be ill
// conditioned.
//
// For the log-likelihood, C is the identity but for 1 / scale in its first entry.
template <class V>
class RowWeights {
 public:
  RowWeights(const Posterior<V>& b, V scale)
      : k_(b.d + 1),
        precision_(constant<V>(1) / scale),
        factor_(k_, k_),
        back_(k_, k_),
        image_(k_) {
    fill(factor_, b, true);
    for (int i = 0; i < k_; i++) {
      for (int j = 0; j < k_; j++) back_[j][i] = j ? factor_[i][j] : precision_ * factor_[i][j];
    }
  }

  // Adds to O what `Marginal` takes off a covariance in open directions.
  void include_open(const Posterior<V>& b, const Port<V>& added_variance) {
    if (!b.any_open()) return;
    Marginal<V> marginal(k_, b, added_variance);
    Matrix<V> identity(k_, k_);
    for (int i = 0; i < k_; i++) identity[i][i] = constant<V>(1);
    marginal.of(identity), fill(factor_, b, false);
    for (int i = 0; i < k_; i++) {
      for (int j = 0; j < b.d; j++) back_[j + 1][i] = marginal.right[i][j];
    }
  }

  // Starts again in some lanes, for rows that gave `b`. The loss is now the log-likelihood of those
  // rows, plus a function of b with this gradient. That adds U' dmean and U' dU to C.
  [[gnu::noinline]] void restart(Mask<V> lanes, const Posterior<V>& b,
                                 const PosteriorGradient<V>& on_b) {
    const int d = b.d;
    Matrix<V> B(k_, k_), C(k_, k_), back(k_, k_);
    fill(B, b, true);
    multiply<V>(C.t().part(1, d).t().part(1, d), Into::kReplace, b.basis.t(), on_b.basis);
    combine_rows(C[0] + 1, on_b.mean.data(), d, b.basis, d);
    for (int i = 1; i < k_; i++) C[i][0] = C[0][i], C[i][i] += constant<V>(1);
    C[0][0] = precision_, symmetrise(C);
    multiply<V>(back, Into::kReplace, C, B.t());
    for (int i = 0; i < k_ * k_; i++) {
      factor_[0][i] = where(lanes, B[0][i], factor_[0][i]);
      back_[0][i] = where(lanes, back[0][i], back_[0][i]);
    }
  }

  // Multiplies a row by O, and returns its quadratic form. A row of one entry has none for b.
  [[gnu::always_inline]] V apply(const V* row, int size, V* out) {
    if (size == 1) {
      out[0] = row[0] * precision_;
    } else {
      apply_factors(row, out);
    }
    return dot(row, out, size);
  }

 private:
  [[gnu::noinline]] void apply_factors(const V* row, V* out) {
    combine_rows(image_.data(), row, k_, factor_, k_);
    combine_rows(out, image_.data(), k_, back_, k_);
  }

  static void fill(const Matrix<V>& B, const Posterior<V>& b, bool only_closed) {
    B[0][0] = constant<V>(1);
    for (int i = 0; i < b.d; i++) {
      B[i + 1][0] = b.mean[i];
      for (int j = 0; j < b.d; j++) {
        B[i + 1][j + 1] = only_closed ? zero_unless(!b.open[j], b.basis[i][j]) : b.basis[i][j];
      }
    }
  }

  const int k_;
  const V precision_;
  Matrix<V> factor_, back_;  // B, and C B'
  Row<V> image_;
};

}  // namespace jssm
