// Adding k rows to an n × n triangle R, or taking them out. Entries below its diagonal are ignored.
#pragma once

#include <cstdint>

namespace jaxheap {

// The triangle whose Gram matrix is RᴴR ± WᴴW, with a real diagonal ≥ 0. A downdate that leaves no
// positive definite matrix gives NaN.
struct AbsorbProblem {
  int64_t batch, n, k;
  bool downdate;
  const void* r;     // n × n
  const void* rows;  // k × n
  void* result;      // n × n
  void* turns;       // n × (2k + 1), or null: a stage's phase, then each cosine and sine
};

// The derivative of an AbsorbProblem, with the flags of a DependenceProblem.
struct AbsorbDerivative {
  int64_t batch, n, k;
  bool downdate;
  const void *r, *rows, *result, *turns;
  const void* loose;  // 1 × n: the columns of R whose tangent counts below the diagonal
  const void* skip;   // 1 × n: the columns of the result whose tangent stays there
};

struct AbsorbPushforwardProblem : AbsorbDerivative {
  const void *r_dot, *rows_dot;
  void* result_dot;
};

struct AbsorbPullbackProblem : AbsorbDerivative {
  const void* result_bar;
  void *r_bar, *rows_bar;
};

}  // namespace jaxheap
