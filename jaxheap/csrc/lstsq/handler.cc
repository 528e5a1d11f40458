// The handlers of lstsq.

#include "ffi/call.h"
#include "lstsq/problem.h"

namespace jaxheap {

// (a, b) -> x
JAXHEAP_HANDLER(solve) {
  call.RequireCounts(2, 1);
  const int64_t m = call.Rows(0), n = call.Columns(0), columns = call.Columns(1);
  Require(m >= n, "the matrix must not be wide");
  call.Run(LstsqProblem{call.Batch(), m, n, columns, call.Input(0, m, n), call.Input(1, m, columns),
                        call.Output(0, n, columns)});
}

// (a, b, x_bar) -> (a_bar, b_bar)
JAXHEAP_HANDLER(solve_pullback) {
  call.RequireCounts(3, 2);
  const int64_t m = call.Rows(0), n = call.Columns(0), columns = call.Columns(1);
  Require(m >= n, "the matrix must not be wide");
  call.Run(LstsqPullbackProblem{call.Batch(), m, n, columns, call.Input(0, m, n),
                                call.Input(1, m, columns), call.Input(2, n, columns),
                                call.Output(0, m, n), call.Output(1, m, columns)});
}

// (a, rtol, b) -> x
JAXHEAP_HANDLER(shortest) {
  call.RequireCounts(3, 1);
  const int64_t m = call.Rows(0), n = call.Columns(0), columns = call.Columns(2);
  call.Run(MinimumNormProblem{call.Batch(), m, n, columns, call.Input(0, m, n), call.Input(1, 1, 1),
                              call.Input(2, m, columns), call.Output(0, n, columns)});
}

}  // namespace jaxheap
