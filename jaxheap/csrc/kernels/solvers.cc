// Linear systems.
#include "small/solvers.h"

#include "large/layouts.h"
#include "large/solvers.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

template <class E>
void Solve(const SolveProblem& p, const Pool& pool) {
  const Costs<E> costs(p.batch, p.m, p.n, p.n + p.columns);
  const double matrix = costs.matrix + 15.0 * p.n * p.n + 2000;
  LanesOrLarge<LanesSolve<CellOf<E>>, E>(
      p, pool, costs.group, matrix,
      [&](int64_t index, const Pool& threads) { LargeSolve<E>(p, index).Run(threads); });
}

template <class E>
void PullSolve(const SolvePullbackProblem& p, const Pool& pool) {
  const double cycles = Costs<E>(p.batch, p.m, p.n, p.n + 4 * p.columns).group;
  ForEachGroup<LanesSolvePullback<CellOf<E>>, CellOf<E>>(p, pool, cycles);
}

template <class E>
void Singular(const SingularProblem& p, const Pool& pool) {
  const double group = Costs<E>::kPerCell * p.k * p.k * (8 + 0.1 * p.k) + 100;
  const double matrix = ProductCycles<E>(p.k, p.k, p.k) / 4 + 15.0 * p.k * p.k + 1000;
  LanesOrLarge<LanesSingular<CellOf<E>>, E>(
      p, pool, group, matrix, [&](int64_t index, const Pool& threads) {
        const View<const E> r(static_cast<const E*>(p.r) + index * p.k * p.k, p.k, 1);
        const bool singular = LacksFullRank(r, p.k, p.rows, threads);
        static_cast<E*>(p.result)[index] = FromReal<E>(singular);
      });
}

}  // namespace
}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(SolveProblem, Solve)
JAXHEAP_KERNEL(SolvePullbackProblem, PullSolve)
JAXHEAP_KERNEL(SingularProblem, Singular)
