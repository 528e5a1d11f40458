// Restoring a factorisation QR after a change of rank p. Q has orthonormal columns.
#pragma once

#include <cstdint>

namespace jaxheap {

enum class Change {
  kAdd,     // QR + UVᴴ
  kRemove,  // (I − UUᴴ)QR, for a U with orthonormal columns
  kBand,    // QR itself, for an R with p diagonals below its own
};

template <class E>
struct QrUpdateProblem {
  int64_t batch, m, k, n, p;
  Change change;
  int64_t keep;           // the columns of the new Q: size() − first(), or at least n
  const E* q;             // m × k
  const E* r;             // k × n; ignored below its diagonal or band
  const E* ut = nullptr;  // p × m, the transpose of U; null for kBand
  const E* vh = nullptr;  // p × n; null unless kAdd
  E* new_q;               // m × keep
  E* new_r;               // keep × n, with a real diagonal ≥ 0

  // The columns of Q once it has been extended to span U, and the first of them to stay.
  int64_t size() const { return change == Change::kBand ? k : k + p < m ? k + p : m; }
  int64_t first() const { return change == Change::kRemove ? p : 0; }
};

}  // namespace jaxheap
