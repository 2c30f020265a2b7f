// The filter's state after a series, as in streaming.py.
#pragma once

#include "passes/evidence.h"

namespace jssm {

// Arguments: a system and the length. Results: the parts of a `FilterState`.
template <class V>
void final_state(Group<V>& group) {
  System<V> s(group);
  const int m = s.m, k = s.k, p = s.p;
  const V length = group.argument(1).load(0, 0);
  int64_t steps = 0;
  for (int l = 0; l < kLanes<V>; l++) {
    if (lane(length, l) > 0)
      steps = std::max(steps, std::min<int64_t>(s.n, std::llround(lane(length, l))));
  }
  Forward<V> forward(s, steps, false);
  Evidence<V> evidence(s, forward);
  Matrix<V> mean(k, m), cov(m, m), innovation(k, p);
  const auto note_ends = [&](int64_t t) {
    const Mask<V> ends = length == constant<V>(static_cast<double>(t));
    if (!any(ends)) return;
    for (int i = 0; i < m; i++) {
      for (int j = 0; j < m; j++) cov[i][j] = ends ? forward.X[i][j] : cov[i][j];
      for (int j = 0; j < k; j++) mean[j][i] = ends ? forward.X[i][m + j] : mean[j][i];
    }
    for (int i = 0; t > 0 && i < p; i++) {
      const V* w = forward.record(t - 1, i).row + m;
      for (int j = 0; j < k; j++) innovation[j][i] = ends ? -w[j] : innovation[j][i];
    }
  };
  evidence.run(steps, note_ends), note_ends(steps);
  evidence.terms.store(group.result(4));
  evidence.b.store(group);
  group.result(k * m).store(0, mean[0]), group.result(m * m).store(0, cov[0]);
  group.result(k * p).store(0, innovation[0]);
  group.result(k - 1).store(0, forward.scale), group.result(p).store(0, evidence.size);
}

}  // namespace jssm
