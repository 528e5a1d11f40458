// The routes of lstsq at full rank, which factorise and solve in one pass (as gels does).

#include "lstsq/batched.h"
#include "lstsq/single.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

template <class E>
void Lstsq(const LstsqProblem<E>& p, const Pool& pool) {
  assert(p.m >= p.n && p.result);
  auto single = [&](int64_t index, const Pool& threads) { SingleLstsq<E>(p, index).Run(threads); };
  InBestLayout<BatchedLstsq>(p, pool, LstsqCost<E>(p.m, p.n, p.columns), single);
}

template <class E>
void LstsqPullback(const LstsqPullbackProblem<E>& p, const Pool& pool) {
  assert(p.m >= p.n);
  const double cycles = FastGivensCost<E>(p.m, p.n, p.n + 4 * p.columns).group;
  ForEachGroup<BatchedLstsqPullback, PacketOf<E>>(p, pool, cycles);
}

}  // namespace
}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(LstsqProblem, Lstsq)
JAXHEAP_KERNEL(LstsqPullbackProblem, LstsqPullback)
