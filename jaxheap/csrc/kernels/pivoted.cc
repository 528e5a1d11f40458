// The decomposition with column pivoting.
#include "large/pivoted.h"

#include "large/layouts.h"
#include "small/pivoted.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

template <class E>
void Pivoted(const PivotedProblem& p, const Pool& pool) {
  const int64_t k = Min(p.m, p.n);
  const double exchanges = Min<int64_t>(k, kLanes<RealOf<E>>);
  const Costs<E> costs(p.batch, p.m, k,
                       p.n - 0.4 * k + exchanges + p.b_columns + (p.q ? p.r_rows - 0.4 * k : 0));
  if (costs.prefer_lanes) {
    return ForEachGroup<LanesPivoted<CellOf<E>>, CellOf<E>>(p, pool, costs.group);
  }
  const Team team = ShareOut(pool, p.batch, costs.matrix);
  ParallelFor(team.across, p.batch, BytesFor<StripsPivoted<E>>(p),
              [&](int64_t index, char* scratch) {
                Arena arena(scratch);
                StripsPivoted<E>(arena, p).Run(index, team.within);
              });
}

}  // namespace
}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(PivotedProblem, Pivoted)
