// Tests of rank on a triangle R.
#pragma once

#include <cstdint>

namespace jaxheap {

// Whether the matrix of `rows` rows that R came from lacks full rank.
template <class E>
struct RankDeficientProblem {
  int64_t batch, k, rows;
  const E* r;       // k × k
  int32_t* result;  // 1 × 1: one or zero
};

// Which columns of R seem to lie within `tolerance` of the span of the others before them,
// times `margin`; and the level of R's condition number.
template <class E>
struct DependentColumnsProblem {
  int64_t batch, n;
  double tolerance, margin;
  bool onwards;    // whether to flag all columns from the first such one
  const E* r;      // n × n
  int32_t* flags;  // 1 × (n + 1): ones and zeros, and then the level
};

}  // namespace jaxheap
