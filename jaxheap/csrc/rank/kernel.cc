// The routes of the tests of rank.

#include "rank/condition_estimate.h"
#include "rank/single.h"

namespace jaxheap::JAXHEAP_ISA {

template <class E>
void RankDeficient(const RankDeficientProblem<E>& p, const Pool& pool) {
  assert(0 < p.k && p.k <= p.rows);
  InBestLayout<BatchedRankDeficient>(
      p, pool, RankCost<E>(p.k), [&](int64_t i, const Pool& threads) {
        p.result[i] = LacksFullRank(MatrixIn(p.r, i, p.k, p.k), p.k, p.rows, threads);
      });
}

template <class E>
void DependentColumns(const DependentColumnsProblem<E>& p, const Pool& pool) {
  assert(p.n > 0);
  const double n = p.n;
  InBestLayout<ConditionEstimate>(p, pool, UpdateCost<E>(n * n, 2 * n, 1.5 * n * n));
}

}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(RankDeficientProblem, RankDeficient)
JAXHEAP_KERNEL(DependentColumnsProblem, DependentColumns)
