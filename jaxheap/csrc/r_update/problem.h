// Adding k rows to an n × n triangle R, or taking them out. Entries below its diagonal are ignored.
#pragma once

#include <cstdint>

namespace jaxheap {

// The entries in the record of a stage; see stage.h.
constexpr int64_t StageLength(int64_t k) { return 3 * k + 1; }

// The triangle whose Gram matrix is RᴴR ± WᴴW, with a real diagonal ≥ 0. A downdate whose result
// is not semidefinite to rounding gives NaN.
template <class E>
struct RUpdateProblem {
  int64_t batch, n, k;
  bool downdate;
  const E* r;           // n × n
  const E* rows;        // k × n
  E* result;            // n × n; may be r
  E* stages = nullptr;  // n × StageLength(k), or null
  E* start = nullptr;   // n × n, with the stages of a downdate: R, as it may have been shifted
};

// The derivative of an RUpdateProblem, with the flags and levels of two DependentColumnsProblems.
template <class E>
struct RUpdateDerivativeProblem {
  int64_t batch, n, k;
  bool downdate;
  const E *r, *rows;
  const int32_t* loose;  // 1 × (n + 1): the columns of R whose tangent counts below the diagonal
  const int32_t* skip;   // 1 × (n + 1): the columns of the result whose tangent stays there
  const E *result, *stages, *start;
  const E *r_dot = nullptr, *rows_dot = nullptr;  // The pushforward reads these,
  E* result_dot = nullptr;                        // and writes this.
  const E* result_bar = nullptr;                  // The pullback reads this,
  E *r_bar = nullptr, *rows_bar = nullptr;        // and writes these.
};

}  // namespace jaxheap
