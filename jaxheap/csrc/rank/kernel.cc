// The routes of the tests of rank.

#include "ffi/dispatch.h"
#include "layout/either.h"
#include "rank/condition_estimate.h"
#include "rank/single.h"

namespace jaxheap::JAXHEAP_ISA {

template <class E>
void RankDeficient(const RankDeficientProblem& p, const Pool& pool) {
  const double group = Costs<E>::kPerPacket * p.k * p.k * (8 + 0.1 * p.k) + 100;
  const double matrix = GemmCycles<E>(p.k, p.k, p.k) / 4 + 15.0 * p.k * p.k + 1000;
  LanesOrLarge<BatchedRankDeficient<PacketOf<E>>, E>(
      p, pool, group, matrix, [&](int64_t index, const Pool& threads) {
        const View<const E> r(static_cast<const E*>(p.r) + index * p.k * p.k, p.k, 1);
        const bool singular = LacksFullRank(r, p.k, p.rows, threads);
        static_cast<E*>(p.result)[index] = FromReal<E>(singular);
      });
}

template <class E>
void DependentColumns(const DependentColumnsProblem& p, const Pool& pool) {
  const double n = p.n;
  InEitherLayout<ConditionEstimate, E>(p, pool, {n * n, 2 * n, 1.5 * n * n});
}

}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(RankDeficientProblem, RankDeficient)
JAXHEAP_KERNEL(DependentColumnsProblem, DependentColumns)
