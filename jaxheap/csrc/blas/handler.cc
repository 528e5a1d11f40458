// The handler of solve_triangular.

#include "blas/problem.h"
#include "ffi/call.h"

namespace jaxheap {

// (r, b) -> x
JAXHEAP_HANDLER(solve_triangular) {
  const bool transpose = call.Flag("transpose");
  call.RequireCounts(2, 1);
  const int64_t k = call.Rows(0), columns = call.Columns(1);
  call.Run(SolveTriangularProblem<E>{.batch = call.Batch(),
                                     .k = k,
                                     .columns = columns,
                                     .adjoint = transpose,
                                     .conjugate = call.Flag("conjugate") != transpose,
                                     .lower = call.Flag("lower"),
                                     .unit = call.Flag("unit"),
                                     .r = call.Input(0, k, k),
                                     .b = call.Input(1, k, columns),
                                     .result = call.Output(0, k, columns)});
}

}  // namespace jaxheap
