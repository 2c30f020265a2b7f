// Dense matrices whose entries are lanes.
#pragma once

#include "algebra/arrays.h"

namespace jssm {

// Memory for vectors. It is aligned by hand, since the library's aligned allocation is so slow
// that it would outweigh the filter of a small model.
template <class T>
class Storage {
 public:
  explicit Storage(int64_t size) : bytes_(new char[size * sizeof(T) + alignof(T)]) {
    const auto address = reinterpret_cast<uintptr_t>(bytes_.get());
    data_ = reinterpret_cast<T*>(bytes_.get() + (-address & (alignof(T) - 1)));
  }

  T* data() const { return data_; }

 private:
  std::unique_ptr<char[]> bytes_;
  T* data_;
};

// Part of a matrix, or of its transpose.
template <class V>
struct View {
  V* data;
  int rows, columns;
  int64_t down, across;  // the distances between rows, and between columns

  V& operator()(int i, int j) const { return data[i * down + j * across]; }
  View t() const { return {data, columns, rows, across, down}; }

  // `count` of its columns, from `first` on.
  View part(int first, int count) const {
    return {data + first * across, rows, count, down, across};
  }
  View top(int count) const { return t().part(0, count).t(); }
};

// Row-major.
template <class V>
class Matrix : Storage<V> {
 public:
  Matrix(int64_t rows, int columns, bool zeroed = true)
      : Storage<V>(rows * columns), rows(rows), columns(columns) {
    if (zeroed) clear();
  }

  V* operator[](int64_t row) const { return this->data() + row * columns; }
  operator View<V>() const { return view(); }
  View<V> view() const { return {this->data(), static_cast<int>(rows), columns, columns, 1}; }
  View<V> part(int first, int count) const { return view().part(first, count); }
  View<V> t() const { return view().t(); }
  void clear() { std::fill_n(this->data(), rows * columns, V{}); }
  void assign(const V* values) { std::copy_n(values, rows * columns, this->data()); }

  int64_t rows;
  int columns;
};

// A vector of zeros, which converts to a pointer.
template <class V>
struct Row : Storage<V> {
  explicit Row(int size) : Storage<V>(size) { std::fill_n(this->data(), size, V{}); }
  operator V*() const { return this->data(); }
};

template <class V>
[[gnu::always_inline]] inline V dot(const V* a, const V* b, int size) {
  V even{}, odd{};  // Two sums halve the wait for each addition.
  int i = 0;
  for (; i + 1 < size; i += 2) even += a[i] * b[i], odd += a[i + 1] * b[i + 1];
  return i < size ? even + a[i] * b[i] + odd : even + odd;
}

// A loop, since rows are too short to be worth a call of the library's copy.
template <class V>
[[gnu::always_inline]] inline void copy(V* to, const V* from, int size) {
  for (int i = 0; i < size; i++) to[i] = from[i];
}

// to += factor * from
template <class V, class Factor>
void add_multiple(V* __restrict to, Factor factor, const V* __restrict from, int size) {
  for (int i = 0; i < size; i++) to[i] += factor * from[i];
}

// out = weights' B, for the first `count` rows and `size` columns of B.
template <class V, class Rows>
[[gnu::always_inline]] inline void combine_rows(V* __restrict out, const V* weights, int count,
                                                const Rows& B, int size) {
  const auto block = [&](int j, auto width) __attribute__((always_inline)) {
    V sums[width()] = {};
    for (int i = 0; i < count; i++) {
      const V* row = B[i] + j;
      for (int k = 0; k < width(); k++) sums[k] += weights[i] * row[k];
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

}  // namespace jssm
