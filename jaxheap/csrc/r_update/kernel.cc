// The routes of r_update and its derivative.

#include "layout/chooser.h"
#include "r_update/common.h"
#include "r_update/derivative.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

template <class E>
void RunRUpdate(const RUpdateProblem<E>& p, const Pool& pool) {
  assert(p.n > 0 && p.k > 0);
  const double n = p.n, k = p.k;
  InBestLayout<RUpdate>(p, pool, UpdateCost<E>((2 * n + k) * n, (k + 0.5) * n, k * n * n / 2));
}

template <class E>
void Differentiate(const RUpdateDerivativeProblem<E>& p, const Pool& pool) {
  assert(p.result_dot ? p.r_dot && p.rows_dot : p.result_bar && p.r_bar && p.rows_bar);
  const double n = p.n, k = p.k;
  InBestLayout<RUpdateDerivative>(p, pool,
                                  UpdateCost<E>(4 * (n + k) * n, (2 * k + 2) * n, 1.5 * k * n * n));
}

}  // namespace
}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(RUpdateProblem, RunRUpdate)
JAXHEAP_KERNEL(RUpdateDerivativeProblem, Differentiate)
