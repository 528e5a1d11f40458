// The derivative of qr. Below, k = min(m, n).
#pragma once

#include <cstdint>

#include "givens/options.h"

namespace jaxheap {

// The tangents of the reduced factors from that of A.
template <class E>
struct QrPushforwardProblem {
  int64_t batch, m, n;
  const E *q, *r, *da;  // m × k, k × n, m × n
  E *dq, *dr;
};

// The cotangent of A from those of its reduced factors. One of these may be null, for zero.
template <class E>
struct QrPullbackProblem {
  int64_t batch, m, n;
  const E *q, *q_bar = nullptr;  // m × k
  const E *r, *r_bar = nullptr;  // k × n
  E* a_bar;                      // m × n; may be q_bar itself, if that has this shape
};

// How the phases of diag(R), and the extra columns Q₂ of the complete Q, move with an A that has
// m ≥ n. The pushforward takes `a_dot` to `phases_dot` and `q2_dot`, and the pullback goes back.
template <class E>
struct GaugeProblem {
  int64_t batch, m, n;
  Rule rule;
  Path path;
  const char* kinds;
  const E* a;            // m × n
  const int32_t* still;  // 1 × 1: where it is 1, the derivative is zero
  const E *a_dot = nullptr, *phases_bar = nullptr, *q2_bar = nullptr;
  E* a_bar = nullptr;       // m × n, like a_dot
  E* phases_dot = nullptr;  // 1 × n and real, like phases_bar
  E* q2_dot = nullptr;      // m × Extra(), like q2_bar; null if Q₂ is not wanted
  // With a Y whose first n rows are zero, [0 Q₂]ᴴ·dQ·Y stands in for the tangent of Q₂.
  int64_t y_columns = 0;
  const E* y = nullptr;  // m × y_columns

  int64_t Extra() const { return !q2_dot && !q2_bar ? 0 : y ? y_columns : m - n; }
};

// With Q = [Q₁ Q₂], the pushforward takes dQ₁ and S to dQ = [dQ₁, S − Q₁(Q₁ᴴS + dQ₁ᴴQ₂)], which
// keeps Q₂ orthogonal to Q₁. S is first mended and checked, as by checked_tangent in
// _ops/qr/basis.py.
template <class E>
struct ComplementProblem {
  int64_t batch, m, k;
  Rule rule;
  const E* q;                                                 // m × m
  const E *q1_dot = nullptr, *s = nullptr, *q_bar = nullptr;  // m × k, m × (m − k), m × m
  E *q1_bar = nullptr, *s_bar = nullptr, *q_dot = nullptr;    // likewise
  int64_t mended = 0;  // the leading columns in which Q₂ᴴS is made skew
  E* sizes = nullptr;  // 1 × 2, from the pullback: see MeasureBasisCotangent
};

}  // namespace jaxheap
