// The handlers of lstsq.

#include "ffi/call.h"
#include "lstsq/problem.h"

namespace jaxheap {

// (a, b) -> x
JAXHEAP_HANDLER(lstsq) {
  call.RequireCounts(2, 1);
  const int64_t m = call.Rows(0), n = call.Columns(0), columns = call.Columns(1);
  Require(m >= n, "the matrix must not be wide");
  call.Run(LstsqProblem<E>{.batch = call.Batch(),
                           .m = m,
                           .n = n,
                           .columns = columns,
                           .a = call.Input(0, m, n),
                           .b = call.Input(1, m, columns),
                           .result = call.Output(0, n, columns)});
}

// (a, b, x_bar) -> (a_bar, b_bar)
JAXHEAP_HANDLER(lstsq_pullback) {
  call.RequireCounts(3, 2);
  const int64_t m = call.Rows(0), n = call.Columns(0), columns = call.Columns(1);
  Require(m >= n, "the matrix must not be wide");
  LstsqPullbackProblem<E> p{};
  p.batch = call.Batch(), p.m = m, p.n = n, p.columns = columns;
  p.a = call.Input(0, m, n), p.b = call.Input(1, m, columns), p.x_bar = call.Input(2, n, columns);
  p.a_bar = call.Output(0, m, n), p.b_bar = call.Output(1, m, columns);
  call.Run(p);
}

// (a, rtol, b) -> x
JAXHEAP_HANDLER(lstsq_minimum_norm) {
  call.RequireCounts(3, 1);
  const int64_t m = call.Rows(0), n = call.Columns(0), columns = call.Columns(2);
  call.Run(MinimumNormProblem<E>{.batch = call.Batch(),
                                 .m = m,
                                 .n = n,
                                 .columns = columns,
                                 .a = call.Input(0, m, n),
                                 .rtol = call.Input(1, 1, 1),
                                 .b = call.Input(2, m, columns),
                                 .result = call.Output(0, n, columns),
                                 .rounding = {call.Number("tolerance"), call.Number("floor")}});
}

}  // namespace jaxheap
