// Adding k rows to an n × n triangle R, or taking them out. Entries below its diagonal are ignored.
#pragma once

#include <cstdint>

namespace jaxheap {

// The triangle whose Gram matrix is RᴴR ± WᴴW, with a real diagonal ≥ 0. A downdate that leaves no
// positive definite matrix gives NaN.
struct RUpdateProblem {
  int64_t batch, n, k;
  bool downdate;
  const void* r;     // n × n
  const void* rows;  // k × n
  void* result;      // n × n
  void* rotations;   // n × (2k + 1), or null: a stage's phase, then each cosine and sine
};

// The derivative of an RUpdateProblem, with the flags of a DependentColumnsProblem.
struct RUpdatePoint {
  int64_t batch, n, k;
  bool downdate;
  const void *r, *rows, *result, *rotations;
  const void* loose;  // 1 × n: the columns of R whose tangent counts below the diagonal
  const void* skip;   // 1 × n: the columns of the result whose tangent stays there
};

struct RUpdatePushforwardProblem : RUpdatePoint {
  const void *r_dot, *rows_dot;
  void* result_dot;
};

struct RUpdatePullbackProblem : RUpdatePoint {
  const void* result_bar;
  void *r_bar, *rows_bar;
};

}  // namespace jaxheap
