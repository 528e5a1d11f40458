// Linear systems and least squares.
#pragma once

#include <cstdint>

#include "pivoted_qr/problem.h"

namespace jaxheap {

// The least-squares solution of AX = B for m ≥ n, or NaN if A lacks full rank.
template <class E>
struct LstsqProblem {
  int64_t batch, m, n, columns;
  const E* a;           // m × n
  const E* b;           // m × columns
  E* result = nullptr;  // n × columns
};

// The cotangents of A and B in an LstsqProblem, in JAX's convention. It suits small matrices only.
template <class E>
struct LstsqPullbackProblem : LstsqProblem<E> {
  const E* x_bar;
  E *a_bar, *b_bar;
};

// The X of minimum norm that minimises ‖AX − B‖, once the rows of R are dropped from the first
// whose diagonal entry is at most rtol·R[0, 0]. With a `rounding`, R is truncated by that first.
template <class E>
struct MinimumNormProblem {
  int64_t batch, m, n, columns;
  const E* a;     // m × n
  const E* rtol;  // 1 × 1, real
  const E* b;     // m × columns
  E* result;      // n × columns
  Rounding rounding = {};
};

}  // namespace jaxheap
