// A system and its data at one step, with the outputs made independent.
//
// With H = L D L' on the observed elements, L^-1 y has the design L^-1 Z and the noise D. A filter
// can then take the outputs one at a time. A constant H is factorised again only at a step whose
// gaps differ from those of the step before.
#pragma once

#include <optional>

#include "algebra/sparse.h"

namespace jssm {

// The first arguments of every kernel that takes a system.
template <class V>
struct SystemArrays {
  [[gnu::noinline]] explicit SystemArrays(Group<V>& group)
      : n(group.call.steps),
        m(group.call.states),
        p(group.call.outputs),
        k(group.call.columns),
        first_mean(group.argument(k * m)),
        first_cov(group.argument(m * m)),
        added_variance(group.argument(k - 1)),
        state_weights(group.argument(m)),
        transition(group.argument(m * m, n)),
        design(group.argument(p * m, n)),
        noise_cov(group.argument(m * m, n)),
        obs_cov(group.argument(p * p, n)),
        state_intercept(group.argument(m, n)),
        obs_intercept(group.argument(p, n)),
        data(group.argument(p, n)) {}

  // The steps up to the last at which a lane has a value.
  int64_t observed_steps(int lane) const {
    int64_t last = data.steps * p;
    while (last > 0 && std::isnan(data.series[lane][(last - 1) * data.stride])) last--;
    return data.varies() || last == 0 ? (last + p - 1) / p : n;
  }

  const int64_t n;
  const int m, p, k;  // states, outputs, and columns of the mean: one more than the diffuse states
  const Port<V> first_mean, first_cov, added_variance, state_weights;
  const Port<V> transition, design, noise_cov, obs_cov, state_intercept, obs_intercept, data;
};

template <class V>
class System : public SystemArrays<V> {
  using Arrays = SystemArrays<V>;

 public:
  using Arrays::n, Arrays::m, Arrays::p, Arrays::transition, Arrays::design, Arrays::noise_cov,
      Arrays::obs_cov, Arrays::state_intercept, Arrays::obs_intercept, Arrays::data;

  [[gnu::noinline]] explicit System(Group<V>& group)
      : Arrays(group),
        T(transition, m, m),
        Z(design, p, m),
        W(noise_cov, m, m),
        H(obs_cov, p, p),
        c(state_intercept, m, 1),
        d(obs_intercept, p, 1),
        y(p),
        h(p),
        own_variance(p),
        size(p),
        observed(p),
        noiseless(p),
        begins_to_covary(p) {
    for (int i = 0; i < m; i++) {
      for (const auto& entry : W[i]) {
        if (W.varies() || !is_zero(entry.value)) noise_entries.emplace_back(i, &entry);
      }
      if (c.varies() || !is_zero(c[i].first->value)) intercept_entries.emplace_back(i, c[i].first);
    }
    for (int i = 0; i < p && !independent_; i++) {
      for (const auto& entry : H[i]) {
        if (entry.column != i && !independent_) independent_.emplace(design, p, m, n);
      }
    }
    if (independent_) find_runs();
  }

  // Loads what a pass over stored gains needs of step t: T and `rows()`.
  void revisit(int64_t t) {
    if (independent_ && (Z.varies() || !is_factorised(t))) return move_to(t);
    T.move_to(t), Z.move_to(t);
  }

  [[gnu::noinline]] void move_to(int64_t t) {
    T.move_to(t), Z.move_to(t), W.move_to(t), H.move_to(t), c.move_to(t), d.move_to(t);
    for (int i = 0; i < p; i++) {
      const V given = data.load(t, i), offset = intercept(i);
      observed[i] = value(given) == value(given);
      y[i] = zero_unless(observed[i], given - offset);
      size[i] = zero_unless(observed[i], abs(value(given)) + abs(value(offset)));
    }
    if (independent_) return decorrelate(t);
    read_variances();
  }

  // If noises covary: the lanes whose factors of H at step t are not those of the step before.
  Mask<V> begins_run(int64_t t) const { return independent_->begins_run[t]; }

  V intercept(int output) { return d[output].first->value; }

  bool noises_covary() const { return independent_.has_value(); }

  // The design of the independent outputs.
  Sparse<V>& rows() { return independent_ ? independent_->design : Z; }

  // Multiplies p rows of `width` by L^-T, which takes a gradient back to the given outputs.
  void to_given_outputs(V* gradient, int width, int64_t stride) const {
    for (int i = 0; independent_ && i < p; i++) {
      for (int j = i + 1; j < p; j++) {
        add_multiple(gradient + i * stride, independent_->inverse[j][i], gradient + j * stride,
                     width);
      }
    }
  }

  // The same on both sides of a symmetric p x p matrix.
  void to_given_outputs(V* matrix, int64_t stride) const {
    to_given_outputs(matrix, p, stride);
    for (int i = 0; i < p; i++) to_given_outputs(matrix + i * stride, 1, 1);
  }

  const Real<V> negligible = epsilon_to<V>(0.75);
  Sparse<V> T, Z, W, H, c, d;
  // The entries of W and of c with their rows, less the zeros that stand in for an empty row.
  std::vector<std::pair<int, const typename Sparse<V>::Entry*>> noise_entries, intercept_entries;
  Row<V> y, h;  // of the independent outputs, less d; y is 0 where it is missing
  Row<Real<V>> own_variance, size;  // of the given outputs: H's diagonal, and |y| + |d|
  Row<Mask<V>> observed, noiseless;
  Row<Mask<V>> begins_to_covary;  // whether its covariance with a later noise has a tangent

 private:
  struct Independent {
    Independent(const Port<V>& port, int p, int m, int64_t n)
        : design(port, p, m, Sparse<V>::kDense),
          inverse(p, p),
          rest(p, p),
          begins_run(static_cast<int>(n)),
          runs(n) {}
    Sparse<V> design;
    Matrix<V> inverse, rest;  // L^-1, and the covariance that is left to factor
    Row<Mask<V>> begins_run;
    std::vector<int64_t> runs;  // for each step, the latest at which a run began in any lane
    int64_t factorised = -1;    // the run that the factors are of
  };

  // Finds the runs of steps that have the same H and the same gaps.
  [[gnu::noinline]] void find_runs() {
    for (int64_t t = 0; t < n; t++) {
      Mask<V> begins = t == 0 || H.varies() ? !Mask<V>{} : Mask<V>{};
      for (int i = 0; i < p; i++) {
        const Real<V> given = value(data.load(t, i));
        const Mask<V> is_observed = given == given;
        begins = begins || is_observed != observed[i];
        observed[i] = is_observed;
      }
      independent_->begins_run[t] = begins;
      independent_->runs[t] = any(begins) ? t : independent_->runs[t - 1];
    }
  }

  bool is_factorised(int64_t t) const { return independent_->factorised == independent_->runs[t]; }

  void read_variances() {
    for (int i = 0; i < p; i++) {
      h[i] = V{};
      for (const auto& entry : H[i]) {
        if (entry.column == i) h[i] = entry.value;
      }
      own_variance[i] = value(h[i]);
      noiseless[i] = own_variance[i] == 0;
    }
  }

  [[gnu::noinline]] void decorrelate(int64_t t) {
    const bool is_new = !is_factorised(t);
    if (is_new) read_variances(), factorise(), independent_->factorised = independent_->runs[t];
    const Matrix<V>& inverse = independent_->inverse;
    for (int i = p - 1; i > 0; i--) y[i] += dot(inverse[i], y.data(), i);
    Sparse<V>& rows = independent_->design;
    for (int i = 0; i < p && (is_new || Z.varies()); i++) {
      for (auto& entry : rows[i]) entry.value = V{};
      for (int j = 0; j <= i; j++) {
        for (const auto& z : Z[j]) rows[i].first[z.column].value += inverse[i][j] * z.value;
      }
    }
  }

  [[gnu::noinline]] void factorise() {
    Matrix<V>&inverse = independent_->inverse, &rest = independent_->rest;
    inverse.clear(), rest.clear();
    for (int i = 0; i < p; i++) {
      inverse[i][i] = one_;
      for (const auto& entry : H[i]) rest[i][entry.column] = entry.value;
    }
    for (int i = 0; i < p; i++) {
      noiseless[i] = abs(value(rest[i][i])) <= negligible * own_variance[i];
      h[i] = cleared_if(noiseless[i], rest[i][i]);
      begins_to_covary[i] = Mask<V>{};
      const Mask<V> explains = observed[i] && !noiseless[i];
      for (int j = i + 1; j < p; j++) {
        const V ratio = zero_unless(explains, -rest[i][j] / h[i]);
        begins_to_covary[i] = begins_to_covary[i] || tangent(rest[i][j]) != 0;
        add_multiple(rest[j] + j, ratio, rest[i] + j, p - j);
        add_multiple(inverse[j], ratio, inverse[i], i + 1);
      }
    }
  }

  const V one_ = constant<V>(1);
  std::optional<Independent> independent_;  // absent while H is diagonal
};

}  // namespace jssm
