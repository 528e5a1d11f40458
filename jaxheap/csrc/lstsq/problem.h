// Linear systems and least squares.
#pragma once

#include <cstdint>

namespace jaxheap {

// The least-squares solution of AX = B for m ≥ n, or NaN if A lacks full rank.
struct LstsqProblem {
  int64_t batch, m, n, columns;
  const void* a;  // m × n
  const void* b;  // m × columns
  void* result;   // n × columns
};

// The cotangents of A and B in a LstsqProblem, in JAX's convention. It suits small matrices only.
struct LstsqPullbackProblem {
  int64_t batch, m, n, columns;
  const void *a, *b, *x_bar;
  void *a_bar, *b_bar;
};

// The X of minimum norm that minimises ‖AX − B‖, once the rows of R are dropped from the first
// whose diagonal entry is at most rtol·R[0, 0].
struct MinimumNormProblem {
  int64_t batch, m, n, columns;
  const void* a;     // m × n
  const void* rtol;  // 1 × 1, real
  const void* b;     // m × columns
  void* result;      // n × columns
};

}  // namespace jaxheap
