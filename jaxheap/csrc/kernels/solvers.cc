// Linear systems.
#include "small/solvers.h"

#include "large/layouts.h"
#include "large/solvers.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

template <class E>
void Solve(const SolveProblem& p, const Pool& pool) {
  constexpr Element kElement = kIsSingle<RealOf<E>> ? (kIsComplex<E> ? kComplex64 : kFloat32)
                                                    : (kIsComplex<E> ? kComplex128 : kFloat64);
  const Costs<E> costs(p.batch, p.m, p.n, p.n + p.columns);
  const double matrix = costs.matrix + 15.0 * p.n * p.n + 2000;
  LanesOrLarge<LanesSolve<CellOf<E>>, E>(
      p, pool, costs.group, matrix,
      [&](int64_t index, const Pool& threads) { LargeSolve<E>(p, index).Run(kElement, threads); });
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

JAXHEAP_KERNEL(SolveProblem, Solve)
JAXHEAP_KERNEL(SingularProblem, Singular)
