// solve_triangular (trsm), the one routine here that Python calls itself.
#pragma once

#include <cstdint>

namespace jaxheap {

// R⁻¹B or R⁻ᴴB.
template <class E>
struct SolveTriangularProblem {
  int64_t batch, k, columns;
  bool adjoint;
  const E* r;  // k × k
  const E* b;  // k × columns
  E* result;   // k × columns
};

}  // namespace jaxheap
