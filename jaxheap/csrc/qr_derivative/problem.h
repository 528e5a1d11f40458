// The derivative of qr. Below, k = min(m, n).
#pragma once

#include <cstdint>

#include "givens/options.h"

namespace jaxheap {

// The tangents of the reduced factors from that of A.
struct QrPushforwardProblem {
  int64_t batch, m, n;
  const void *q, *r, *da;  // m × k, k × n, m × n
  void *dq, *dr;
};

// The cotangent of A from those of its reduced factors. One of these may be null, for zero.
struct QrPullbackProblem {
  int64_t batch, m, n;
  const void *q, *q_bar;  // m × k
  const void *r, *r_bar;  // k × n
  void* a_bar;            // m × n; may be q_bar itself, if that has this shape
};

// How the phases of diag(R), and the extra columns Q₂ of the complete Q, move with an A that has
// m ≥ n. The pushforward reads `da` and writes the other two; the pullback does the reverse.
struct GaugeProblem {
  int64_t batch, m, n;
  Rule rule;
  Path path;
  const char* kinds;
  const void* a;      // m × n
  const void* still;  // 1 × 1: unless it is zero, nothing moves
  void* da;           // m × n
  void* dphases;      // 1 × n, real
  void* dq2;          // m × Extra(), or null
  // Q·Y may stand in for Q₂. The first n rows of Y must be zero.
  int64_t y_columns = 0;
  const void* y = nullptr;  // m × y_columns

  int64_t Extra() const { return y ? y_columns : m - n; }
};

// With Q = [Q₁ Q₂], the pushforward takes dQ₁ and any S to dQ = [dQ₁, S − Q₁(Q₁ᴴS + dQ₁ᴴQ₂)], which
// keeps Q₂ orthogonal to Q₁. It reads `first` and `second`; the pullback reads `whole`.
struct ComplementProblem {
  int64_t batch, m, k;
  Rule rule;
  const void* q;  // m × m
  void* first;    // m × k
  void* second;   // m × (m − k)
  void* whole;    // m × m
};

}  // namespace jaxheap
