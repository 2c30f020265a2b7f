// The sum of T^k W T'^k over all k, by doubling, as in stationary.py.
// It is NaN unless T is stable.
#pragma once

#include "algebra/matrices.h"

namespace jssm {

template <class V>
void stationary_sum(Group<V>& group) {
  const int m = group.call.states;
  const Port<V> transition = group.argument(m * m), noise_cov = group.argument(m * m);
  Matrix<V> power(m, m), total(m, m), left(m, m), next(m, m);
  for (int i = 0; i < m * m; i++)
    power[0][i] = transition.load(0, i), total[0][i] = noise_cov.load(0, i);
  const V eps = epsilon_to<V>(1);
  std::vector<int> live;  // The columns of the power that are not zero; lags leave few of them.
  Mask<V> unfinished{}, broken{};
  for (int doublings = 0;; doublings++) {
    live.clear(), unfinished = Mask<V>{};
    for (int j = 0; j < m; j++) {
      Mask<V> present{};
      for (int i = 0; i < m; i++) {
        present = present || power[i][j] != 0, broken = broken || power[i][j] != power[i][j];
        unfinished = unfinished || abs(power[i][j]) > eps;
      }
      if (any(present)) live.push_back(j);
    }
    unfinished = unfinished && !broken;
    if (!any(unfinished) || doublings == 64) break;
    left.clear(), next.clear();
    for (int i = 0; i < m; i++) {
      for (int j : live) {
        if (!any(power[i][j] != 0)) continue;
        add_multiple(left[i], power[i][j], total[j], m),
            add_multiple(next[i], power[i][j], power[j], m);
      }
    }
    for (int j = 0; j < m; j++) {
      for (int l : live) {
        const V weight = unfinished ? power[j][l] : V{};
        for (int i = 0; any(weight != 0) && i < m; i++) total[i][j] += weight * left[i][l];
      }
    }
    power.assign(next[0]);
  }
  const V unknown = unfinished || broken ? constant<V>(Limits<V>::quiet_NaN()) : V{};
  for (int i = 0; i < m * m; i++) total[0][i] += unknown;
  group.result(m * m).store(0, total[0]);
}

}  // namespace jssm
