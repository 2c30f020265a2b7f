// A symmetric matrix beside some columns, X = [P, A], and the map to [T P T', T A].
#pragma once

#include <optional>

#include "algebra/shifts.h"

namespace jssm {

template <class V>
class Moments {
 public:
  Moments(int size, int more)
      : rows(size),
        columns(size + more),
        stride_(columns),
        memory_(2 * size + 3, columns, false),
        now_(memory_[0]),
        next_(memory_[size]),
        work_(memory_[2 * size]),
        moved_(work_ + stride_),
        from_hub_(moved_ + stride_) {
    std::fill_n(now_, size * columns, V{});
  }

  V* operator[](int row) const { return now_ + row * stride_; }
  int64_t stride() const { return stride_; }
  View<V> part(int first, int count) const { return {now_ + first, rows, count, stride_, 1}; }

  // Drops the last columns, or brings them back as zeros.
  void resize(int width) {
    for (int i = 0; i < rows && width > columns; i++)
      std::fill((*this)[i] + columns, (*this)[i] + width, V{});
    columns = width;
  }

  // These two take a matrix with room for all columns, whether or not some have been dropped.
  [[gnu::noinline]] void assign(const V* values) {
    for (int i = 0; i < rows; i++) copy((*this)[i], values + i * stride_, columns);
  }

  [[gnu::noinline]] void copy_to(V* values) const {
    for (int i = 0; i < rows; i++) copy(values + i * stride_, (*this)[i], columns);
  }

  // T must be the same matrix at every call, though it may move in time. If kUpdate, X first loses
  // the outer product of `update`, which is as long as a row, with its own first entries.
  template <bool kUpdate = false>
  [[gnu::noinline]] void transform(Sparse<V>& T, const V* update = nullptr) {
    if (!plan_) plan_.emplace(T);
    const Shifts<V>& plan = *plan_;
    const int m = rows, hub = std::max(plan.hub, 0);
    V* __restrict moved = moved_, * __restrict work = work_;
    if constexpr (kUpdate) {
      plan.shift(update, update[hub], [=](int j, V x) { moved[j] = x; });
      for (const int j : plan.mixed) moved[j] = T.dot(j, update);
      copy(moved + m, update + m, columns - m);
    }
    plan.has_hub() ? shift_all<kUpdate, true>() : shift_all<kUpdate, false>();

    V* const next = next_;
    const int64_t stride = stride_;
    for (const int i : plan.mixed) {
      T.multiply_row(i, *this, columns, work);
      V* out = next + i * stride;
      const V gain = kUpdate ? moved[i] : V{};
      const auto updated = [=](int j, V x) { return kUpdate ? x - gain * moved[j] : x; };
      const auto put = [=](int j, V x) { out[j] = next[j * stride + i] = updated(j, x); };
      plan.shift(work, work[hub], put);
      for (auto j = plan.mixed.begin(); *j < i; ++j) put(*j, T.dot(*j, work));
      put(i, T.dot(i, work));
      for (int j = m, end = columns; j < end; j++) out[j] = updated(j, work[j]);
    }
    std::swap(now_, next_);
  }

  // The same into another matrix, for a T that need not be square.
  [[gnu::noinline]] void transform_into(Matrix<V>& out, Sparse<V>& T) const {
    for (int i = 0; i < T.rows; i++) {
      T.multiply_row(i, *this, columns, work_);
      for (int j = 0; j <= i; j++) out[i][j] = out[j][i] = T.dot(j, work_);
      copy(out[i] + T.rows, work_ + rows, columns - rows);
    }
  }

  const int rows;
  int columns;

 private:
  using Run = typename Shifts<V>::Run;

  // Makes the shifted rows, but for the columns of mixed ones. With s a row's source, a its entry
  // in the hub c, and h[j] = X[c][s[j]] + a[j] X[c][c] / 2, that is
  //
  //     out[i][j] = X[s[i]][s[j]] + a[i] h[j] + h[i] a[j]
  //
  // A column of A is its own source, and has no entry in the hub.
  template <bool kUpdate, bool kHub>
  [[gnu::always_inline]] void shift_all() {
    const Shifts<V>& plan = *plan_;
    if (plan.runs.empty()) return;
    if constexpr (kHub) {
      const V* x = (*this)[plan.hub];
      plan.shift(x, constant<V>(0.5) * x[plan.hub], [h = from_hub_](int j, V sum) { h[j] = sum; });
      copy(from_hub_ + rows, x + rows, columns - rows);
    }
    for (const Run& run : plan.runs) shift_columns<kUpdate, kHub, kHub>(run);
    shift_columns<kUpdate, kHub, false>({rows, rows, columns - rows});
  }

  // Takes a few columns at a time, whose own numbers stay in registers while the rows go by.
  template <bool kUpdate, bool kRowsOnHub, bool kColumnsOnHub>
  [[gnu::noinline]] void shift_columns(Run own) {
    const int64_t stride = stride_;
    const V *const moved = moved_, *const h = from_hub_, *const a = plan_->on_hub;
    const auto tile = [&](int done, auto width) __attribute__((always_inline)) {
      const int j = own.first + done;
      V moved_j[width()], h_j[width()], a_j[width()];
      for (int l = 0; l < width(); l++) {
        if constexpr (kUpdate) moved_j[l] = moved[j + l];
        if constexpr (kRowsOnHub) h_j[l] = h[j + l];
        if constexpr (kColumnsOnHub) a_j[l] = a[j + l];
      }
      for (const auto [first, source, count] : plan_->runs) {
        const V* __restrict x = now_ + source * stride + own.source + done;
        V* __restrict out = next_ + first * stride + j;
        for (int64_t i = first; i < first + count; i++, x += stride, out += stride) {
          const V moved_i = kUpdate ? moved[i] : V{};
          const V a_i = kRowsOnHub ? a[i] : V{}, h_i = kColumnsOnHub ? h[i] : V{};
          for (int l = 0; l < width(); l++) {
            V sum = x[l];
            if constexpr (kRowsOnHub) sum += a_i * h_j[l];
            if constexpr (kColumnsOnHub) sum += h_i * a_j[l];
            if constexpr (kUpdate) sum -= moved_i * moved_j[l];
            out[l] = sum;
          }
        }
      }
    };
    constexpr int kPerColumn = kUpdate + kRowsOnHub + kColumnsOnHub;
    in_tiles<kInRegisters<V> / (kPerColumn > 1 ? 2 : 1)>(own.count, tile);
  }

  const int64_t stride_;
  Matrix<V> memory_;
  V *now_, *next_, *const work_, *const moved_, *const from_hub_;
  std::optional<Shifts<V>> plan_;
};

}  // namespace jssm
