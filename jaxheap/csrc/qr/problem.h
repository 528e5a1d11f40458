// The decomposition. Below, k = min(m, n).
#pragma once

#include <cstdint>

#include "givens/options.h"
#include "layout/strides.h"

namespace jaxheap {

// A = QR.
template <class E>
struct QrProblem {
  int64_t batch, m, n;
  int64_t r_rows;               // k, or m for the complete decomposition; also the columns of Q
  const char* kinds = nullptr;  // T, M or G for each diagonal entry of R; null means M throughout
  const E* a;                   // m × n
  E* r;                         // r_rows × n
  E* q = nullptr;               // m × r_rows, or null
  E* generators = nullptr;      // m × k, or null: stage j's in column j, from row j down, rescaled
  Strides a_strides = {}, r_strides = {}, q_strides = {};  // only without `kinds` and `generators`
};

// The same on any path, with `kinds`, and without `generators` or strides.
template <class E>
struct PathQrProblem : QrProblem<E> {
  Path path;
  bool phases_only = false;  // on the tree path: nothing matters but the phases of diag(R)
};

}  // namespace jaxheap
