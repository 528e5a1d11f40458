// The derivative of the reduced QR. Below, k = min(m, n).
#pragma once

#include "ffi/dispatch.h"

namespace jaxheap {

// The tangents of the reduced factors from that of A.
struct PushforwardProblem {
  int64_t batch, m, n;
  const void *q, *r, *da;  // m × k, k × n, m × n
  void *dq, *dr;
};

// The cotangent of A from those of its reduced factors. One of these may be null, for zero.
struct PullbackProblem {
  int64_t batch, m, n;
  const void *q, *q_bar;  // m × k
  const void *r, *r_bar;  // k × n
  void* a_bar;            // m × n; may be q_bar itself, if that has this shape
};

}  // namespace jaxheap
