// A symmetric matrix beside some columns, X = [P, A], and the map to [T P T', T A].
#pragma once

#include "algebra/matrices.h"

namespace jssm {

// Makes row i of out = [T P T', T A], and mirrors it into the earlier rows. If kUpdate, the
// rank-one `gain` `row`' is first taken off X. `work` has room for a row of P.
template <bool kUpdate, class V, class From, class To>
[[gnu::always_inline]] inline void transform_row(Sparse<V>& T, int i, const From& X, const To& out,
                                                 V* __restrict work, const V* gain, const V* row) {
  const int from = T.columns;
  V* __restrict across = out[i];
  V* __restrict right = across + T.rows;
  const V k = kUpdate ? T.dot(i, gain) : V{};
  const auto updated = [=](int j, V x) { return kUpdate ? x - k * row[j] : x; };
  T.multiply_row(i, X, 0, from, [=](int j, V x) { work[j] = updated(j, x); });
  T.multiply_row(i, X, from, X.columns, [=](int j, V x) { right[j - from] = updated(j, x); });
  for (int j = 0; j < i; j++) across[j] = out[j][i] = T.dot(j, work);
  across[i] = T.dot(i, work);
}

// X is transformed all but in place, to stay in the fastest cache: each new row takes the memory
// of an old one that is no longer needed.
template <class V>
class Moments {
 public:
  Moments(int size, int more)
      : rows(size),
        columns(size + more),
        memory_(2 * size, columns, false),
        work_(size),
        rows_(size),
        next_(size),
        spare_(2 * size) {
    for (int i = 0; i < size; i++) rows_[i] = memory_[i], spare_[i] = memory_[size + i];
    std::fill_n(memory_[0], size * columns, V{});
  }

  V* operator[](int row) const { return rows_[row]; }

  void assign(const V* values) {
    for (int i = 0; i < rows; i++) std::copy_n(values + i * columns, columns, rows_[i]);
  }

  void copy_to(V* values) const {
    for (int i = 0; i < rows; i++) std::copy_n(rows_[i], columns, values + i * columns);
  }

  // T must have the same entries at every call, whatever their values.
  template <bool kUpdate = false>
  void transform(Sparse<V>& T, const V* gain = nullptr, const V* row = nullptr) {
    if (by_last_reader_.empty()) find_last_readers(T);
    V** spare = spare_.data() + rows;
    auto old = by_last_reader_.begin();
    for (int i = 0; i < rows; i++) {
      next_[i] = *--spare;
      transform_row<kUpdate>(T, i, *this, next_, work_.data(), gain, row);
      while (old != by_last_reader_.end() && old->first == i) *spare++ = rows_[old++->second];
    }
    rows_.swap(next_);
  }

  // The same into another matrix, for a T that need not be square.
  void transform_into(Matrix<V>& out, Sparse<V>& T) const {
    for (int i = 0; i < T.rows; i++) {
      transform_row<false, V>(T, i, *this, out, work_.data(), nullptr, nullptr);
    }
  }

  const int rows, columns;

 private:
  void find_last_readers(Sparse<V>& T) {
    for (int j = 0; j < rows; j++) by_last_reader_.emplace_back(0, j);
    for (int i = 0; i < rows; i++) {
      for (const auto& entry : T[i]) by_last_reader_[entry.column].first = i;
    }
    std::sort(by_last_reader_.begin(), by_last_reader_.end());
  }

  std::vector<std::pair<int, int>> by_last_reader_;  // the last new row that reads each old row
  Matrix<V> memory_;
  Row<V> work_;
  std::vector<V*> rows_, next_, spare_;
};

}  // namespace jssm
