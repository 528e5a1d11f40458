// solve_triangular (trsm), the one routine here that Python calls itself.
#pragma once

#include <cstdint>

namespace jaxheap {

// R⁻¹B or R⁻ᴴB, for one triangle of R. The other is not read, nor is a unit diagonal.
template <class E>
struct SolveTriangularProblem {
  int64_t batch, k, columns;
  bool adjoint;
  bool conjugate = false;  // whether conj(R) stands for R
  bool lower = false, unit = false;
  const E* r;  // k × k
  const E* b;  // k × columns
  E* result;   // k × columns
};

}  // namespace jaxheap
