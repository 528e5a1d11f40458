// The routes of heap_transform and heap_angles.

#include <stdexcept>

#include "layout/chooser.h"
#include "transform/common.h"

namespace jaxheap::JAXHEAP_ISA {

template <class E>
void RunHeapTransform(const HeapTransformProblem<E>& p, const Pool& pool) {
  assert(0 < p.stages && p.stages < p.n && (!p.kind || p.stages == 1));
  assert(!p.dsignal == (p.rule == Rule::kValue));
  const double columns = (p.rule == Rule::kValue ? 1 : 3) * p.signals;
  InBestLayout<HeapTransform>(p, pool, PathCost<E>(p.n, p.stages, columns, 2 * p.n * columns));
}

template <class E>
void RunHeapAngles(const HeapAnglesProblem<E>& p, const Pool& pool) {
  if constexpr (kIsComplex<E>) {
    throw std::invalid_argument("the generator must be real");
  } else {
    assert(p.n >= 2 && !p.derivative == (p.rule == Rule::kValue));
    // An arctangent takes about as long as three more steps.
    InBestLayout<HeapAngles>(p, pool, PathCost<E>(4 * p.n + 1, 1, 0, p.n));
  }
}

}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(HeapTransformProblem, RunHeapTransform)
JAXHEAP_KERNEL(HeapAnglesProblem, RunHeapAngles)
