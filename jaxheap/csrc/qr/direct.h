// The routes of a QR that is not cut into blocks of rows.
#pragma once

#include "layout/chooser.h"
#include "qr/batched.h"
#include "qr/single.h"

namespace jaxheap::JAXHEAP_ISA {

// A panel of so few columns is limited by the latency of its sums, so blocks pay sooner.
constexpr int64_t kNarrowColumns = 16;

// Whether the reduced QR goes by blocks of rows: see tsqr.h.
inline bool IsVeryTall(int64_t m, int64_t n) {
  if (n <= kNarrowColumns) return m > Max(kLongColumn, 80 * n);
  return m > Max<int64_t>(2048, (m > kVeryLongColumn ? 14 : 32) * n);
}

// Tiles also beat panels on a group that overflows the cache, if its sums do not, and if the batch
// nearly fills the lanes of every thread.
template <class E>
bool PreferTiles(const QrProblem& p, const Pool& pool, const Costs<E>& costs) {
  constexpr int64_t kSize = Costs<E>::kSize;
  if (p.n <= 12 || p.m > kLongColumn || p.r_rows != Min(p.m, p.n) || p.generators) return false;
  if (p.r_rows > kManyStages) return false;
  const int64_t share = CeilDiv(p.batch, pool.threads);
  const bool full = share > 0.7 * CeilDiv(share, kSize) * kSize;
  return costs.prefer_lanes || (full && p.n <= 64 && p.m * p.n * sizeof(PacketOf<E>) < 2.2e6);
}

template <class E>
void DirectQr(const QrProblem& p, const Pool& pool) {
  const int64_t k = Min(p.m, p.n);
  const Costs<E> costs(p.batch, p.m, k, p.n - 0.4 * k + (p.q ? p.r_rows - 0.4 * k : 0));
  if constexpr (kHasTiles) {
    if (PreferTiles(p, pool, costs)) {
      return ForEachGroup<BatchedTiledQr<PacketOf<E>>, PacketOf<E>>(p, pool, costs.group);
    }
  }
  if (costs.prefer_lanes) {
    ForEachGroup<BatchedQr<PacketOf<E>>, PacketOf<E>>(p, pool, costs.group);
  } else {
    ForEachMatrix<E>(p.batch, p.m, k, pool, costs.matrix,
                     [&](int64_t index, Stages<E>& stages, const Pool& threads) {
                       SingleQr(p, index, stages, threads);
                     });
  }
}

}  // namespace jaxheap::JAXHEAP_ISA
