// Stored factors and linear systems.
#pragma once

#include "ffi/dispatch.h"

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

// R⁻¹B or R⁻ᴴB.
struct TriangularProblem {
  int64_t batch, k, columns;
  bool adjoint;
  const void* r;  // k × k
  const void* b;  // k × columns
  void* result;   // k × columns
};

// The least-squares solution of AX = B for m ≥ n, or NaN if A lacks full rank.
struct SolveProblem {
  int64_t batch, m, n, columns;
  const void* a;  // m × n
  const void* b;  // m × columns
  void* result;   // n × columns
};

// The cotangents of A and B in a SolveProblem, in JAX's convention. It suits small matrices only.
struct SolvePullbackProblem {
  int64_t batch, m, n, columns;
  const void *a, *b, *x_bar;
  void *a_bar, *b_bar;
};

// Whether the matrix of `rows` rows that R came from lacks full rank.
struct SingularProblem {
  int64_t batch, k, rows;
  const void* r;  // k × k
  void* result;   // 1 × 1: one or zero
};

}  // namespace jaxheap
