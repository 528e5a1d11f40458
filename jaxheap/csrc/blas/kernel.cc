// The routes of solve_triangular.

#include "blas/trsm_batched.h"
#include "blas/trsm_single.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

template <class E>
void SolveTriangular(const SolveTriangularProblem<E>& p, const Pool& pool) {
  assert(p.k > 0 && p.columns > 0);
  if (IsTinyTrsm<E>(p.batch, p.k, p.columns)) {
    for (int64_t index = 0; index < p.batch; ++index) TinyTrsm(p, index);
    return;
  }
  auto single = [&](int64_t index, const Pool& threads) {
    const int64_t offset = index * p.k * p.columns;
    SingleTrsm<E>(p.r + index * p.k * p.k, p.k, p.k, p.adjoint, p.lower, p.unit, p.conjugate)
        .Run(p.b + offset, p.result + offset, p.columns, threads);
  };
  InBestLayout<BatchedTrsm>(p, pool, TrsmCost<E>(p.k, p.columns), single);
}

}  // namespace
}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(SolveTriangularProblem, SolveTriangular)
