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

  // Multiplies one row by the first `size` columns of B.
  template <class Rows>
  [[gnu::always_inline]] void multiply_row(int row, const Rows& B, int size, V* out) {
    multiply_entries((*this)[row], B[0], B.stride(), size, out);
  }

  const int rows, columns;

 private:
  [[gnu::noinline]] static void multiply_entries(Entries entries, const V* B, int64_t stride,
                                                 int size, V* __restrict out) {
    in_tiles<kInRegisters<V>>(size, [&](int j, auto width) __attribute__((always_inline)) {
      V sums[width()];
      const Entry* entry = entries.first;
      const V* x = B + entry->column * stride + j;
      for (int k = 0; k < width(); k++) sums[k] = entry->value * x[k];
      while (++entry < entries.last) {
        x = B + entry->column * stride + j;
        for (int k = 0; k < width(); k++) sums[k] += entry->value * x[k];
      }
      for (int k = 0; k < width(); k++) out[j + k] = sums[k];
    });
  }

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
