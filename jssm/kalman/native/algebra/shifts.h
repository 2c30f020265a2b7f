// The rows of a transition that only shift a state, which cost no product.
//
// Such a row holds a 1, in the column of its source. It may have one more entry, in a column that
// all of them share: the hub. Seasons, lags and fixed coefficients have almost no other rows, and
// nor do their transposes. Any other row is mixed.
#pragma once

#include "algebra/sparse.h"

namespace jssm {

template <class V>
struct Shifts {
  // Rows that follow each other, as their sources do.
  struct Run {
    int first, source, count;
  };

  [[gnu::noinline]] explicit Shifts(Sparse<V>& T) : hub(find_hub(T)), on_hub(T.rows) {
    for (int i = 0; i < T.rows; i++) {
      int ones = 0, others = 0, source = 0;
      for (const auto& entry : T[i]) {
        if (entry.column == hub) {
          on_hub[i] = entry.value;
        } else {
          (is_one(entry.value) ? ones : others)++, source = entry.column;
        }
      }
      if (ones != 1 || others != 0 || T.varies()) {
        mixed.push_back(i);
      } else if (Run* last = runs.empty() ? nullptr : &runs.back();
                 last && last->first + last->count == i && last->source + last->count == source) {
        last->count++;
      } else {
        runs.push_back({i, source, 1});
      }
    }
  }

  bool has_hub() const { return hub >= 0; }

  // Calls put(i, x[source] + its entry in the hub * `of_hub`) for each shifted row i.
  template <class Put>
  [[gnu::always_inline]] void shift(const V* x, V of_hub, Put put) const {
    for (const auto [first, source, count] : runs) {
      if (has_hub()) {
        for (int l = 0; l < count; l++) put(first + l, x[source + l] + on_hub[first + l] * of_hub);
      } else {
        for (int l = 0; l < count; l++) put(first + l, x[source + l]);
      }
    }
  }

  const int hub;
  Row<V> on_hub;
  std::vector<Run> runs;
  std::vector<int> mixed;

 private:
  static bool is_one(V x) { return all(value(x) == 1 && tangent(x) == 0); }

  // Returns the column that stands beside a 1 in most rows, if those are enough to pay for it.
  static int find_hub(Sparse<V>& T) {
    std::vector<int> counts(T.columns);
    for (int i = 0; i < T.rows && !T.varies(); i++) {
      const auto [first, last] = T[i];
      if (last - first != 2) continue;
      counts[first[0].column] += is_one(first[1].value);
      counts[first[1].column] += is_one(first[0].value);
    }
    const auto most = std::max_element(counts.begin(), counts.end());
    return 3 * *most > T.rows ? static_cast<int>(most - counts.begin()) : -1;
  }
};

}  // namespace jssm
