// The routes of lstsq at full rank, which factorise and solve in one pass (as gels does).

#include "lstsq/batched.h"
#include "lstsq/single.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

template <class E>
void Lstsq(const LstsqProblem& p, const Pool& pool) {
  const Costs<E> costs(p.batch, p.m, p.n, p.n + p.columns);
  const double matrix = costs.matrix + 15.0 * p.n * p.n + 2000;
  LanesOrLarge<BatchedLstsq<PacketOf<E>>, E>(
      p, pool, costs.group, matrix,
      [&](int64_t index, const Pool& threads) { SingleLstsq<E>(p, index).Run(threads); });
}

template <class E>
void LstsqPullback(const LstsqPullbackProblem& p, const Pool& pool) {
  const double cycles = Costs<E>(p.batch, p.m, p.n, p.n + 4 * p.columns).group;
  ForEachGroup<BatchedLstsqPullback<PacketOf<E>>, PacketOf<E>>(p, pool, cycles);
}

}  // namespace
}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(LstsqProblem, Lstsq)
JAXHEAP_KERNEL(LstsqPullbackProblem, LstsqPullback)
