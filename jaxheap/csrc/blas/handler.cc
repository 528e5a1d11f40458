// The handler of solve_triangular.

#include "blas/problem.h"
#include "ffi/call.h"

namespace jaxheap {

// (r, b) -> R⁻¹b or R⁻ᴴb
JAXHEAP_HANDLER(solve_triangular) {
  const bool adjoint = call.Flag("adjoint");
  call.RequireCounts(2, 1);
  const int64_t k = call.Rows(0), columns = call.Columns(1);
  call.Run(SolveTriangularProblem<E>{.batch = call.Batch(),
                                     .k = k,
                                     .columns = columns,
                                     .adjoint = adjoint,
                                     .r = call.Input(0, k, k),
                                     .b = call.Input(1, k, columns),
                                     .result = call.Output(0, k, columns)});
}

}  // namespace jaxheap
