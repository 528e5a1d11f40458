// The decomposition with column pivoting. Below, k = min(m, n).
#pragma once

#include <cstdint>

namespace jaxheap {

// Rows within 2^kBinadeBits powers of two of each other may keep their order. Must be as in
// _ops/qr/pivoted_qr.py.
constexpr int kBinadeBits = 2;

// Both must be as in _ops/qr/pivoted_rank.py, which explains them.
constexpr int kEntryError = 8, kShortPivot = 16;

// What counts as rounding error, as in _ops/rank.py. With zeros, nothing does.
struct Rounding {
  double tolerance = 0, floor = 0;
};

// A[rows][:, columns] = QR, by M stages. The rows are sorted, heaviest first, if their order is
// asked for or there is a B.
template <class E>
struct PivotedQrProblem {
  int64_t batch, m, n;
  int64_t r_rows;           // as in a QrProblem, and so are the next four
  const E* a;               // m × n
  E* r;                     // r_rows × n
  E* q = nullptr;           // m × r_rows, or null
  E* generators = nullptr;  // m × k, or null
  int32_t* rows = nullptr;  // 1 × m, or null
  int32_t* columns;         // 1 × n
  int64_t b_columns = 0;
  const E* b = nullptr;    // m × b_columns
  E* projected = nullptr;  // r_rows × b_columns: Qᴴ·B[rows]
  double tie = 0;          // Columns whose norms differ by less than this share count as equal.
  // If this is not null, dependent columns come last, and it gets R without their rows and without
  // their rounding errors. It is k × n, and may be `r`.
  E* truncated = nullptr;
  Rounding rounding = {};
  bool mixed_rows = false;  // Whether even A's light rows carry the errors of the heavy ones.

  bool Sorts() const { return rows || b; }
};

}  // namespace jaxheap
