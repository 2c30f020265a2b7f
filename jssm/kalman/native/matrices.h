// Dense and sparse matrices whose entries are lanes.
#pragma once

#include "arrays.h"

namespace jssm {

// Row-major.
template <class V>
class Matrix {
 public:
  Matrix(int64_t rows, int columns, bool zeroed = true)
      : rows(rows), columns(columns), data_(new V[rows * columns]) {
    if (zeroed) clear();
  }

  V* operator[](int64_t row) const { return data_.get() + row * columns; }
  void clear() { std::fill_n(data_.get(), rows * columns, V{}); }
  void assign(const V* values) { std::copy_n(values, rows * columns, data_.get()); }

  int64_t rows;
  int columns;

 private:
  std::unique_ptr<V[]> data_;
};

// A vector of zeros, which converts to a pointer.
template <class V>
class Row {
 public:
  explicit Row(int size) : data_(new V[size]()) {}
  operator V*() const { return data_.get(); }
  V* data() const { return data_.get(); }

 private:
  std::unique_ptr<V[]> data_;
};

template <class V>
V dot(const V* a, const V* b, int size) {
  V even{}, odd{};  // Two sums halve the wait for each addition.
  int i = 0;
  for (; i + 1 < size; i += 2) even += a[i] * b[i], odd += a[i + 1] * b[i + 1];
  return i < size ? even + a[i] * b[i] + odd : even + odd;
}

// to += factor * from
template <class V>
void add_multiple(V* __restrict to, V factor, const V* __restrict from, int size) {
  for (int i = 0; i < size; i++) to[i] += factor * from[i];
}

// out = weights' B, for `count` rows of B that lie `stride` apart.
template <class V>
void combine_rows(V* __restrict out, const V* weights, int count, const V* B, int64_t stride,
                  int size) {
  const auto block = [&](int j, auto width) {
    V sums[width()] = {};
    for (int i = 0; i < count; i++) {
      for (int k = 0; k < width(); k++) sums[k] += weights[i] * B[i * stride + j + k];
    }
    for (int k = 0; k < width(); k++) out[j + k] = sums[k];
    return width();
  };
  int j = 0;
  while (j + 8 <= size) j += block(j, std::integral_constant<int, 8>{});
  if (j + 4 <= size) j += block(j, std::integral_constant<int, 4>{});
  if (j + 2 <= size) j += block(j, std::integral_constant<int, 2>{});
  if (j < size) block(j, std::integral_constant<int, 1>{});
}

// The entries of an argument that are not zero in every lane and at every step, row by row.
template <class V>
class Sparse {
 public:
  struct Entry {
    V value;
    int column, place;
  };
  struct Entries {
    Entry *first, *last;
    Entry* begin() const { return first; }
    Entry* end() const { return last; }
  };
  enum Layout { kAsGiven, kTransposed, kDense };

  Sparse(const Port<V>& port, int rows, int columns, Layout layout = kAsGiven)
      : rows(rows), columns(columns), port_(port), starts_(rows + 1) {
    std::vector<int> present(port.size, layout == kDense);
    for (int l = 0; l < kLanes<V>; l++) {
      if (l > 0 && port.series[l] == port.series[l - 1]) continue;
      for (int64_t t = 0; t < port.steps; t++) {
        const Scalar<V>* step = port.series[l] + t * port.size;
        for (int64_t i = 0; i < port.size; i++) present[i] |= step[i] != 0;
      }
    }
    entries_.reserve(std::count(present.begin(), present.end(), 1));
    for (int i = 0; i < rows; i++) {
      for (int j = 0; j < columns; j++) {
        const int place = layout == kTransposed ? j * rows + i : i * columns + j;
        if (present[place]) entries_.push_back({port.load(0, place), j, place});
      }
      starts_[i + 1] = static_cast<int>(entries_.size());
    }
  }

  void move_to(int64_t t) {
    if (!port_.varies()) return;
    for (Entry& entry : entries_) entry.value = port_.load(t, entry.place);
  }

  Entries operator[](int row) {
    return {entries_.data() + starts_[row], entries_.data() + starts_[row + 1]};
  }

  V dot(int row, const V* x) {
    V sum{};
    for (const Entry& entry : (*this)[row]) sum += entry.value * x[entry.column];
    return sum;
  }

  // For each j in [first, last), calls put(j, the sum over a row of value * source[column][j]).
  // Columns lie `across` apart in `source`, and the j lie `along` apart.
  template <class Put>
  void combine(int row, const V* source, int64_t across, int64_t along, int first, int last,
               Put put) {
    const auto [begin, end] = (*this)[row];
    if (end - begin == 1) {  // Most rows are shifts, or halves of a rotation.
      const V a = begin->value, *x = source + begin->column * across;
      for (int j = first; j < last; j++) put(j, a * x[j * along]);
    } else if (end - begin == 2) {
      const V a = begin[0].value, *x = source + begin[0].column * across;
      const V b = begin[1].value, *y = source + begin[1].column * across;
      for (int j = first; j < last; j++) put(j, a * x[j * along] + b * y[j * along]);
    } else {
      for (int j = first; j < last; j++) {
        V sum{};
        for (auto* e = begin; e < end; e++)
          sum += e->value * source[e->column * across + j * along];
        put(j, sum);
      }
    }
  }

  const int rows, columns;

 private:
  Port<V> port_;
  std::vector<int> starts_;
  std::vector<Entry> entries_;
};

// The kernels hold a symmetric matrix beside some columns, as X = [P, A]. This makes
// out = [T P T', T A], after taking the rank-one `gain` `row`' off X if kUpdate.
template <bool kUpdate = false, class V>
void transform(Sparse<V>& T, const Matrix<V>& X, Matrix<V>& out, Matrix<V>& work,
               const V* gain = nullptr, const V* row = nullptr) {
  const int from = T.columns, to = T.rows, width = X.columns;
  for (int i = 0; i < to; i++) {
    V *left = work[i], *right = out[i] + to;
    if constexpr (kUpdate) {
      const V k = T.dot(i, gain);
      T.combine(i, X[0], width, 1, 0, from, [=](int j, V x) { left[j] = x - k * row[j]; });
      T.combine(i, X[0], width, 1, from, width,
                [=](int j, V x) { right[j - from] = x - k * row[j]; });
    } else {
      T.combine(i, X[0], width, 1, 0, from, [=](int j, V x) { left[j] = x; });
      T.combine(i, X[0], width, 1, from, width, [=](int j, V x) { right[j - from] = x; });
    }
  }
  const int64_t stride = out.columns;
  for (int j = 0; j < to; j++) {
    V *across = out[j], *down = out[0] + j;
    T.combine(j, work[0], 1, work.columns, j, to,
              [=](int i, V x) { across[i] = down[i * stride] = x; });
  }
}

}  // namespace jssm
