// The steps of a linear SDE over many gaps, as discretisation.py has them. Taylor's series give T
// and Q over a gap that has been halved a few times, and each doubling is then
//
//     Q <- Q + T Q T'        T <- T T
//
// The gradient takes one gap at a time. It finds its doublings again, and runs them backwards.
#pragma once

#include "algebra/matrices.h"

namespace jssm {

// One gap's step after each of its doublings. A level holds T and then Q.
template <class V, class States>
class Doublings {
 public:
  // Arguments: the series of T - I and of Q, with `columns` terms each; the gaps; and the longest
  // gap for the series. A gap is halved at most `shocks` times.
  Doublings(Group<V>& group, States states)
      : m(states),
        terms(group.call.columns),
        series(terms, 2 * m * m, false),
        levels(group.call.shocks + 1, 2 * m * m, false),
        change_(m),
        product_(m, m, false) {
    for (int part = 0; part < 2; part++) {
      const Port<V> port = group.argument(terms * m * m);
      for (int i = 0; i < terms * m * m; i++) {
        series[i / (m * m)][part * m * m + i % (m * m)] = port.load(0, i);
      }
    }
    gaps_ = group.argument(1, group.call.steps), reach_ = value(group.argument(1).load(0, 0));
  }

  // Fills the levels of gap t. A lane that needs fewer doublings repeats its last level.
  void find(int64_t t) {
    const Real<V> one = constant<V>(1);
    const V whole = gap = gaps_.load(t, 0);
    shrinkage = one, halvings_ = Real<V>{};
    for (count = 0; count + 1 < levels.rows && any(value(gap) > reach_); count++) {
      const Mask<V> is_long = value(gap) > reach_;
      halvings_ += one_if<V>(is_long), shrinkage *= is_long ? constant<V>(0.5) : one;
      gap = whole * shrinkage;
    }
    const Mask<V> is_endless = value(gap) > reach_;
    gap = where(is_endless, V(reach_), gap), shrinkage = zero_unless(!is_endless, shrinkage);

    V* __restrict first = levels[0];
    for (int i = 0; i < 2 * m * m; i++) first[i] = V{};
    for (int k = terms - 1; k >= 0; k--) {
      for (int i = 0; i < 2 * m * m; i++) first[i] = first[i] * gap + series[k][i];
    }
    for (int i = 0; i < 2 * m * m; i++) first[i] *= gap;
    for (int i = 0; i < m; i++) change_[i] = first[i * m + i], first[i * m + i] += one;
    for (int level = 0; level < count; level++) double_level(level);

    if (!any(is_endless || value(whole) < 0)) return;
    // Beyond the last doubling, the result stands only if the first state is forgotten by then.
    V* last = levels[count];
    Mask<V> is_lost = value(whole) < 0;
    for (int i = 0; i < m * m; i++) is_lost = is_lost || (is_endless && value(last[i]) != 0);
    const V nan = constant<V>(Limits<V>::quiet_NaN());
    for (int i = 0; i < 2 * m * m; i++) last[i] = where(is_lost, nan, last[i]);
  }

  Mask<V> doubles(int level) const { return halvings_ > constant<V>(level); }

  const States m;
  const int terms;
  Matrix<V> series, levels;
  V gap{};              // once it is halved
  Real<V> shrinkage{};  // its slope in the whole gap
  int count = 0;        // of the doublings

 private:
  void double_level(int level) {
    const V* __restrict T = levels[level], * __restrict Q = T + m * m, one = constant<V>(1);
    V* __restrict next_T = levels[level + 1], * __restrict next_Q = next_T + m * m;
    for (int i = 0; i < m; i++) {
      for (int j = 0; j < m; j++) {
        V square{}, with_Q{};
        for (int k = 0; k < m; k++) {
          square += T[i * m + k] * T[k * m + j], with_Q += T[i * m + k] * Q[k * m + j];
        }
        next_T[i * m + j] = square, product_[i][j] = with_Q;
      }
      for (int j = 0; j <= i; j++) {
        V sum = Q[i * m + j];
        for (int k = 0; k < m; k++) sum += product_[i][k] * T[j * m + k];
        next_Q[i * m + j] = next_Q[j * m + i] = sum;
      }
      // Near 1 a diagonal entry is known best by its change, and else by itself.
      V change = change_[i] * (change_[i] + one + one), &own = next_T[i * m + i];
      for (int k = 0; k < m; k++) {
        if (k != i) change += T[i * m + k] * T[k * m + i];
      }
      const Mask<V> is_near_one = abs(value(change)) < constant<V>(0.5);
      change_[i] = where(is_near_one, change, own - one);
      own = where(is_near_one, one + change, own);
    }
    for (int i = 0; i < 2 * m * m; i++) next_T[i] = where(doubles(level), next_T[i], T[i]);
  }

  Port<V> gaps_;
  Real<V> reach_{}, halvings_{};
  Row<V> change_;  // the diagonal of T - I
  Matrix<V> product_;
};

// Results: T and Q over each gap.
template <class V>
void discretise(Group<V>& group) {
  with_size<2, 3>(group.call.states, [&](auto m) {
    Doublings<V, decltype(m)> step(group, m);
    const int64_t n = group.call.steps;
    const Port<V> transition = group.result(m * m, n), state_cov = group.result(m * m, n);
    for (int64_t t = 0; t < n; t++) {
      step.find(t);
      transition.store(t, step.levels[step.count]);
      state_cov.store(t, step.levels[step.count] + m * m);
    }
  });
}

// Further arguments: the cotangents of T and Q. Results: the gradients in both series and the gaps.
template <class V>
void discretise_gradient(Group<V>& group) {
  with_size<2, 3>(group.call.states, [&](auto m) {
    Doublings<V, decltype(m)> step(group, m);
    const int64_t n = group.call.steps;
    const Port<V> transition = group.argument(m * m, n), state_cov = group.argument(m * m, n);
    const Port<V> on_parts[] = {group.result(step.terms * m * m), group.result(step.terms * m * m)};
    const Port<V> on_gaps = group.result(1, n);
    Matrix<V> on_series(step.terms, 2 * m * m), product(m, m, false);
    Row<V> on_level(2 * m * m), on_earlier(2 * m * m);
    V* __restrict dT = on_level, * __restrict dQ = dT + m * m;
    for (int64_t t = 0; t < n; t++) {
      step.find(t);
      transition.load_step(t, dT), state_cov.load_step(t, dQ);
      for (int i = 0; i < m; i++) {
        for (int j = 0; j < i; j++) {
          dQ[i * m + j] = dQ[j * m + i] = constant<V>(0.5) * (dQ[i * m + j] + dQ[j * m + i]);
        }
      }
      for (int level = step.count - 1; level >= 0; level--) {
        const V *T = step.levels[level], *Q = T + m * m;
        for (int i = 0; i < m; i++) {
          for (int j = 0; j < m; j++) {
            V sum{};
            for (int k = 0; k < m; k++) sum += dQ[i * m + k] * T[k * m + j];
            product[i][j] = sum;
          }
        }
        for (int i = 0; i < m; i++) {
          for (int j = 0; j < m; j++) {
            V on_T{}, on_Q = dQ[i * m + j];
            for (int k = 0; k < m; k++) {
              on_T += dT[i * m + k] * T[j * m + k] + T[k * m + i] * dT[k * m + j];
              on_T += (product[i][k] + product[i][k]) * Q[k * m + j];
              on_Q += T[k * m + i] * product[k][j];
            }
            on_earlier[i * m + j] = on_T, on_earlier[m * m + i * m + j] = on_Q;
          }
        }
        for (int i = 0; i < 2 * m * m; i++)
          dT[i] = where(step.doubles(level), on_earlier[i], dT[i]);
      }
      V power = constant<V>(1), on_gap{};
      for (int k = 0; k < step.terms; k++) {
        if (on_gaps.wanted())
          on_gap += constant<V>(k + 1) * power * dot(dT, step.series[k], 2 * m * m);
        power *= step.gap;
        for (int i = 0; i < 2 * m * m; i++) on_series[k][i] += power * dT[i];
      }
      on_gap *= step.shrinkage;
      on_gaps.store(t, &on_gap);
    }
    for (int part = 0; part < 2; part++) {
      for (int i = 0; i < on_parts[part].size; i++) {
        on_parts[part].store(0, i, on_series[i / (m * m)][part * m * m + i % (m * m)]);
      }
    }
  });
}

}  // namespace jssm
