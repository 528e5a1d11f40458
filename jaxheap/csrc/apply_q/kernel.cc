// The routes of apply_q.

#include "apply_q/common.h"
#include "layout/chooser.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

template <class E>
void ApplyQ(const ApplyQProblem<E>& p, const Pool& pool) {
  assert(p.k <= p.m && (p.b ? p.columns > 0 : !p.prepared));
  InBestLayout<ImplicitQ>(p, pool, FastGivensCost<E>(p.m, p.k, p.b ? p.columns : 2));
}

}  // namespace
}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(ApplyQProblem, ApplyQ)
