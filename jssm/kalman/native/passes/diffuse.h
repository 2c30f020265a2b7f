// The posterior of the diffuse part b of the first state, as in diffuse.py. The whitened
// innovations are rows [v, V] with v + V b ~ N(0, 1), and their rank may be short.
#pragma once

#include "algebra/matrices.h"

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
class Posterior {
  using R = Real<V>;

 public:
  explicit Posterior(int d) : d(d), mean(d), basis(d, d), open(d), work_(4, d) {
    for (int i = 0; i < d; i++) basis[i][i] = constant<V>(1), open[i] = R{} == R{};
  }

  // Reads, or writes, the next three arrays of a call: the mean, the basis, and which are open.
  void load(Group<V>& group) {
    const Port<V> means = group.argument(d), bases = group.argument(d * d),
                  flags = group.argument(d);
    for (int i = 0; i < d * d; i++) basis[0][i] = bases.load(0, i);
    for (int i = 0; i < d; i++) mean[i] = means.load(0, i), open[i] = value(flags.load(0, i)) != 0;
  }

  void store(Group<V>& group) const {
    group.result(d).store(0, mean), group.result(d * d).store(0, basis[0]);
    const Port<V> flags = group.result(d);
    for (int i = 0; i < flags.size; i++) flags.store(0, i, one_if<V>(open[i]));
  }

  bool any_open() const {
    return std::any_of(open.data(), open.data() + d, [](Mask<V> mask) { return any(mask); });
  }

  // The expectation of [1, b] . row
  V expected(const V* row) const { return row[0] + dot(row + 1, mean.data(), d); }

  // Conditions on a row, and tells whether it closed a direction. `scale` is the size of the terms
  // from which V's columns were summed. Closing reflects N; any other row shrinks U, after Potter.
  Mask<V> absorb(const V* row, const R* scale, Terms<V>& terms) {
    const V one = constant<V>(1), error = expected(row);
    V *seen = work_[0], *active = work_[1], *mirror = work_[2], *shrink = work_[3];
    combine_rows(seen, row + 1, d, basis, d);
    Mask<V> closes{};
    for (int j = 0; j < d; j++) {
      if (!any(open[j])) continue;
      R bound{};
      for (int i = 0; i < d; i++) bound += scale[i] * abs(value(basis[i][j]));
      closes = closes || (open[j] && abs(value(seen[j])) > tolerance * bound);
    }
    V variance = one_if<V>(!closes), top{};
    R pivot = constant<V>(-1);
    for (int j = 0; j < d; j++) {
      active[j] = zero_unless(open[j] == closes, seen[j]);
      variance += active[j] * active[j];
      const Mask<V> larger = closes && abs(value(active[j])) > abs(value(top));
      top = where(larger, active[j], top);
      pivot = larger ? constant<V>(j) : pivot;
    }
    const V root = sqrt(variance), precision = one / variance;
    const R sign = value(top) < 0 ? constant<V>(-1) : constant<V>(1);
    const V potter = where(closes, one, root / (one + root));
    const V reflection = one / (root * (root + sign * top));
    for (int j = 0; j < d; j++) {
      mirror[j] = zero_unless(closes, active[j]);
      mirror[j] += zero_unless(pivot == constant<V>(j), sign * root);
      shrink[j] = zero_unless(!open[j], potter * seen[j]);
      open[j] = open[j] && pivot != constant<V>(j);
    }
    for (int i = 0; i < d; i++) {
      V* b = basis[i];
      const V gain = dot(b, active, d) * precision, image = dot(b, mirror, d) * reflection;
      R index{};
      for (int j = 0; j < d; j++, index += 1) {
        b[j] = where(index == pivot, gain, b[j] - image * mirror[j] - gain * shrink[j]);
      }
      mean[i] -= gain * error;
    }
    terms.log_det.add(variance);
    terms.squares += where(closes, error - error, error * error * precision);  // NaN must stay NaN.
    terms.diffuse += one_if<V>(closes);
    return closes;
  }

  const int d;
  const R tolerance = epsilon_to<V>(0.5);
  Row<V> mean;
  Matrix<V> basis;
  Row<Mask<V>> open;

 private:
  Matrix<V> work_;
};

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

  // Conditions a flat posterior on all the rows.
  void solve(const R* scale, Posterior<V>& posterior, Terms<V>& terms) {
    for (int j = 0; j < block_.rows; j++) std::fill(block_[j] + filled_, block_[j] + kBlock, R{});
    reflect();
    Row<V> row(k_);
    for (int i = 0; i < k_; i++) {
      std::rotate(R_[i], R_[i] + k_ - 1, R_[i] + k_);
      std::copy_n(R_[i], k_, row.data());
      posterior.absorb(row, scale, terms);
    }
    if constexpr (kIsDual<V>) find_tangents(posterior, terms);
  }

 private:
  static constexpr int kBlock = 8;

  // Takes the block of rows into R, by a Householder reflection for each column.
  void reflect() {
    for (int j = 0; j < k_; j++) {
      R x[kBlock], *r = R_[j];
      std::copy_n(block_[j], kBlock, x);
      const R norm = sqrt(r[j] * r[j] + dot(x, x, kBlock)), length = r[j] < 0 ? -norm : norm;
      const R head = r[j] + length, weight = norm > 0 ? 1 / (length * head) : R{};
      r[j] = -length;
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
  void find_tangents(Posterior<V>& b, Terms<V>& terms) const {
    Matrix<R> B(k_, k_), change(k_, k_);
    B[0][0] = constant<V>(1);
    for (int i = 0; i < b.d; i++) {
      B[i + 1][0] = b.mean[i].value;
      for (int j = 0; j < b.d; j++) B[i + 1][j + 1] = zero_unless(!b.open[j], b.basis[i][j].value);
    }
    Row<R> values(k_), tangents(k_);
    for (int i = 0; i < k_; i++) {
      combine_rows(values.data(), R_[i], k_, B, k_);
      combine_rows(tangents.data(), R_[i] + k_, k_, B, k_);
      for (int j = 0; j < k_; j++) {
        add_multiple(change[j], values[j], tangents.data(), k_);
        add_multiple(change[j], tangents[j], values.data(), k_);
      }
    }
    terms.squares.tangent += change[0][0];
    for (int i = 0; i < b.d; i++) {
      terms.log_det.add({constant<V>(1), change[i + 1][i + 1]});
      B[i + 1][0] = R{};
      combine_rows(tangents.data(), B[i + 1], k_, change, k_);
      b.mean[i].tangent = -tangents[0];
      for (int j = 0; j < b.d; j++) b.basis[i][j].tangent = -tangents[j + 1] / 2;
    }
  }

  int k_, filled_ = 0;
  Matrix<R> R_, block_;
};

// The derivative of log det + squares / scale in the rows' sums of products. It is the matrix
// [1, b][1, b]' / scale + U U', which is kept as a factor, since U may be ill conditioned.
template <class V>
class RowWeights {
 public:
  RowWeights(const Posterior<V>& b, V scale)
      : k_(b.d + 1), factor_(k_, k_), back_(k_, k_), image_(k_) {
    const V root = constant<V>(1) / sqrt(scale);
    factor_[0][0] = root;
    for (int i = 1; i < k_; i++) {
      factor_[i][0] = root * b.mean[i - 1];
      for (int j = 1; j < k_; j++)
        factor_[i][j] = zero_unless(!b.open[j - 1], b.basis[i - 1][j - 1]);
    }
    for (int i = 0; i < k_; i++) {
      for (int j = 0; j < k_; j++) back_[j][i] = factor_[i][j];
    }
  }

  // Multiplies a row by the matrix, and returns its quadratic form.
  V apply(const V* row, V* out) {
    combine_rows(image_.data(), row, k_, factor_, k_);
    combine_rows(out, image_.data(), k_, back_, k_);
    return dot(image_.data(), image_.data(), k_);
  }

 private:
  int k_;
  Matrix<V> factor_, back_;
  Row<V> image_;
};

// Integrates b out of variables that have the moments X = [P, A] given b.
template <class V>
class Marginal {
 public:
  Marginal(int size, const Posterior<V>& b, const Port<V>& added_variance)
      : mean(size), left(size, b.d), right(size, b.d), size_(size), b_(b), added_(b.d), work_(b.d) {
    for (int i = 0; i < b.d; i++) added_[i] = added_variance.load(0, i);
  }

  // Finds the mean, and factors of the finite covariance that b adds, which is left right'.
  template <class Rows>
  void of(const Rows& X) {
    const int d = b_.d;
    const bool any_open = b_.any_open();
    for (int i = 0; i < size_; i++) {
      mean[i] = b_.expected(X[i] + size_);
      combine_rows(left[i], X[i] + size_ + 1, d, b_.basis, d);
      std::copy_n(left[i], d, right[i]);
      if (!any_open) continue;
      // The data have not replaced the added variance in open directions, so it is taken off.
      for (int j = 0; j < d; j++) right[i][j] = zero_unless(b_.open[j], left[i][j]);
      for (int j = 0; j < d; j++) work_[j] = -added_[j] * dot(b_.basis[j], right[i], d);
      combine_rows(right[i], work_.data(), d, b_.basis, d);
      for (int j = 0; j < d; j++) right[i][j] = where(b_.open[j], right[i][j], left[i][j]);
    }
  }

  // Stores P + sign * the covariance that b adds. Only P's lower triangle is read.
  template <class Rows>
  void store_cov(const Rows& X, const Port<V>& port, int64_t t, Scalar<V> sign = 1) const {
    for (int i = 0; port.wanted() && i < size_; i++) {
      for (int j = 0; j <= i; j++) {
        const V value = X[i][j] + constant<V>(sign) * dot(left[i], right[j], b_.d);
        port.store(t, i * size_ + j, value), port.store(t, j * size_ + i, value);
      }
    }
  }

  // An entry of D, in the infinite part D D' of the covariance.
  V loading(int i, int j) const { return zero_unless(b_.open[j], left[i][j]); }

  Row<V> mean;
  Matrix<V> left, right;

 private:
  int size_;
  const Posterior<V>& b_;
  Row<V> added_, work_;
};

}  // namespace jssm
