// Stored factors and linear systems.
#include "small/solvers.h"

#include "large/inverse.h"
#include "large/layouts.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

template <class E>
void Apply(const ApplyProblem& p, const Pool& pool) {
  const Costs<E> costs(p.batch, p.m, p.k, p.columns);
  if (costs.prefer_lanes) {
    ForEachGroup<LanesApply<CellOf<E>>, CellOf<E>>(p, pool, costs.group);
  } else {
    StripsApply<E>(p, pool, costs.matrix);
  }
}

template <class E>
void Solve(const SolveProblem& p, const Pool& pool) {
  const double cycles = Costs<E>(p.batch, p.m, p.n, p.n + p.columns).group;
  ForEachGroup<LanesSolve<CellOf<E>>, CellOf<E>>(p, pool, cycles);
}

template <class E>
void Singular(const SingularProblem& p, const Pool& pool) {
  const double group = Costs<E>::kPerCell * p.k * p.k * (8 + 0.1 * p.k) + 100;
  const double matrix = ProductCycles<E>(p.k, p.k, p.k) / 4 + 15.0 * p.k * p.k + 1000;
  LanesOrLarge<LanesSingular<CellOf<E>>, E>(
      p, pool, group, matrix, [&](int64_t index, const Pool& threads) {
        const View<const E> r(static_cast<const E*>(p.r) + index * p.k * p.k, p.k, 1);
        const bool singular = ScaledInverse<E>(r, p.k, p.rows, threads).deficient();
        static_cast<E*>(p.result)[index] = FromReal<E>(singular);
      });
}

}  // namespace
}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(ApplyProblem, Apply)
JAXHEAP_KERNEL(SolveProblem, Solve)
JAXHEAP_KERNEL(SingularProblem, Singular)
