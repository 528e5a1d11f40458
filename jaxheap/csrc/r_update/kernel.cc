// The routes of r_update and its derivative.

#include "ffi/dispatch.h"
#include "layout/either.h"
#include "r_update/common.h"
#include "r_update/derivative.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

template <class E>
void RunRUpdate(const RUpdateProblem& p, const Pool& pool) {
  const double n = p.n, k = p.k;
  InEitherLayout<RUpdate, E>(p, pool, {(2 * n + k) * n, (k + 0.5) * n, k * n * n / 2});
}

template <class E, class Problem>
void Differentiate(const Problem& p, const Pool& pool) {
  const double n = p.n, k = p.k;
  InEitherLayout<RUpdateDerivative, E>(p, pool,
                                       {4 * (n + k) * n, (2 * k + 2) * n, 1.5 * k * n * n});
}

}  // namespace
}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(RUpdateProblem, RunRUpdate)
JAXHEAP_KERNEL(RUpdatePushforwardProblem, Differentiate)
JAXHEAP_KERNEL(RUpdatePullbackProblem, Differentiate)
