// The smoother of shared_score.py for the plainest systems, which EM meets most: constant and
// dense, with a known start, a sound H, and steps that have all their values or none.
//
// With G H G' = I, an output of G (y - d) has a row z of G Z and unit noise. Going forward,
//
//     f = 1 / (1 + z'P z)    K = f P z    v = y - z'a    a <- a + K v    P <- P - K z'P
//
// Going back, with a and P filtered, and r and N those of the next predicted state,
//
//     x = a + P T' r    V = P - P T' N T P    dW = (r r' - N) / 2    dT = r x' - N T P
//
// The outputs then take r to r + z (f v - K'r), and N to f z z' + (I - z K') N (I - K z'). The
// gradients in Z and H come from sums of the smoothed errors e = G (y - d - Z x):
//
//     dZ = G' (e x' - G Z V)    dH = G' (e e' + G Z V Z' G' - I) G / 2
#pragma once

#include <array>

#include "algebra/products.h"
#include "passes/system.h"

namespace jssm {

// A vector of zeros. If its size is known to the compiler, it can stay in registers.
template <class V, int kSize>
struct Numbers {
  explicit Numbers(int) {}
  operator V*() { return values.data(); }
  std::array<V, kSize> values{};
};

template <class V>
struct Numbers<V, 0> : Row<V> {
  using Row<V>::Row;
};

// What a backward pass adds up. A symmetric matrix has only its lower triangle.
template <class V>
struct PlainSums {
  PlainSums(int m, int p, int weight_count)
      : r(m),
        e(p),
        on_transition(m, m),
        rr_less_N(m, m),
        covs(m, m),
        ex(p, m),
        ee(p, p),
        states(weight_count, m),
        products(weight_count * m, m),
        first_r(m),
        first_N(m, m) {}

  Row<V> r, e;
  Matrix<V> on_transition, rr_less_N;
  Matrix<V> covs, ex, ee;      // over the steps that have values
  Matrix<V> states, products;  // the fields of `StateSums`
  Row<V> first_r;
  Matrix<V> first_N;
};

// kStates is the number of states, or 0 if that is known only at run time.
template <class V, int kStates>
class PlainSmoother {
  using State = Numbers<V, kStates>;
  using Square = Numbers<V, kStates * kStates>;

 public:
  // How many numbers each step leaves for the backward pass.
  static int64_t step_size(int64_t m, int64_t p) { return 1 + m + 2 * m * m + p * (m + 3); }

  // No lane has a value or a weight from its own `ends` on, nor any from `steps` on.
  PlainSmoother(const SystemArrays<V>& s, V ends, int64_t steps)
      : G(s.p, s.p),
        Z(s.p, s.m),
        s_(s),
        ends_(ends),
        steps_(steps),
        T_(s.m, s.m, false),
        tape_(steps, static_cast<int>(step_size(s.m, s.p)), false) {
    s.transition.load_step(0, T_[0]);
    whiten();
  }

  // Runs the filter, and finds `terms` and `is_exact`.
  [[gnu::noinline]] void forward() {
    const int m = states(), p = s_.p;
    const V one = constant<V>(1), most_information = epsilon_to<V>(-1.0 / 3);
    State a(m), c(m), M(m), moved(m);
    Square P(m * m), T(m * m), W(m * m), J(m * m);
    Row<V> d(p), y(p);
    Matrix<V> first(m + 1, m, false), information(m, m, false);
    multiply<V>(information, Into::kReplace, Z.t(), Z);
    s_.first_mean.load_step(0, first[m]), s_.obs_intercept.load_step(0, d);
    for (int i = 0; i < m; i++) a[i] = first[m][i], c[i] = s_.state_intercept.load(0, i);
    for (int i = 0; i < m * m; i++) {
      P[i] = s_.first_cov.load(0, i), W[i] = s_.noise_cov.load(0, i);
      T[i] = T_[0][i], J[i] = information[0][i];
    }
    Mask<V> sound = is_exact;
    LogSum<V> precisions;
    V count{}, squares{};

    for (int64_t t = 0; t < steps_; t++) {
      const Step step = at(t);
      const V first_value = s_.data.load(t, 0);
      const Mask<V> seen = first_value == first_value;
      count += * step.seen = one_if<V>(seen);
      // Values that are far more precise than their prediction would leave V too few digits.
      sound = sound && (!seen || inner(J, P, m * m) < most_information);
      for (int i = 0; i < p; i++) {
        const V given = s_.data.load(t, i), *z = Z[i];
        sound = sound && (given == given) == seen;
        y[i] = zero_unless(seen, given - d[i]);
        const Output own = step.output(i);
        *own.y = dot(G[i], y.data(), i + 1);
        for (int j = 0; j < m; j++) M[j] = inner(&P[j * m], z, m);
        const V f = one / (one + inner(z, M, m)), v = *own.y - inner(z, a, m);
        const V used = *own.f = zero_unless(seen, f);
        *own.fv = used * v;
        squares += used * v * v, precisions.add(where(seen, f, one));
        for (int j = 0; j < m; j++) {
          const V gain = own.K[j] = used * M[j];
          a[j] += gain * v;
          for (int l = 0; l <= j; l++) P[l * m + j] = P[j * m + l] -= gain * M[l];
        }
      }
      for (int i = 0; i < m; i++) step.a[i] = a[i], moved[i] = c[i] + inner(&T[i * m], a, m);
      for (int i = 0; i < m * m; i++) step.P[i] = P[i];
      product<Part::kWhole>(step.PT, square(P), square(T).t());
      product<Part::kLower>(P, square(T), square(step.PT));
      // A lane that has ended stands at zero, or an unstable T could take it to infinity.
      const Mask<V> goes_on = constant<V>(double(t + 1)) < ends_;
      for (int i = 0; i < m; i++) {
        a[i] = zero_unless(goes_on, moved[i]);
        for (int j = 0; j <= i; j++) {
          P[j * m + i] = P[i * m + j] = zero_unless(goes_on, P[i * m + j] + W[i * m + j]);
        }
      }
    }
    observed_steps = count;
    const V log_det = count * log_det_of_H_ - precisions.total();
    terms = {count * constant<V>(p), V{}, log_det, squares};
    is_exact = sound && abs(log_det + squares) <= constant<V>(Limits<V>::max());
  }

  // Runs the smoother, and calls `with_errors(t, e)` at each step.
  template <class Visit>
  [[gnu::noinline]] void backward(const Port<V>& weights, PlainSums<V>& sums, Visit with_errors) {
    const int m = states(), p = s_.p;
    State r(m), x(m), h(m);
    Square N(m * m), back(m * m), work(m * m), cov(m * m);
    Row<V> e(p);
    for (int i = 0; i < m * m; i++) back[i] = T_[i % m][i / m];

    for (int64_t t = steps_ - 1; t >= 0; t--) {
      const Step step = at(t);
      for (int i = 0; i < m; i++) x[i] = step.a[i] + inner(step.PT + i * m, r, m);
      product<Part::kWhole>(work, square(N), square(step.PT).t());
      product<Part::kLower>(cov, square(step.PT), square(work));
      for (int i = 0; i < m; i++) {
        sums.r[i] += r[i];
        V *on_transition = sums.on_transition[i], *on_noise = sums.rr_less_N[i];
        V* covs = sums.covs[i];
        for (int j = 0; j < m; j++) on_transition[j] += r[i] * x[j] - work[i * m + j];
        for (int j = 0; j <= i; j++) {
          on_noise[j] += r[i] * r[j] - N[i * m + j];
          const V smoothed = step.P[i * m + j] - cov[i * m + j];
          covs[j] += *step.seen * smoothed;
          cov[i * m + j] = smoothed + x[i] * x[j];
        }
      }
      for (int c = 0; c < weights.size; c++) {
        const V weight = weights.load(t, c);
        V *states = sums.states[c], *products = sums.products[c * m];
        for (int i = 0; i < m; i++) {
          states[i] += weight * x[i];
          for (int j = 0; j <= i; j++) products[i * m + j] += weight * cov[i * m + j];
        }
      }
      for (int i = 0; i < p; i++) {
        const V error = e[i] = *step.seen * (*step.output(i).y - inner(Z[i], x, m));
        sums.e[i] += error;
        add_multiple(sums.ee[i], error, e.data(), i + 1);
        V* ex = sums.ex[i];
        for (int j = 0; j < m; j++) ex[j] += error * x[j];
      }
      with_errors(t, e.data());

      for (int i = 0; i < m; i++) h[i] = inner(&back[i * m], r, m);
      product<Part::kWhole>(work, square(back), square(N));
      product<Part::kLower>(N, square(work), square(back).t());
      for (int i = 0; i < m; i++) {
        r[i] = h[i];
        for (int j = 0; j < i; j++) N[j * m + i] = N[i * m + j];
      }
      for (int i = p - 1; i >= 0; i--) {
        const Output own = step.output(i);
        const V *z = Z[i], u = *own.fv - inner(own.K, r, m);
        for (int j = 0; j < m; j++) h[j] = inner(&N[j * m], own.K, m);
        const V half = constant<V>(0.5) * (*own.f + inner(own.K, h, m));
        for (int j = 0; j < m; j++) {
          r[j] += z[j] * u, h[j] = half * z[j] - h[j];
          for (int l = 0; l <= j; l++) N[l * m + j] = N[j * m + l] += z[j] * h[l] + h[j] * z[l];
        }
      }
    }
    for (int i = 0; i < m; i++) sums.first_r[i] = r[i];
    for (int i = 0; i < m * m; i++) sums.first_N[0][i] = N[i];
  }

  Matrix<V> G, Z;  // Z is that of the whitened outputs
  V observed_steps;
  std::array<V, 4> terms;  // as `Terms` stores them
  Mask<V> is_exact;        // the lanes that are as plain as this class needs

 private:
  struct Output {
    V *f, *fv, *y, *K;
  };

  // Where a step's numbers lie on the tape. `seen` is 1 or 0, and PT is P T'.
  struct Step {
    V *seen, *a, *P, *PT, *outputs;
    int m;

    Output output(int i) const {
      V* own = outputs + i * (m + 3);
      return {own, own + 1, own + 2, own + 3};
    }
  };

  int states() const { return kStates ? kStates : s_.m; }

  Step at(int64_t t) const {
    const int m = states();
    V* a = tape_[t] + 1;
    return {a - 1, a, a + m, a + m + m * m, a + m + 2 * m * m, m};
  }

  [[gnu::always_inline]] static V inner(const V* a, const V* b, int size) {
    if constexpr (kStates == 0) return dot(a, b, size);
    V sum = a[0] * b[0];
    for (int i = 1; i < size; i++) sum += a[i] * b[i];
    return sum;
  }

  View<V> square(V* numbers) const { return {numbers, states(), states(), states(), 1}; }

  // Puts A B into a square that overlaps neither.
  template <Part kPart>
  [[gnu::always_inline]] void product(V* out, View<V> A, View<V> B) const {
    if constexpr (kStates == 0) return multiply(square(out), Into::kReplace, A, B, kPart);
    for (int i = 0; i < kStates; i++) {
      for (int j = 0; j < (kPart == Part::kLower ? i + 1 : kStates); j++) {
        V sum = A(i, 0) * B(0, j);
        for (int l = 1; l < kStates; l++) sum += A(i, l) * B(l, j);
        out[i * kStates + j] = sum;
      }
    }
  }

  // Finds G, by Cholesky's method.
  [[gnu::noinline]] void whiten() {
    const int p = s_.p;
    const V least_share = epsilon_to<V>(0.25);
    Matrix<V> H(p, p, false), given(p, s_.m, false);
    Row<V> root(p);
    LogSum<V> log_det;
    s_.obs_cov.load_step(0, H[0]), s_.design.load_step(0, given[0]);
    is_exact = !Mask<V>{};
    for (int i = 0; i < p; i++) {
      for (int j = 0; j < i; j++) root[j] = dot(G[j], H[i], j + 1);
      const V variance = H[i][i] - dot(root.data(), root.data(), i);
      is_exact = is_exact && variance > least_share * H[i][i];
      log_det.add(variance);
      G[i][i] = constant<V>(1) / sqrt(variance);
      for (int j = 0; j < i; j++) add_multiple(G[i], -root[j] * G[i][i], G[j], j + 1);
    }
    log_det_of_H_ = log_det.total();
    multiply<V>(Z, Into::kReplace, G, given);
  }

  const SystemArrays<V>& s_;
  const V ends_;
  const int64_t steps_;
  Matrix<V> T_, tape_;
  V log_det_of_H_;
};

}  // namespace jssm
