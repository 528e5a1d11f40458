// The routes of apply_q.

#include "apply_q/batched.h"
#include "apply_q/single.h"
#include "layout/chooser.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

template <class E>
void PrepareQ(const PrepareQProblem& p, const Pool& pool) {
  const Costs<E> costs(p.batch, p.m, p.k, 2);
  if (costs.prefer_lanes) {
    ForEachGroup<BatchedPrepareQ<PacketOf<E>>, PacketOf<E>>(p, pool, costs.group);
  } else {
    SinglePrepareQ<E>(p, pool, costs.matrix);
  }
}

template <class E>
void ApplyQ(const ApplyQProblem& p, const Pool& pool) {
  const Costs<E> costs(p.batch, p.m, p.k, p.columns);
  if (costs.prefer_lanes) {
    ForEachGroup<BatchedApplyQ<PacketOf<E>>, PacketOf<E>>(p, pool, costs.group);
  } else {
    SingleApplyQ<E>(p, pool, costs.matrix);
  }
}

}  // namespace
}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(PrepareQProblem, PrepareQ)
JAXHEAP_KERNEL(ApplyQProblem, ApplyQ)
