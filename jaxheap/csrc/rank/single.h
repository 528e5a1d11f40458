// Whether one larger R lacks full rank, mostly without the inverse that the test is about.
#pragma once

#include "blas/trsm_single.h"
#include "rank/scaled_inverse.h"

namespace jaxheap::JAXHEAP_ISA {

// Let U be R with unit columns. For a random g of unit variance, entry j of U⁻ᴴg is about as large
// as column j of U⁻¹ is long: below an eighth of that with a probability of 0.1 at most. So if all
// 16 probes stay below an eighth of the limit, no column reaches it.
template <class E>
bool ProbesShowFullRank(View<const E> r, int64_t k, int64_t rows, const Pool& pool) {
  using T = RealOf<E>;
  constexpr int64_t kProbes = 16;
  const Array<T> norms2(1, k);
  std::memset(norms2.data, 0, k * sizeof(T));
  for (int64_t i = 0; i < k; ++i) {
    int64_t j = i;
    for (; (k - j) % kLanes<T> != 0; ++j) norms2(0, j) += Abs2(r(i, j));
    for (; j < k; j += kLanes<T>) {
      StoreVector(LoadVector(&norms2(0, j)) + Abs2(LoadPacket(&r(i, j))), &norms2(0, j));
    }
  }
  const Array<E> probes(k, kProbes);
  uint64_t state = 1;
  for (int64_t i = 0; i < k; ++i) {
    if (!(norms2(0, i) > PowerOfTwo<T, -kLargestExponent<T> / 2>())) return false;
    const T scale = Sqrt(3 * norms2(0, i)) * PowerOfTwo<T, -31>();
    for (int64_t c = 0; c < kProbes; ++c) {
      state = state * 6364136223846793005u + 1442695040888963407u;  // Knuth's MMIX generator
      probes(i, c) = FromReal<E>(scale * static_cast<int32_t>(state >> 32));
    }
  }
  SingleTrsm<E>(r.data, r.down, k, true).Run(probes.data, probes.data, kProbes, pool);
  const RankLimits<T> limits(rows);
  const T limit = Min(limits.inverse, 1 / limits.diagonal) / 64;
  for (int64_t i = 0; i < k * kProbes; ++i) {
    if (!(Abs2(probes.data[i]) < limit)) return false;
  }
  return true;
}

template <class E>
bool LacksFullRank(View<const E> r, int64_t k, int64_t rows, const Pool& pool) {
  if (k >= kProbedSize && ProbesShowFullRank(r, k, rows, pool)) return false;
  return ScaledInverse<E>(r, k, rows, pool).deficient();
}

}  // namespace jaxheap::JAXHEAP_ISA
