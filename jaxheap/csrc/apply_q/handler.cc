// The handlers of apply_q.
#include <string>
#include <vector>

#include "apply_q/problem.h"
#include "qr_derivative/problem.h"

namespace jaxheap {

// generators -> prepared
JAXHEAP_HANDLER(tabulate) {
  call.RequireCounts(1, 1);
  const int64_t m = call.Rows(0), k = call.Columns(0);
  Require(k <= m, "there must be no more generators than rows");
  call.Run(PrepareQProblem{call.Batch(), m, k, call.Input(0, m, k),
                           call.Output(0, 1, PreparedSize(m, k))});
}

static void ApplyQ(const Call& call, size_t operands) {
  const bool adjoint = call.Flag("adjoint");
  call.RequireCounts(operands, 1);
  const int64_t m = call.Rows(0), k = call.Columns(0), columns = call.Columns(operands - 1);
  Require(k <= m, "there must be no more generators than rows");
  call.Run(ApplyQProblem{call.Batch(), m, k, columns, adjoint, call.Input(0, m, k),
                         call.Input(operands - 1, m, columns), call.Output(0, m, columns),
                         operands == 3 ? call.Input(1, 1, PreparedSize(m, k)) : nullptr});
}

// (generators, b) -> Qb or Qᴴb
JAXHEAP_HANDLER(apply) { ApplyQ(call, 2); }

// (generators, prepared, b) -> the same
JAXHEAP_HANDLER(apply_table) { ApplyQ(call, 3); }

// (a, still, y, da) -> dQ·y, or (a, still, y, its cotangent) -> a_bar
JAXHEAP_HANDLER(apply_motion) {
  const bool pull = call.Flag("pull");
  call.RequireCounts(4, 1);
  const int64_t m = call.Rows(0), n = call.Columns(0), columns = call.Columns(2);
  Require(m > n, "the matrix must be tall");
  void* given = const_cast<void*>(call.Input(3, m, pull ? columns : n));
  void* result = call.Output(0, m, pull ? n : columns);
  const std::string kinds(n, 'M');
  std::vector<double> dphases(2 * call.Batch() *
                              n);  // zeros of any dtype: M stages change no phase
  call.Run(GaugeProblem{call.Batch(), m, n, pull ? Rule::kPullback : Rule::kPushforward,
                        Path::kWeak, kinds.data(), call.Input(0, m, n), call.Input(1, 1, 1),
                        pull ? result : given, dphases.data(), pull ? given : result, columns,
                        call.Input(2, m, columns)});
}

}  // namespace jaxheap
