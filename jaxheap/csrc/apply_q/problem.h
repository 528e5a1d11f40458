// Products with an implicit Q, which is given by the generators of its stages (as in ormqr).
#pragma once

#include <cstdint>

namespace jaxheap {

// The length of a table of k stages on m rows; see heap/table.h. As in _engines/factored.py.
constexpr int64_t TableSize(int64_t m, int64_t k) { return k * (2 * m - k + 2) + m + 1; }

// The table of the M stages with these generators.
struct TabulateProblem {
  int64_t batch, m, k;
  const void* generators;  // m × k, as a QrProblem leaves them
  void* table;             // 1 × TableSize(m, k)
};

// QB or QᴴB, for the complete Q of the M stages with these generators.
struct ApplyProblem {
  int64_t batch, m, k, columns;
  bool adjoint;
  const void* generators;       // m × k, as a QrProblem leaves them
  const void* b;                // m × columns
  void* result;                 // m × columns
  const void* table = nullptr;  // of the same stages, if there is one
};

}  // namespace jaxheap
