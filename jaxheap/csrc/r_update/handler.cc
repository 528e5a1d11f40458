// The handlers of r_update and its derivative.

#include "ffi/call.h"
#include "r_update/problem.h"

namespace jaxheap {
namespace {

// From the operands (r, rows, result, rotations, loose, skip).
RUpdatePoint PoseDerivative(const Call& call) {
  const int64_t n = call.Columns(0), k = call.Rows(1);
  return {call.Batch(),
          n,
          k,
          call.Flag("downdate"),
          call.Input(0, n, n),
          call.Input(1, k, n),
          call.Input(2, n, n),
          call.Input(3, n, 2 * k + 1),
          call.Input(4, 1, n),
          call.Input(5, 1, n)};
}

}  // namespace

// (r, rows) -> result, and the rotations if `record`
JAXHEAP_HANDLER(absorb) {
  const bool record = call.Flag("record");
  call.RequireCounts(2, 1 + record);
  const int64_t n = call.Columns(0), k = call.Rows(1);
  call.Run(RUpdateProblem{call.Batch(), n, k, call.Flag("downdate"), call.Input(0, n, n),
                          call.Input(1, k, n), call.Output(0, n, n),
                          record ? call.Output(1, n, 2 * k + 1) : nullptr});
}

// (…, r_dot, rows_dot) -> result_dot
JAXHEAP_HANDLER(absorb_pushforward) {
  call.RequireCounts(8, 1);
  const RUpdatePoint p = PoseDerivative(call);
  call.Run(RUpdatePushforwardProblem{p, call.Input(6, p.n, p.n), call.Input(7, p.k, p.n),
                                     call.Output(0, p.n, p.n)});
}

// (…, result_bar) -> (r_bar, rows_bar)
JAXHEAP_HANDLER(absorb_pullback) {
  call.RequireCounts(7, 2);
  const RUpdatePoint p = PoseDerivative(call);
  call.Run(RUpdatePullbackProblem{p, call.Input(6, p.n, p.n), call.Output(0, p.n, p.n),
                                  call.Output(1, p.k, p.n)});
}

}  // namespace jaxheap
