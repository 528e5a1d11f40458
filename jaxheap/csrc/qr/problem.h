// The decomposition. Below, k = min(m, n).
#pragma once

#include <cstdint>

#include "givens/options.h"

namespace jaxheap {

// A = QR.
struct QrProblem {
  int64_t batch, m, n;
  int64_t r_rows;     // k, or m for the complete decomposition; also the columns of Q
  const char* kinds;  // T, M or G for each diagonal entry of R; null means M throughout
  const void* a;      // m × n
  void* r;            // r_rows × n
  void* q;            // m × r_rows, or null
  void* generators;   // m × k, or null: stage j's in column j, from row j down, rescaled
};

// A = QR on a path. Below, k = min(m, n).
struct PathQrProblem {
  int64_t batch, m, n;
  int64_t r_rows;  // k, or m for the complete decomposition; also the columns of Q
  Path path;
  const char* kinds;         // T, M or G for each diagonal entry of R
  const void* a;             // m × n
  void* r;                   // r_rows × n
  void* q;                   // m × r_rows, or null
  bool phases_only = false;  // on the tree path: nothing matters but the phases of diag(R)
};

}  // namespace jaxheap
