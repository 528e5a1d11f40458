// The handlers of solve_triangular.

#include "blas/problem.h"
#include "ffi/call.h"

namespace jaxheap {

template <class E>
static void SolveTriangular(const TypedCall<E>& call, bool lower, bool unit) {
  const bool adjoint = call.Flag("adjoint");
  call.RequireCounts(2, 1);
  const int64_t k = call.Rows(0), columns = call.Columns(1);
  call.Run(SolveTriangularProblem<E>{.batch = call.Batch(),
                                     .k = k,
                                     .columns = columns,
                                     .adjoint = adjoint,
                                     .lower = lower,
                                     .unit = unit,
                                     .r = call.Input(0, k, k),
                                     .b = call.Input(1, k, columns),
                                     .result = call.Output(0, k, columns)});
}

// (r, b) -> R⁻¹b or R⁻ᴴb
JAXHEAP_HANDLER(solve_triangular) { SolveTriangular(call, false, false); }

// The same for either triangle, whose diagonal may be taken for ones.
JAXHEAP_HANDLER(trsm) { SolveTriangular(call, call.Flag("lower"), call.Flag("unit")); }

}  // namespace jaxheap
