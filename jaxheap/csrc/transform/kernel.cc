// The routes of heap_transform and heap_angles.

#include "transform/common.h"

namespace jaxheap::JAXHEAP_ISA {

template <class E>
void RunHeapTransform(const HeapTransformProblem& p, const Pool& pool) {
  const double copies = p.rule == Rule::kValue ? 1 : 3;
  InBestLayout<HeapTransform, E>(
      p, pool,
      {1.0 * p.stages, 1.0 * p.Angles(), copies * p.signals, 2 * copies * p.n * p.signals});
}

template <class E>
void RunHeapAngles(const HeapAnglesProblem& p, const Pool& pool) {
  if constexpr (kIsComplex<E>) {
    throw std::invalid_argument("the generator must be real");
  } else {
    InBestLayout<HeapAngles, E>(p, pool, {1, 4.0 * p.n, 0, 1.0 * p.n});
  }
}

}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(HeapTransformProblem, RunHeapTransform)
JAXHEAP_KERNEL(HeapAnglesProblem, RunHeapAngles)
