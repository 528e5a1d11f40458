// Choosing a layout. All do the same arithmetic in the same order, so only speed is at stake.
#pragma once

#include "large/strips.h"
#include "small/lanes.h"

namespace jaxheap::JAXHEAP_ISA {

// Rough counts of cycles for a problem with this many steps, each applied to so many columns.
template <class E>
struct Costs {
  static constexpr int64_t kSize = kLanes<RealOf<E>>;
  static constexpr double kPerCell = kIsComplex<E> ? 4 : 1.2;
  double group, matrix;
  bool prefer_lanes;

  Costs(int64_t batch, int64_t m, int64_t k, double columns) {
    const double steps = k * (m - 0.5 * (k - 1));
    group = 100.0 * k + steps * (15 + kPerCell * columns);
    matrix = 100.0 * k + steps * (15 + kPerCell * columns / kSize);
    const bool fits_cache = (2 * steps + m * columns) * sizeof(CellOf<E>) < 1.5e6;
    prefer_lanes = fits_cache && group * CeilDiv(batch, kSize) < matrix * batch;
  }
};

// A strip of so few columns is limited by the latency of its sums, so blocks pay sooner.
constexpr int64_t kNarrowColumns = 16;

// Whether the reduced QR goes by blocks of rows: see tall.h.
inline bool IsVeryTall(int64_t m, int64_t n) {
  if (n <= kNarrowColumns) return m > Max(kLongColumn, 80 * n);
  return m > Max<int64_t>(2048, (m > kVeryLongColumn ? 14 : 32) * n);
}

// Tiles also beat strips on a group that overflows the cache, if its sums do not, and if the batch
// nearly fills the lanes of every thread.
template <class E>
bool PreferTiles(const QrProblem& p, const Pool& pool, const Costs<E>& costs) {
  constexpr int64_t kSize = Costs<E>::kSize;
  if (p.n <= 12 || p.m > kLongColumn || p.r_rows != Min(p.m, p.n) || p.generators) return false;
  if (p.r_rows > kManyStages) return false;
  const int64_t share = CeilDiv(p.batch, pool.threads);
  const bool full = share > 0.7 * CeilDiv(share, kSize) * kSize;
  return costs.prefer_lanes || (full && p.n <= 64 && p.m * p.n * sizeof(CellOf<E>) < 2.2e6);
}

template <class E>
void DirectQr(const QrProblem& p, const Pool& pool) {
  const int64_t k = Min(p.m, p.n);
  const Costs<E> costs(p.batch, p.m, k, p.n - 0.4 * k + (p.q ? p.r_rows - 0.4 * k : 0));
  if constexpr (kHasTiles) {
    if (PreferTiles(p, pool, costs)) {
      return ForEachGroup<LanesTiledQr<CellOf<E>>, CellOf<E>>(p, pool, costs.group);
    }
  }
  if (costs.prefer_lanes) {
    ForEachGroup<LanesQr<CellOf<E>>, CellOf<E>>(p, pool, costs.group);
  } else {
    ForEachMatrix<E>(p.batch, p.m, k, pool, costs.matrix,
                     [&](int64_t index, Stages<E>& stages, const Pool& threads) {
                       StripsQr(p, index, stages, threads);
                     });
  }
}

// Runs Workspace on groups or large(index, pool) on matrices, whichever takes fewer cycles.
template <class Workspace, class E, class Problem, class Large>
void LanesOrLarge(const Problem& p, const Pool& pool, double group, double matrix,
                  const Large& large) {
  const bool fits_cache = BytesFor<Workspace>(p) < 1.5e6;
  if (fits_cache && group * CeilDiv(p.batch, Costs<E>::kSize) < matrix * p.batch) {
    return ForEachGroup<Workspace, CellOf<E>>(p, pool, group);
  }
  const Team team = ShareOut(pool, p.batch, matrix);
  ParallelFor(team.across, p.batch, 0, [&](int64_t index, char*) { large(index, team.within); });
}

}  // namespace jaxheap::JAXHEAP_ISA
