// From a problem to its kernel, by instruction set and element type.
//
// A problem, in an operation's problem.h, is what a handler asks of a kernel. Its arrays are dense
// and row-major, one matrix after another, with real and imaginary parts interleaved. No size but
// `batch` is 0.
#pragma once

#include <cstdint>

#include "ffi/threads.h"

namespace jaxheap {

enum Element { kFloat32, kFloat64, kComplex64, kComplex128 };

// Each is also the namespace that the kernels are compiled into.
enum class Isa { baseline, avx2, avx512 };

// Chooses an instruction set for later calls. False if this CPU or this build lacks it.
bool SelectIsa(const char* name);
Isa SelectedIsa();

// Throws std::bad_alloc when memory runs out.
template <Isa kIsa, class Problem>
void RunOn(Element element, const Problem& problem, const Pool& pool);

// Defines RunOn by the template Function<E>(problem, pool). Use it outside any namespace.
#define JAXHEAP_KERNEL(Problem, Function)                                                 \
  template <>                                                                             \
  void jaxheap::RunOn<jaxheap::Isa::JAXHEAP_ISA>(Element element, const Problem& problem, \
                                                 const Pool& pool) {                      \
    using JAXHEAP_ISA::Complex;                                                           \
    if (element == kFloat32) JAXHEAP_ISA::Function<float>(problem, pool);                 \
    if (element == kFloat64) JAXHEAP_ISA::Function<double>(problem, pool);                \
    if (element == kComplex64) JAXHEAP_ISA::Function<Complex<float>>(problem, pool);      \
    if (element == kComplex128) JAXHEAP_ISA::Function<Complex<double>>(problem, pool);    \
  }

template <class Problem>
void Dispatch(Element element, const Problem& problem, const Pool& pool) {
#if defined(JAXHEAP_WITH_avx512)
  if (SelectedIsa() == Isa::avx512) return RunOn<Isa::avx512>(element, problem, pool);
#endif
#if defined(JAXHEAP_WITH_avx2)
  if (SelectedIsa() == Isa::avx2) return RunOn<Isa::avx2>(element, problem, pool);
#endif
#if defined(JAXHEAP_WITH_baseline)
  if (SelectedIsa() == Isa::baseline) return RunOn<Isa::baseline>(element, problem, pool);
#endif
}

}  // namespace jaxheap
