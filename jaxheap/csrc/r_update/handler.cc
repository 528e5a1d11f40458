// The handlers of r_update and its derivative.

#include "ffi/call.h"
#include "r_update/problem.h"

namespace jaxheap {
namespace {

// From the operands (r, rows, result, rotations, loose, skip).
template <class E>
RUpdateDerivativeProblem<E> PoseDerivative(const TypedCall<E>& call) {
  const int64_t n = call.Columns(0), k = call.Rows(1);
  return {.batch = call.Batch(),
          .n = n,
          .k = k,
          .downdate = call.Flag("downdate"),
          .r = call.Input(0, n, n),
          .rows = call.Input(1, k, n),
          .result = call.Input(2, n, n),
          .rotations = call.Input(3, n, 2 * k + 1),
          .loose = call.IntegerInput(4, n),
          .skip = call.IntegerInput(5, n)};
}

}  // namespace

// (r, rows) -> result, and the rotations if `record`
JAXHEAP_HANDLER(r_update) {
  const bool record = call.Flag("record");
  call.RequireCounts(2, 1 + record);
  const int64_t n = call.Columns(0), k = call.Rows(1);
  call.Run(RUpdateProblem<E>{.batch = call.Batch(),
                             .n = n,
                             .k = k,
                             .downdate = call.Flag("downdate"),
                             .r = call.Input(0, n, n),
                             .rows = call.Input(1, k, n),
                             .result = call.Output(0, n, n),
                             .rotations = record ? call.Output(1, n, 2 * k + 1) : nullptr});
}

// (…, r_dot, rows_dot) -> result_dot
JAXHEAP_HANDLER(r_update_pushforward) {
  call.RequireCounts(8, 1);
  auto p = PoseDerivative(call);
  p.r_dot = call.Input(6, p.n, p.n), p.rows_dot = call.Input(7, p.k, p.n);
  p.result_dot = call.Output(0, p.n, p.n);
  call.Run(p);
}

// (…, result_bar) -> (r_bar, rows_bar)
JAXHEAP_HANDLER(r_update_pullback) {
  call.RequireCounts(7, 2);
  auto p = PoseDerivative(call);
  p.result_bar = call.Input(6, p.n, p.n);
  p.r_bar = call.Output(0, p.n, p.n), p.rows_bar = call.Output(1, p.k, p.n);
  call.Run(p);
}

}  // namespace jaxheap
