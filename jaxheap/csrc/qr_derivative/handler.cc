// The handlers of the derivative of qr.

#include <algorithm>

#include "qr/buffers.h"
#include "qr_derivative/problem.h"

namespace jaxheap {

// (q, r, da) -> (dq, dr)
JAXHEAP_HANDLER(qr_pushforward) {
  call.RequireCounts(3, 2);
  const int64_t m = call.Rows(0), n = call.Columns(1), k = std::min(m, n);
  call.Run(QrPushforwardProblem<E>{.batch = call.Batch(),
                                   .m = m,
                                   .n = n,
                                   .q = call.Input(0, m, k),
                                   .r = call.Input(1, k, n),
                                   .da = call.Input(2, m, n),
                                   .dq = call.Output(0, m, k),
                                   .dr = call.Output(1, k, n)});
}

// (q, r, and the cotangents of the factors that `given` names) -> a_bar
JAXHEAP_HANDLER(qr_pullback) {
  const std::string_view given = call.Text("given");
  Require(given == "q" || given == "r" || given == "qr", "given must be q, r or qr");
  call.RequireCounts(2 + given.size(), 1);
  const int64_t m = call.Rows(0), n = call.Columns(1), k = std::min(m, n);
  const E* q_bar = given != "r" ? call.Input(2, m, k) : nullptr;
  const E* r_bar = given != "q" ? call.Input(1 + given.size(), k, n) : nullptr;
  call.Run(QrPullbackProblem<E>{.batch = call.Batch(),
                                .m = m,
                                .n = n,
                                .q = call.Input(0, m, k),
                                .q_bar = q_bar,
                                .r = call.Input(1, k, n),
                                .r_bar = r_bar,
                                .a_bar = call.Output(0, m, n)});
}

// (a, still, da) -> (phases_dot, q2_dot), or (a, still, phases_bar, q2_bar) -> a_bar. Q₂ only if
// `complete`.
JAXHEAP_HANDLER(qr_gauge) {
  const Rule rule = RuleOf(call, false);
  const bool push = rule == Rule::kPushforward, complete = call.Flag("complete");
  call.RequireCounts(push ? 3 : 3 + complete, push ? 1 + complete : 1);
  const int64_t m = call.Rows(0), n = call.Columns(0);
  Require(m >= n, "the matrix must not be wide");
  GaugeProblem<E> p{};
  p.batch = call.Batch(), p.m = m, p.n = n;
  p.rule = rule, p.path = PathOf(call), p.kinds = KindsOf(call, n).data();
  p.a = call.Input(0, m, n), p.still = call.IntegerInput(1, 1);
  if (push) {
    p.a_dot = call.Input(2, m, n), p.phases_dot = call.Output(0, 1, n);
    if (complete) p.q2_dot = call.Output(1, m, m - n);
  } else {
    p.phases_bar = call.Input(2, 1, n), p.a_bar = call.Output(0, m, n);
    if (complete) p.q2_bar = call.Input(3, m, m - n);
  }
  call.Run(p);
}

// (q, dq1, s) -> dq, or (q, q_bar) -> (q1_bar, s_bar, sizes).
JAXHEAP_HANDLER(qr_complement) {
  const Rule rule = RuleOf(call, false);
  const bool push = rule == Rule::kPushforward;
  call.RequireCounts(push ? 3 : 2, push ? 1 : 3);
  const int64_t m = call.Rows(0), k = call.Integer("k");
  ComplementProblem<E> p{
      .batch = call.Batch(), .m = m, .k = k, .rule = rule, .q = call.Input(0, m, m)};
  if (push) {
    p.q1_dot = call.Input(1, m, k), p.s = call.Input(2, m, m - k), p.q_dot = call.Output(0, m, m);
    p.mended = call.Integer("mended");
    Require(0 <= p.mended && p.mended <= m - k, "mended must count columns of Q₂");
  } else {
    p.q_bar = call.Input(1, m, m);
    p.q1_bar = call.Output(0, m, k), p.s_bar = call.Output(1, m, m - k),
    p.sizes = call.Output(2, 1, 2);
  }
  call.Run(p);
}

}  // namespace jaxheap
