// Products with an implicit Q, which is given by the generators of its stages (as in ormqr).
#pragma once

#include <cstdint>

namespace jaxheap {

// The length of a prepared Q of k stages on m rows; see prepared.h. As in _ops/qr/implicit_q.py.
constexpr int64_t PreparedSize(int64_t m, int64_t k) { return k * (2 * m - k + 2) + m + 1; }

// The prepared Q of the M stages with these generators.
struct PrepareQProblem {
  int64_t batch, m, k;
  const void* generators;  // m × k, as a QrProblem leaves them
  void* prepared;          // 1 × PreparedSize(m, k)
};

// QB or QᴴB, for the complete Q of the M stages with these generators.
struct ApplyQProblem {
  int64_t batch, m, k, columns;
  bool adjoint;
  const void* generators;          // m × k, as a QrProblem leaves them
  const void* b;                   // m × columns
  void* result;                    // m × columns
  const void* prepared = nullptr;  // of the same stages, if there is one
};

}  // namespace jaxheap
