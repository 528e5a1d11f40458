// The handlers of pivoted_qr.

#include <algorithm>

#include "pivoted_qr/problem.h"
#include "qr/buffers.h"

namespace jaxheap {

// a -> (q, r, columns), or (r, columns) in mode r
JAXHEAP_HANDLER(pivoted_qr) {
  const FactorBuffers x(call, 1);
  call.Run(PivotedQrProblem{call.Batch(), x.m, x.n, x.r_rows, x.a, x.r, x.q, nullptr, nullptr,
                            call.Output(x.count, 2, x.n)});
}

// a -> (r, generators, rows, columns)
JAXHEAP_HANDLER(pivoted_factor) {
  call.RequireCounts(1, 4);
  const int64_t m = call.Rows(0), n = call.Columns(0), k = std::min(m, n);
  call.Run(PivotedQrProblem{call.Batch(), m, n, k, call.Input(0, m, n), call.Output(0, k, n),
                            nullptr, call.Output(1, m, k), call.Output(2, 2, m),
                            call.Output(3, 2, n)});
}

}  // namespace jaxheap
