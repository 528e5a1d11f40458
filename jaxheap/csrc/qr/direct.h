// The routes of a QR that is not cut into blocks of rows.
#pragma once

#include "layout/chooser.h"
#include "qr/batched.h"
#include "qr/single.h"
#include "qr/single_routes.h"

namespace jaxheap::JAXHEAP_ISA {

// Whether the reduced QR goes by blocks of rows: see tsqr.h.
inline bool IsVeryTall(int64_t m, int64_t n) {
  if (n <= kNarrowColumns) return m > Max(kLongColumn, kNarrowTsqrAspect * n);
  return m > Max(kTsqrRows, (m > kVeryLongColumn ? kCompensatedTsqrAspect : kTsqrAspect) * n);
}

// Whether one matrix of this shape goes to FactorNarrow.
template <class E>
bool IsNarrow(int64_t m, int64_t n) {
  return kSpecialCases && n <= kNarrowRouteColumns<E> &&
         m >= Max(kNarrowRouteRows, kNarrowRouteAspect * n);
}

// Both routes give the same bits, so the choice may look at the entries.
template <class E>
bool IsSmall(const QrProblem<E>& p, int64_t index) {
  if (!kSpecialCases || p.m * Max(p.n, p.r_rows) * int64_t{sizeof(E)} > kSmallBytes) return false;
  if (p.m > kSmoothColumn) return false;
  return p.m <= kSmallRows || (!p.q && p.n <= kSmallRows) ||
         Magnitude(AOf(p, index)(p.m - 1, 0)) == 0;
}

// Tiles also beat panels on a group that overflows the cache, if its sums do not, and if the batch
// nearly fills the lanes of every thread. Both give the same bits.
template <class E>
bool PreferTiles(const QrProblem<E>& p, const Pool& pool, const Cost& cost) {
  constexpr int64_t kSize = kLanes<RealOf<E>>;
  if (p.n <= kUntiledColumns || p.m > kLongColumn || p.r_rows != Min(p.m, p.n) || p.generators)
    return false;
  if (p.r_rows > kManyStages) return false;
  const int64_t share = CeilDiv(p.batch, pool.threads);
  const bool full = share > kTiledFill * CeilDiv(share, kSize) * kSize;
  return PrefersBatched<E>(p.batch, cost) ||
         (full && p.n <= kMostTiledColumns && p.m * p.n * sizeof(PacketOf<E>) < kTiledGroupBytes);
}

template <class E>
void DirectQr(const QrProblem<E>& p, const Pool& pool) {
  const int64_t k = Min(p.m, p.n);
  assert(k > 0 && (p.r_rows == k || p.r_rows == p.m));
  const Cost cost = FastGivensCost<E>(p.m, k, MeanColumns(k, p.n, p.q ? p.r_rows : 0));
  if constexpr (kHasTiles) {
    if (PreferTiles(p, pool, cost)) {
      return ForEachGroup<BatchedTiledQr, PacketOf<E>>(p, pool, cost.group);
    }
  }
  InBestLayout<BatchedQr>(p, pool, cost, [&](int64_t index, const Pool& threads) {
    if (IsSmall(p, index)) return FactorSmall(p, index);
    OwnedStages<E> stages(p.m, k);
    FactorSingle(p, index, stages, threads);
  });
}

}  // namespace jaxheap::JAXHEAP_ISA
