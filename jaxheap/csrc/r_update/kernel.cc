// Adding rows to a triangle and taking them out, with the derivative.

#include "ffi/dispatch.h"
#include "layout/either.h"
#include "r_update/common.h"
#include "r_update/derivative.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

template <class E>
void Rotate(const AbsorbProblem& p, const Pool& pool) {
  const double n = p.n, k = p.k;
  InEitherLayout<Absorb, E>(p, pool, {(2 * n + k) * n, (k + 0.5) * n, k * n * n / 2});
}

template <class E, class Problem>
void Differentiate(const Problem& p, const Pool& pool) {
  const double n = p.n, k = p.k;
  InEitherLayout<AbsorbTangents, E>(p, pool, {4 * (n + k) * n, (2 * k + 2) * n, 1.5 * k * n * n});
}

}  // namespace
}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(AbsorbProblem, Rotate)
JAXHEAP_KERNEL(AbsorbPushforwardProblem, Differentiate)
JAXHEAP_KERNEL(AbsorbPullbackProblem, Differentiate)
