// A symmetric matrix beside some columns, X = [P, A], and the map to [T P T', T A].
#pragma once

#include <optional>

#include "algebra/shifts.h"

namespace jssm {

// Makes one row of T X. If kUpdate, `gain` times `update` is taken off it. The part that is T P
// goes to `square`, and the rest to `right`.
template <bool kUpdate, class V, class Rows>
[[gnu::always_inline]] inline void move_row(Sparse<V>& T, int i, const Rows& X,
                                            V* __restrict square, V* __restrict right, V gain,
                                            const V* update) {
  const int m = T.columns;
  const auto updated = [=](int j, V x) { return kUpdate ? x - gain * update[j] : x; };
  T.multiply_row(i, X, 0, m, [=](int j, V x) { square[j] = updated(j, x); });
  T.multiply_row(i, X, m, X.columns, [=](int j, V x) { right[j - m] = updated(j, x); });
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
        work_(3, columns),
        rows_(size),
        next_(size),
        spare_(2 * size) {
    for (int i = 0; i < size; i++) rows_[i] = memory_[i], spare_[i] = memory_[size + i];
    std::fill_n(memory_[0], size * columns, V{});
  }

  V* operator[](int row) const { return rows_[row]; }

  // Drops the last columns, or brings them back as zeros.
  void resize(int width) {
    for (int i = 0; i < rows && width > columns; i++)
      std::fill(rows_[i] + columns, rows_[i] + width, V{});
    columns = width;
  }

  // These two take a matrix with room for all columns, whether or not some have been dropped.
  [[gnu::noinline]] void assign(const V* values) {
    for (int i = 0; i < rows; i++) copy(rows_[i], values + i * memory_.columns, columns);
  }

  [[gnu::noinline]] void copy_to(V* values) const {
    for (int i = 0; i < rows; i++) copy(values + i * memory_.columns, rows_[i], columns);
  }

  // T must be the same matrix at every call, though it may move in time. If kUpdate, X first loses
  // the outer product of `update`, which is as long as a row, with its own first entries.
  template <bool kUpdate = false>
  [[gnu::noinline]] void transform(Sparse<V>& T, const V* update = nullptr) {
    if (!plan_) plan_.emplace(T, memory_.columns);
    const Shifts<V>& plan = *plan_;
    const int mixed = plan.mixed, *order = plan.order.data();
    V *work = work_[0], *moved = work_[1], *from_hub = work_[2];
    if constexpr (kUpdate) {
      plan.shift(update, moved, columns);
      for (int a = 0; a < mixed; a++) moved[order[a]] = T.dot(order[a], update);
    }
    if (plan.has_hub()) {
      const V *hub = rows_[plan.hub], half = constant<V>(0.5) * hub[plan.hub];
      for (int j = 0; j < columns; j++) from_hub[j] = hub[plan.source[j]] + plan.on_hub[j] * half;
    }

    V** spare = spare_.data() + rows;
    auto old = plan.by_last_reader.begin();
    for (int a = 0; a < rows; a++) {
      const int i = order[a];
      V* out = next_[i] = *--spare;
      if (a < mixed) {
        move_row<kUpdate>(T, i, *this, work, out + rows, moved[i], update);
        if (mixed < rows) plan.shift(work, out, rows);
        for (int b = 0; b <= a; b++) out[order[b]] = next_[order[b]][i] = T.dot(order[b], work);
      } else {
        plan.has_hub() ? shift_row<kUpdate, true>(i, out) : shift_row<kUpdate, false>(i, out);
        for (int b = 0; b < mixed; b++) out[order[b]] = next_[order[b]][i];
      }
      while (old != plan.by_last_reader.end() && old->first == a) *spare++ = rows_[old++->second];
    }
    rows_.swap(next_);
  }

  // The same into another matrix, for a T that need not be square.
  [[gnu::noinline]] void transform_into(Matrix<V>& out, Sparse<V>& T) const {
    for (int i = 0; i < T.rows; i++) {
      move_row<false, V>(T, i, *this, work_[0], out[i] + T.rows, V{}, nullptr);
      for (int j = 0; j <= i; j++) out[i][j] = out[j][i] = T.dot(j, work_[0]);
    }
  }

  const int rows;
  int columns;

 private:
  // Makes a shifted row, which is right in all but the columns of mixed rows. With s its source,
  // a the entries in the hub c, and h[j] = X[c][s[j]] + a[j] X[c][c] / 2, that is
  //
  //     out[i][j] = X[s[i]][s[j]] + a[i] h[j] + h[i] a[j]
  template <bool kUpdate, bool kHub>
  [[gnu::always_inline]] void shift_row(int i, V* __restrict out) const {
    const int *source = plan_->source.data(), width = columns;
    const V *x = rows_[source[i]], *moved = work_[1], *h = work_[2], *a = plan_->on_hub;
    const V moved_i = moved[i], h_i = h[i], a_i = a[i];
#pragma GCC unroll 2
    for (int j = 0; j < width; j++) {
      V sum = x[source[j]];
      if constexpr (kHub) sum = sum + a_i * h[j] + h_i * a[j];
      if constexpr (kUpdate) sum -= moved_i * moved[j];
      out[j] = sum;
    }
  }

  std::optional<Shifts<V>> plan_;
  Matrix<V> memory_, work_;
  std::vector<V*> rows_, next_, spare_;
};

}  // namespace jssm
