// Tests of rank on a triangle R.
#pragma once

#include <cstdint>

namespace jaxheap {

// Whether the matrix of `rows` rows that R came from lacks full rank.
struct RankDeficientProblem {
  int64_t batch, k, rows;
  const void* r;  // k × k
  void* result;   // 1 × 1: one or zero
};

// Which columns of R seem to lie within `tolerance` of the span of the others before them.
struct DependentColumnsProblem {
  int64_t batch, n;
  double tolerance;
  bool onwards;   // whether to flag all columns from the first such one
  const void* r;  // n × n
  void* flags;    // 1 × n: ones and zeros
};

}  // namespace jaxheap
