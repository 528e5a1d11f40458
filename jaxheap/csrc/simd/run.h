// One kernel calling another, which its own unit has compiled.
#pragma once

#include "ffi/dispatch.h"
#include "simd/numbers.h"

namespace jaxheap::JAXHEAP_ISA {

template <class E, class Problem>
void RunKernel(const Problem& problem, const Pool& pool) {
  constexpr Element kElement = kIsSingle<RealOf<E>> ? (kIsComplex<E> ? kComplex64 : kFloat32)
                                                    : (kIsComplex<E> ? kComplex128 : kFloat64);
  RunOn<Isa::JAXHEAP_ISA>(kElement, problem, pool);
}

}  // namespace jaxheap::JAXHEAP_ISA
