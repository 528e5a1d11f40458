// A stored Q.

#include "apply_q/batched.h"
#include "apply_q/single.h"
#include "layout/chooser.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

template <class E>
void Tabulate(const TabulateProblem& p, const Pool& pool) {
  const Costs<E> costs(p.batch, p.m, p.k, 2);
  if (costs.prefer_lanes) {
    ForEachGroup<LanesTabulate<CellOf<E>>, CellOf<E>>(p, pool, costs.group);
  } else {
    StripsTabulate<E>(p, pool, costs.matrix);
  }
}

template <class E>
void Apply(const ApplyProblem& p, const Pool& pool) {
  const Costs<E> costs(p.batch, p.m, p.k, p.columns);
  if (costs.prefer_lanes) {
    ForEachGroup<LanesApply<CellOf<E>>, CellOf<E>>(p, pool, costs.group);
  } else {
    StripsApply<E>(p, pool, costs.matrix);
  }
}

}  // namespace
}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(TabulateProblem, Tabulate)
JAXHEAP_KERNEL(ApplyProblem, Apply)
