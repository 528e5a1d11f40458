// The handlers of the derivative of qr.

#include <algorithm>

#include "qr/buffers.h"
#include "qr_derivative/problem.h"

namespace jaxheap {

// (q, r, da) -> (dq, dr)
JAXHEAP_HANDLER(pushforward) {
  call.RequireCounts(3, 2);
  const int64_t m = call.Rows(0), n = call.Columns(1), k = std::min(m, n);
  call.Run(QrPushforwardProblem{call.Batch(), m, n, call.Input(0, m, k), call.Input(1, k, n),
                                call.Input(2, m, n), call.Output(0, m, k), call.Output(1, k, n)});
}

// (q, r, and the cotangents of the factors that `given` names) -> a_bar
JAXHEAP_HANDLER(pullback) {
  const std::string_view given = call.Text("given");
  Require(given == "q" || given == "r" || given == "qr", "given must be q, r or qr");
  call.RequireCounts(2 + given.size(), 1);
  const int64_t m = call.Rows(0), n = call.Columns(1), k = std::min(m, n);
  const void* q_bar = given != "r" ? call.Input(2, m, k) : nullptr;
  const void* r_bar = given != "q" ? call.Input(1 + given.size(), k, n) : nullptr;
  call.Run(QrPullbackProblem{call.Batch(), m, n, call.Input(0, m, k), q_bar, call.Input(1, k, n),
                             r_bar, call.Output(0, m, n)});
}

// (a, still, da) -> (phases_dot, q2_dot), or (a, still, phases_bar, q2_bar) -> a_bar. Q₂ only if
// `complete`.
JAXHEAP_HANDLER(gauge) {
  const Rule rule = RuleOf(call, false);
  const bool push = rule == Rule::kPushforward, complete = call.Flag("complete");
  call.RequireCounts(push ? 3 : 3 + complete, push ? 1 + complete : 1);
  const int64_t m = call.Rows(0), n = call.Columns(0);
  Require(m >= n, "the matrix must not be wide");
  call.Run(GaugeProblem{call.Batch(), m, n, rule, PathOf(call), KindsOf(call, n).data(),
                        call.Input(0, m, n), call.Input(1, 1, 1), Either(call, push, 2, 0, m, n),
                        Either(call, !push, 2, 0, 1, n),
                        complete ? Either(call, !push, 3, 1, m, m - n) : nullptr});
}

// (q, dq1, s) -> dq, or (q, q_bar) -> (q1_bar, s_bar).
JAXHEAP_HANDLER(complement) {
  const Rule rule = RuleOf(call, false);
  const bool push = rule == Rule::kPushforward;
  call.RequireCounts(push ? 3 : 2, push ? 1 : 2);
  const int64_t m = call.Rows(0), k = call.Integer("k");
  call.Run(ComplementProblem{call.Batch(), m, k, rule, call.Input(0, m, m),
                             Either(call, push, 1, 0, m, k), Either(call, push, 2, 1, m, m - k),
                             Either(call, !push, 1, 0, m, m)});
}

}  // namespace jaxheap
