// Products with an implicit Q, which is given by the generators of its stages (as in ormqr).
#pragma once

#include <cstdint>

namespace jaxheap {

// The length of a prepared Q of k stages on m rows; see prepared.h. As in _ops/qr/implicit_q.py.
constexpr int64_t PreparedSize(int64_t m, int64_t k) { return k * (2 * m - k + 2) + m + 1; }

// QB or QᴴB, for the complete Q of the M stages with these generators. Without a B, it prepares Q.
template <class E>
struct ApplyQProblem {
  int64_t batch, m, k, columns = 0;
  bool adjoint = false;
  const E* generators;          // m × k, as a QrProblem leaves them
  const E* b = nullptr;         // m × columns
  E* result;                    // m × columns; without a B, 1 × PreparedSize(m, k)
  const E* prepared = nullptr;  // of the same stages, if there is one
};

}  // namespace jaxheap
