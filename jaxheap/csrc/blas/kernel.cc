// The routes of solve_triangular.

#include "blas/trsm_batched.h"
#include "blas/trsm_single.h"
#include "ffi/dispatch.h"
#include "layout/chooser.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

template <class E>
void SolveTriangular(const SolveTriangularProblem& p, const Pool& pool) {
  const double group =
      Costs<E>::kPerPacket * p.k * (p.k * (4 + 0.4 * p.columns) + 6 * p.columns) + 100;
  LanesOrLarge<BatchedTrsm<PacketOf<E>>, E>(
      p, pool, group, SingleTrsm<E>::Cycles(p.k, p.columns),
      [&](int64_t index, const Pool& threads) {
        const int64_t offset = index * p.k * p.columns;
        SingleTrsm<E>(static_cast<const E*>(p.r) + index * p.k * p.k, p.k, p.k, p.adjoint)
            .Run(static_cast<const E*>(p.b) + offset, static_cast<E*>(p.result) + offset, p.columns,
                 threads);
      });
}

}  // namespace
}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(SolveTriangularProblem, SolveTriangular)
