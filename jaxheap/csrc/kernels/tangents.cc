// The derivative of the reduced QR.
#include "large/layouts.h"
#include "large/pullback.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

template <class E>
void Pullback(const PullbackProblem& p, const Pool& pool) {
  const int64_t k = Min(p.m, p.n);
  const double group = Costs<E>::kPerCell * p.m * p.n * (20 + 1.7 * k) + 300;
  const double matrix = 3.5 * ProductCycles<E>(p.m, p.n, k) + 35.0 * k * k + 3000;
  LanesOrLarge<LanesPullback<CellOf<E>>, E>(
      p, pool, group, matrix,
      [&](int64_t index, const Pool& threads) { LargePullback<E>(p, index, threads); });
}

}  // namespace
}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(PullbackProblem, Pullback)
