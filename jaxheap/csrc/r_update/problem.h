// Adding k rows to an n × n triangle R, or taking them out. Entries below its diagonal are ignored.
#pragma once

#include <cstdint>

namespace jaxheap {

// The triangle whose Gram matrix is RᴴR ± WᴴW, with a real diagonal ≥ 0. A downdate that leaves no
// positive definite matrix gives NaN.
template <class E>
struct RUpdateProblem {
  int64_t batch, n, k;
  bool downdate;
  const E* r;              // n × n
  const E* rows;           // k × n
  E* result;               // n × n
  E* rotations = nullptr;  // n × (2k + 1), or null: a stage's phase, then each cosine and sine
};

// The derivative of an RUpdateProblem, with the flags of a DependentColumnsProblem.
template <class E>
struct RUpdateDerivativeProblem {
  int64_t batch, n, k;
  bool downdate;
  const E *r, *rows, *result, *rotations;
  const int32_t* loose;  // 1 × n: the columns of R whose tangent counts below the diagonal
  const int32_t* skip;   // 1 × n: the columns of the result whose tangent stays there
  const E *r_dot = nullptr, *rows_dot = nullptr;  // The pushforward reads these,
  E* result_dot = nullptr;                        // and writes this.
  const E* result_bar = nullptr;                  // The pullback reads this,
  E *r_bar = nullptr, *rows_bar = nullptr;        // and writes these.
};

}  // namespace jaxheap
