// solve_triangular (trsm), the one routine here that Python calls itself.
#pragma once

#include <cstdint>

namespace jaxheap {

// R⁻¹B or R⁻ᴴB.
struct SolveTriangularProblem {
  int64_t batch, k, columns;
  bool adjoint;
  const void* r;  // k × k
  const void* b;  // k × columns
  void* result;   // k × columns
};

}  // namespace jaxheap
