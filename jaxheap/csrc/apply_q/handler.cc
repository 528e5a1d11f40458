// The handlers of apply_q.
#include <string>
#include <vector>

#include "apply_q/problem.h"
#include "qr_derivative/problem.h"

namespace jaxheap {

// From the operands (generators), (generators, b) or (generators, prepared, b).
template <class E>
static void ApplyQ(const TypedCall<E>& call, size_t operands) {
  call.RequireCounts(operands, 1);
  const int64_t m = call.Rows(0), k = call.Columns(0), size = PreparedSize(m, k);
  Require(k <= m, "there must be no more generators than rows");
  ApplyQProblem<E> p{};
  p.batch = call.Batch(), p.m = m, p.k = k, p.generators = call.Input(0, m, k);
  if (operands > 1) {
    p.columns = call.Columns(operands - 1), p.adjoint = call.Flag("adjoint");
    p.b = call.Input(operands - 1, m, p.columns);
  }
  if (operands == 3) p.prepared = call.Input(1, 1, size);
  p.result = operands > 1 ? call.Output(0, m, p.columns) : call.Output(0, 1, size);
  call.Run(p);
}

// generators -> prepared
JAXHEAP_HANDLER(apply_q_prepare) { ApplyQ(call, 1); }

// (generators, b) -> Qb or Qᴴb
JAXHEAP_HANDLER(apply_q) { ApplyQ(call, 2); }

// (generators, prepared, b) -> the same
JAXHEAP_HANDLER(apply_q_prepared) { ApplyQ(call, 3); }

// (a, still, y, da) -> [0 Q₂]ᴴ·dQ·y, or (a, still, y, its cotangent) -> a_bar
JAXHEAP_HANDLER(apply_q_tangent) {
  const bool pull = call.Flag("pull");
  call.RequireCounts(4, 1);
  const int64_t m = call.Rows(0), n = call.Columns(0), columns = call.Columns(2);
  Require(m > n, "the matrix must be tall");
  const std::string kinds(n, 'M');
  std::vector<E> phases(call.Batch() * n);  // zeros: M stages change no phase
  GaugeProblem<E> p{};
  p.batch = call.Batch(), p.m = m, p.n = n, p.y_columns = columns;
  p.rule = pull ? Rule::kPullback : Rule::kPushforward, p.path = Path::kWeak,
  p.kinds = kinds.data();
  p.a = call.Input(0, m, n), p.still = call.IntegerInput(1, 1), p.y = call.Input(2, m, columns);
  if (pull) {
    p.q2_bar = call.Input(3, m, columns), p.phases_bar = phases.data();
    p.a_bar = call.Output(0, m, n);
  } else {
    p.a_dot = call.Input(3, m, n);
    p.q2_dot = call.Output(0, m, columns), p.phases_dot = phases.data();
  }
  call.Run(p);
}

}  // namespace jaxheap
