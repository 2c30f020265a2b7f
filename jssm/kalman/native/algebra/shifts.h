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
  // Columns beyond T's, up to `width`, are their own sources.
  [[gnu::noinline]] Shifts(Sparse<V>& T, int width)
      : hub(find_hub(T)), source(width), on_hub(width) {
    std::vector<int> shifted;
    for (int j = 0; j < width; j++) source[j] = j;
    for (int i = 0; i < T.rows; i++) {
      int ones = 0, others = 0;
      for (const auto& entry : T[i]) {
        if (entry.column == hub) {
          on_hub[i] = entry.value;
        } else {
          (is_one(entry.value) ? ones : others)++, source[i] = entry.column;
        }
      }
      (ones == 1 && others == 0 && !T.varies() ? shifted : order).push_back(i);
    }
    mixed = static_cast<int>(order.size());
    order.insert(order.end(), shifted.begin(), shifted.end());

    for (int j = 0; j < T.rows; j++) by_last_reader.emplace_back(0, j);
    for (int a = 0; a < T.rows; a++) {
      for (const auto& entry : T[order[a]]) by_last_reader[entry.column].first = a;
    }
    std::sort(by_last_reader.begin(), by_last_reader.end());
  }

  bool has_hub() const { return hub >= 0; }

  // Makes the first `size` entries of T x, but for those of mixed rows.
  [[gnu::always_inline]] void shift(const V* x, V* __restrict out, int size) const {
    if (has_hub()) {
      for (int j = 0; j < size; j++) out[j] = x[source[j]] + on_hub[j] * x[hub];
    } else {
      for (int j = 0; j < size; j++) out[j] = x[source[j]];
    }
  }

  const int hub;
  std::vector<int> source;
  Row<V> on_hub;
  std::vector<int> order;  // of the rows, with the mixed ones first
  int mixed;
  // For each column, the place in that order of the last row that reads it, and then the column.
  std::vector<std::pair<int, int>> by_last_reader;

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
