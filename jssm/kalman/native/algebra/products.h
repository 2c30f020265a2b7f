// Products of dense matrices.
#pragma once

#include "algebra/matrices.h"

namespace jssm {

// What a product does to the matrix that receives it.
enum class Into { kReplace, kAdd, kSubtract };
// kLower leaves the entries above the diagonal with no meaning.
enum class Part { kWhole, kLower };

// A tile's sums stay in registers, so each number that is loaded serves several of them.
template <int kRows, int kColumns, class V>
[[gnu::always_inline]] inline void multiply_tile(const View<V>& out, Into into, const View<V>& A,
                                                 const View<V>& B, int i, int j) {
  V sums[kRows][kColumns] = {};
  const V *a = A.data + i * A.down, *b = B.data + j * B.across;
  for (int l = 0; l < A.columns; l++) {
#pragma GCC unroll 4
    for (int c = 0; c < kColumns; c++) {
      const V right = b[l * B.down + c * B.across];
#pragma GCC unroll 4
      for (int r = 0; r < kRows; r++) sums[r][c] += a[l * A.across + r * A.down] * right;
    }
  }
  const Real<V> sign = constant<V>(into == Into::kSubtract ? -1 : 1);
#pragma GCC unroll 4
  for (int r = 0; r < kRows; r++) {
#pragma GCC unroll 4
    for (int c = 0; c < kColumns; c++) {
      V& entry = out(i + r, j + c);
      entry = into == Into::kReplace ? sums[r][c] : entry + sign * sums[r][c];
    }
  }
}

template <int kRows, class V>
[[gnu::always_inline]] inline void multiply_rows(const View<V>& out, Into into, const View<V>& A,
                                                 const View<V>& B, int i, int columns) {
  in_tiles<kInRegisters<V> / 2>(columns, [&](int j, auto width) __attribute__((always_inline)) {
    multiply_tile<kRows, width()>(out, into, A, B, i, j);
  });
}

// Puts A B into `out`, which must overlap neither.
template <class V>
[[gnu::noinline]] void multiply(View<V> out, Into into, View<V> A, View<V> B,
                                Part part = Part::kWhole) {
  constexpr int kTallest = kIsDual<V> ? 2 : 3;
  const auto columns = [&](int end) { return part == Part::kLower ? end : B.columns; };
  int i = 0;
  for (; i < A.rows % kTallest; i++) multiply_rows<1>(out, into, A, B, i, columns(i + 1));
  for (; i < A.rows; i += kTallest)
    multiply_rows<kTallest>(out, into, A, B, i, columns(i + kTallest));
}

// Copies the lower triangle of the first square to the upper.
template <class V>
void mirror(const Matrix<V>& matrix) {
  for (int i = 0; i < matrix.rows; i++) {
    for (int j = 0; j < i; j++) matrix[j][i] = matrix[i][j];
  }
}

// Replaces the first square by its symmetric part.
template <class V>
void symmetrise(const Matrix<V>& matrix) {
  const Real<V> half = constant<V>(0.5);
  for (int i = 0; i < matrix.rows; i++) {
    for (int j = 0; j < i; j++) matrix[j][i] = matrix[i][j] = half * (matrix[i][j] + matrix[j][i]);
  }
}

}  // namespace jssm
