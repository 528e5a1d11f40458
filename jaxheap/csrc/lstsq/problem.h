// Stored factors and linear systems.
#pragma once

#include <cstdint>

namespace jaxheap {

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

// The shortest X that minimises ‖AX − B‖, once the rows of R are dropped from the first whose
// diagonal entry is at most rtol·R[0, 0].
struct ShortestProblem {
  int64_t batch, m, n, columns;
  const void* a;     // m × n
  const void* rtol;  // 1 × 1, real
  const void* b;     // m × columns
  void* result;      // n × columns
};

}  // namespace jaxheap
