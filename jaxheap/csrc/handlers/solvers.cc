// The handlers of stored factors and linear systems.
#include "problems/solvers.h"

#include <algorithm>
#include <string>
#include <vector>

#include "ffi/call.h"
#include "problems/paths.h"
#include "problems/qr.h"

namespace jaxheap {

// a -> (r, generators)
JAXHEAP_HANDLER(factor) {
  call.RequireCounts(1, 2);
  const int64_t m = call.Rows(0), n = call.Columns(0), k = std::min(m, n);
  call.Run(QrProblem{call.Batch(), m, n, k, nullptr, call.Input(0, m, n), call.Output(0, k, n),
                     nullptr, call.Output(1, m, k)});
}

// generators -> table
JAXHEAP_HANDLER(tabulate) {
  call.RequireCounts(1, 1);
  const int64_t m = call.Rows(0), k = call.Columns(0);
  Require(k <= m, "there must be no more generators than rows");
  call.Run(
      TabulateProblem{call.Batch(), m, k, call.Input(0, m, k), call.Output(0, 1, TableSize(m, k))});
}

static void Apply(const Call& call, size_t operands) {
  const bool adjoint = call.Flag("adjoint");
  call.RequireCounts(operands, 1);
  const int64_t m = call.Rows(0), k = call.Columns(0), columns = call.Columns(operands - 1);
  Require(k <= m, "there must be no more generators than rows");
  call.Run(ApplyProblem{call.Batch(), m, k, columns, adjoint, call.Input(0, m, k),
                        call.Input(operands - 1, m, columns), call.Output(0, m, columns),
                        operands == 3 ? call.Input(1, 1, TableSize(m, k)) : nullptr});
}

// (generators, b) -> Qb or Qᴴb
JAXHEAP_HANDLER(apply) { Apply(call, 2); }

// (generators, table, b) -> the same
JAXHEAP_HANDLER(apply_table) { Apply(call, 3); }

// (a, still, y, da) -> dQ·y, or (a, still, y, its cotangent) -> a_bar
JAXHEAP_HANDLER(apply_motion) {
  const bool pull = call.Flag("pull");
  call.RequireCounts(4, 1);
  const int64_t m = call.Rows(0), n = call.Columns(0), columns = call.Columns(2);
  Require(m > n, "the matrix must be tall");
  void* given = const_cast<void*>(call.Input(3, m, pull ? columns : n));
  void* result = call.Output(0, m, pull ? n : columns);
  const std::string kinds(n, 'M');
  std::vector<double> rates(2 * call.Batch() * n);  // zeros of any dtype: M stages turn no phase
  call.Run(GaugeProblem{call.Batch(), m, n, pull ? Rule::kPullback : Rule::kPushforward,
                        Path::kWeak, kinds.data(), call.Input(0, m, n), call.Input(1, 1, 1),
                        pull ? result : given, rates.data(), pull ? given : result, columns,
                        call.Input(2, m, columns)});
}

// (r, b) -> R⁻¹b or R⁻ᴴb
JAXHEAP_HANDLER(solve_triangular) {
  const bool adjoint = call.Flag("adjoint");
  call.RequireCounts(2, 1);
  const int64_t k = call.Rows(0), columns = call.Columns(1);
  call.Run(TriangularProblem{call.Batch(), k, columns, adjoint, call.Input(0, k, k),
                             call.Input(1, k, columns), call.Output(0, k, columns)});
}

// (a, b) -> x
JAXHEAP_HANDLER(solve) {
  call.RequireCounts(2, 1);
  const int64_t m = call.Rows(0), n = call.Columns(0), columns = call.Columns(1);
  Require(m >= n, "the matrix must not be wide");
  call.Run(SolveProblem{call.Batch(), m, n, columns, call.Input(0, m, n), call.Input(1, m, columns),
                        call.Output(0, n, columns)});
}

// (a, b, x_bar) -> (a_bar, b_bar)
JAXHEAP_HANDLER(solve_pullback) {
  call.RequireCounts(3, 2);
  const int64_t m = call.Rows(0), n = call.Columns(0), columns = call.Columns(1);
  Require(m >= n, "the matrix must not be wide");
  call.Run(SolvePullbackProblem{call.Batch(), m, n, columns, call.Input(0, m, n),
                                call.Input(1, m, columns), call.Input(2, n, columns),
                                call.Output(0, m, n), call.Output(1, m, columns)});
}

// r -> 1 or 0
JAXHEAP_HANDLER(singular) {
  const int64_t rows = call.Integer("rows");
  call.RequireCounts(1, 1);
  const int64_t k = call.Rows(0);
  Require(rows >= k, "the matrix must have at least the rows of its R");
  call.Run(SingularProblem{call.Batch(), k, rows, call.Input(0, k, k), call.Output(0, 1, 1)});
}

}  // namespace jaxheap
