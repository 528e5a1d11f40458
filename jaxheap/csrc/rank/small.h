// The inverse of one small R that is far from lacking full rank, and so needs no scaling or mask.
#pragma once

#include "blas/small.h"
#include "rank/batched.h"

namespace jaxheap::JAXHEAP_ISA {

// Tries to invert the leading square of R, which `packets` holds too. Returns true only if
// ScaledInverse would find no column negligible: with unit columns in R, the squares of the
// whole inverse add up to well below what either of its limits allows one column. `norms2` is
// scratch for a row.
template <class E, class V = RealOf<PacketOf<E>>>
JAXHEAP_NOINLINE bool InvertIfClearlyFullRank(View<const E> r, Matrix<PacketOf<E>> packets,
                                              int64_t rows, Matrix<PacketOf<E>> inverse,
                                              V* norms2) {
  using T = RealOf<E>;
  const int64_t k = inverse.rows;
  const T* const lengths2 = reinterpret_cast<const T*>(norms2);
  for (int64_t c = 0; c < inverse.width; ++c) {
    V sum = V();
    for (int64_t i = 0; i < Min<int64_t>(k, (c + 1) * kLanes<T>); ++i) sum += Abs2(packets[i][c]);
    const Mask<V> in_range = (sum > PowerOfTwo<V, -kLargestExponent<T> / 2>()) &
                             (sum < PowerOfTwo<V, kLargestExponent<T> / 2>());
    if (Any(~in_range & (PastDiagonal<V>(k, c) < 0))) return false;
    norms2[c] = sum;
  }
  const RankLimits<T> limits(rows);
  const T limit = Min(limits.inverse, 1 / limits.diagonal) / 64;
  for (int64_t i = 0; i < k; ++i) {
    if (!(lengths2[i] < limit * Abs2(r(i, i)))) return false;
  }
  SmallTrtri(r, inverse);
  V total = V();
  for (int64_t i = 0; i < k; ++i) {
    V sum = V();
    for (int64_t c = PacketAt<E>(i); c < inverse.width; ++c) sum += Abs2(inverse[i][c]);
    total += sum * lengths2[i];
  }
  return SumOfLanes(total) < limit;
}

}  // namespace jaxheap::JAXHEAP_ISA
