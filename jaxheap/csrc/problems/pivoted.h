// The decomposition with column pivoting. Below, k = min(m, n).
#pragma once

#include "ffi/dispatch.h"

namespace jaxheap {

// Both must be as in _engines/pivoted.py. An order is stored as two rows: each index divided by
// kIndexBase, and the remainders.
constexpr int64_t kIndexBase = 4096;
// Rows within 2^kBinadeBits powers of two of each other may keep their order.
constexpr int kBinadeBits = 2;

// A[rows][:, columns] = QR, by M stages.
struct PivotedProblem {
  int64_t batch, m, n;
  int64_t r_rows;    // as in a QrProblem, and so are the next four
  const void* a;     // m × n
  void* r;           // r_rows × n
  void* q;           // m × r_rows, or null
  void* generators;  // m × k, or null
  void* rows;        // 2 × m, heaviest first; or null, to leave the rows in place
  void* columns;     // 2 × n
};

}  // namespace jaxheap
