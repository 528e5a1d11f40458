// From a problem to its kernel, by instruction set.
//
// A problem, in an operation's problem.h, is what a handler asks of a kernel. Its arrays are dense
// and row-major, one matrix after another, with real and imaginary parts interleaved. No size but
// `batch` is 0.
#pragma once

#include <cstdint>

#include "ffi/threads.h"

namespace jaxheap {

// An element E is a float, a double, or one of these with such parts. Kernels also give it vectors.
// Local numbers are not declared const: GCC would then keep them in memory.
template <class R>
struct Complex {
  R re, im;
};

// Each is also the namespace that the kernels are compiled into.
enum class Isa { baseline, avx2, avx512 };

// Set by jaxheap_select_isa, before any call.
inline std::atomic<Isa> selected_isa{Isa::baseline};

// Throws std::bad_alloc when memory runs out.
template <Isa kIsa, class Problem>
void RunOn(const Problem& problem, const Pool& pool);

// Defines RunOn for each Problem<E> by the template Function<E>. Use it outside any namespace.
#define JAXHEAP_KERNEL(Problem, Function)               \
  JAXHEAP_KERNEL_FOR(Problem, Function, float)          \
  JAXHEAP_KERNEL_FOR(Problem, Function, double)         \
  JAXHEAP_KERNEL_FOR(Problem, Function, Complex<float>) \
  JAXHEAP_KERNEL_FOR(Problem, Function, Complex<double>)
#define JAXHEAP_KERNEL_FOR(Problem, Function, E)                                                \
  template <>                                                                                   \
  void jaxheap::RunOn<jaxheap::Isa::JAXHEAP_ISA>(const Problem<E>& problem, const Pool& pool) { \
    if (problem.batch > 0) JAXHEAP_ISA::Function<E>(problem, pool);                             \
  }

}  // namespace jaxheap
