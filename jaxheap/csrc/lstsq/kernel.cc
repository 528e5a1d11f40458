// Linear systems.

#include "lstsq/batched.h"
#include "lstsq/single.h"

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

}  // namespace
}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(SolveProblem, Solve)
JAXHEAP_KERNEL(SolvePullbackProblem, PullSolve)
