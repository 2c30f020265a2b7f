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
  int64_t stride() const { return columns; }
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

template <int kWidth, class Tile>
[[gnu::always_inline]] inline void in_last_tiles(int first, int size, const Tile& tile) {
  if constexpr (kWidth > 0) {
    if (first + kWidth <= size) tile(first, std::integral_constant<int, kWidth>{}), first += kWidth;
    in_last_tiles<kWidth / 2>(first, size, tile);
  }
}

// Covers `size` columns by calls of tile(first, width), where the width is a constant of its type:
// kWidest, which is a power of two, or a lower one.
template <int kWidest, class Tile>
[[gnu::always_inline]] inline void in_tiles(int size, const Tile& tile) {
  int first = 0;
  for (; first + kWidest <= size; first += kWidest)
    tile(first, std::integral_constant<int, kWidest>{});
  in_last_tiles<kWidest / 2>(first, size, tile);
}

// Calls function(size). If the size is one of kSizes, it is passed as a constant of its type, so
// that the loops over it are written out.
template <int... kSizes, class Function>
void with_size(int size, const Function& function) {
  const bool is_listed =
      ((size == kSizes && (function(std::integral_constant<int, kSizes>{}), true)) || ...);
  if (!is_listed) function(size);
}

// How many of a tile's numbers fit in registers.
template <class V>
constexpr int kInRegisters = kIsDual<V> ? 4 : 8;

// out = weights' B, for the first `count` rows and `size` columns of B.
template <class V>
[[gnu::noinline]] void combine_rows(V* __restrict out, const V* weights, int count, const V* B,
                                    int64_t stride, int size) {
  in_tiles<kInRegisters<V>>(size, [&](int j, auto width) __attribute__((always_inline)) {
    V sums[width()] = {};
    const V* row = B + j;
    for (int i = 0; i < count; i++, row += stride) {
      for (int k = 0; k < width(); k++) sums[k] += weights[i] * row[k];
    }
    for (int k = 0; k < width(); k++) out[j + k] = sums[k];
  });
}

template <class V, class Rows>
void combine_rows(V* out, const V* weights, int count, const Rows& B, int size) {
  combine_rows(out, weights, count, B[0], B.stride(), size);
}

}  // namespace jssm
