// The decomposition with column pivoting. Below, k = min(m, n).
#pragma once

#include <cstdint>

namespace jaxheap {

// Both must be as in _ops/qr/pivoted.py. An order is stored as two rows: each index divided by
// kIndexBase, and the remainders.
constexpr int64_t kIndexBase = 4096;
// Rows within 2^kBinadeBits powers of two of each other may keep their order.
constexpr int kBinadeBits = 2;

// A[rows][:, columns] = QR, by M stages. The rows are sorted, heaviest first, if their order is
// asked for or there is a B.
struct PivotedQrProblem {
  int64_t batch, m, n;
  int64_t r_rows;    // as in a QrProblem, and so are the next four
  const void* a;     // m × n
  void* r;           // r_rows × n
  void* q;           // m × r_rows, or null
  void* generators;  // m × k, or null
  void* rows;        // 2 × m, or null
  void* columns;     // 2 × n
  int64_t b_columns = 0;
  const void* b = nullptr;    // m × b_columns
  void* projected = nullptr;  // r_rows × b_columns: Qᴴ·B[rows]
  double tie = 0;             // Columns whose norms differ by less than this share count as equal.

  bool Sorts() const { return rows || b; }
};

}  // namespace jaxheap
