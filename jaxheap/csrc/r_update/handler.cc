// The handlers of r_update and its derivative.

#include "ffi/call.h"
#include "r_update/problem.h"

namespace jaxheap {
namespace {

// The operands (r, rows, loose, skip, result, stages), and for a downdate also (start).
template <class E>
int RecordLength(const TypedCall<E>& call) {
  return 6 + call.Flag("downdate");
}

template <class E>
RUpdateDerivativeProblem<E> PoseDerivative(const TypedCall<E>& call) {
  const int64_t n = call.Columns(0), k = call.Rows(1);
  const bool downdate = call.Flag("downdate");
  return {.batch = call.Batch(),
          .n = n,
          .k = k,
          .downdate = downdate,
          .r = call.Input(0, n, n),
          .rows = call.Input(1, k, n),
          .loose = call.IntegerInput(2, n + 1),
          .skip = call.IntegerInput(3, n + 1),
          .result = call.Input(4, n, n),
          .stages = call.Input(5, n, StageLength(k)),
          .start = call.Input(downdate ? 6 : 0, n, n)};
}

}  // namespace

// (r, rows) -> result, and if `record` also the stages, and a downdate's start
JAXHEAP_HANDLER(r_update) {
  const bool record = call.Flag("record"), downdate = call.Flag("downdate");
  call.RequireCounts(2, record ? 2 + downdate : 1);
  const int64_t n = call.Columns(0), k = call.Rows(1);
  call.Run(RUpdateProblem<E>{.batch = call.Batch(),
                             .n = n,
                             .k = k,
                             .downdate = downdate,
                             .r = call.Input(0, n, n),
                             .rows = call.Input(1, k, n),
                             .result = call.Output(0, n, n),
                             .stages = record ? call.Output(1, n, StageLength(k)) : nullptr,
                             .start = record && downdate ? call.Output(2, n, n) : nullptr});
}

// (…, r_dot, rows_dot) -> result_dot
JAXHEAP_HANDLER(r_update_pushforward) {
  const int first = RecordLength(call);
  call.RequireCounts(first + 2, 1);
  auto p = PoseDerivative(call);
  p.r_dot = call.Input(first, p.n, p.n), p.rows_dot = call.Input(first + 1, p.k, p.n);
  p.result_dot = call.Output(0, p.n, p.n);
  call.Run(p);
}

// (…, result_bar) -> (r_bar, rows_bar)
JAXHEAP_HANDLER(r_update_pullback) {
  const int first = RecordLength(call);
  call.RequireCounts(first + 1, 2);
  auto p = PoseDerivative(call);
  p.result_bar = call.Input(first, p.n, p.n);
  p.r_bar = call.Output(0, p.n, p.n), p.rows_bar = call.Output(1, p.k, p.n);
  call.Run(p);
}

}  // namespace jaxheap
