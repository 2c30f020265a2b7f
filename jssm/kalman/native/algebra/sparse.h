// An argument as the list of its entries that are not zero.
#pragma once

#include "algebra/matrices.h"

namespace jssm {

// The entries of an argument that are not zero in every lane and at every step, row by row.
// No row is empty.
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
      : Sparse(port, rows, columns, layout, present(port, layout == kDense)) {}

  void move_to(int64_t t) {
    if (port_.varies()) load(t);
  }

  bool varies() const { return port_.varies(); }
  Entries operator[](int row) { return {starts_[row], starts_[row + 1]}; }

  [[gnu::always_inline]] V dot(int row, const V* x) {
    auto [entry, end] = (*this)[row];
    V sum = entry->value * x[entry->column];
    while (++entry < end) sum += entry->value * x[entry->column];
    return sum;
  }

  // For each j in [first, last), calls put(j, entry j of one row of this matrix times B).
  template <class Rows, class Put>
  [[gnu::always_inline]] void multiply_row(int row, const Rows& B, int first, int last, Put put) {
    const auto [begin, end] = (*this)[row];
    const V a = begin->value, *x = B[begin->column];
    if (end - begin == 1) {  // Most rows are shifts, or halves of a rotation.
      for (int j = first; j < last; j++) put(j, a * x[j]);
    } else if (end - begin == 2) {
      const V b = begin[1].value, *y = B[begin[1].column];
      for (int j = first; j < last; j++) {
        const V sum = a * x[j];
        put(j, sum + b * y[j]);
      }
    } else {
      const auto block = [&, begin = begin, end = end](int j, auto width) {
        V sums[width()] = {};
        for (const Entry* entry = begin; entry < end; entry++) {
          const V* y = B[entry->column] + j;
          for (int k = 0; k < width(); k++) sums[k] += entry->value * y[k];
        }
        for (int k = 0; k < width(); k++) put(j + k, sums[k]);
        return width();
      };
      int j = first;
      while (j + 4 <= last) j += block(j, std::integral_constant<int, 4>{});
      if (j + 2 <= last) j += block(j, std::integral_constant<int, 2>{});
      if (j < last) block(j, std::integral_constant<int, 1>{});
    }
  }

  const int rows, columns;

 private:
  [[gnu::noinline]] void load(int64_t t) {
    for (Entry* e = starts_[0]; e < starts_[rows]; e++) e->value = port_.load(t, e->place);
  }

  static std::vector<int> present(const Port<V>& port, bool all) {
    std::vector<int> found(port.size, all || port.size == 1);
    if (port.size > 1) port.mark_nonzero(found.data());
    return found;
  }

  [[gnu::noinline]] Sparse(const Port<V>& port, int rows, int columns, Layout layout,
                           const std::vector<int>& present)
      : rows(rows),
        columns(columns),
        port_(port),
        entries_(std::count(present.begin(), present.end(), 1) + rows),
        starts_(rows + 1) {
    Entry* next = starts_[0] = entries_.data();
    for (int i = 0; i < rows; starts_[++i] = next) {
      const auto place = [&](int j) {
        return layout == kTransposed ? j * rows + i : i * columns + j;
      };
      for (int j = 0; j < columns; j++) {
        if (present[place(j)]) *next++ = {port.load(0, place(j)), j, place(j)};
      }
      const int diagonal = std::min(i, columns - 1);
      if (next == starts_[i]) *next++ = {V{}, diagonal, place(diagonal)};
    }
  }

  Port<V> port_;
  Storage<Entry> entries_;
  Row<Entry*> starts_;
};

}  // namespace jssm
