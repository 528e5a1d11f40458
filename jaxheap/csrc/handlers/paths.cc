// The handlers of heap transforms on any path.
#include "problems/paths.h"

#include <algorithm>

#include "handlers/factors.h"

namespace jaxheap {
namespace {

Path PathOf(const Call& call) {
  const std::string_view path = call.Text("path");
  Require(path == "weak" || path == "strong" || path == "tree",
          "path must be weak, strong or tree");
  return path == "weak" ? Path::kWeak : path == "strong" ? Path::kStrong : Path::kTree;
}

Rule RuleOf(const Call& call, bool has_value) {
  const std::string_view rule = call.Text("rule");
  if (has_value && rule == "value") return Rule::kValue;
  Require(rule == "pushforward" || rule == "pullback",
          has_value ? "rule must be value, pushforward or pullback"
                    : "rule must be pushforward or pullback");
  return rule == "pushforward" ? Rule::kPushforward : Rule::kPullback;
}

// A buffer that one rule reads, as an operand, and the other writes, as a result.
void* Either(const Call& call, bool read, size_t operand, size_t result, int64_t rows,
             int64_t columns) {
  return read ? const_cast<void*>(call.Input(operand, rows, columns))
              : call.Output(result, rows, columns);
}

}  // namespace

// a -> (q, r), or r alone.
JAXHEAP_HANDLER(path_qr) {
  const FactorBuffers x(call);
  call.Run(PathQrProblem{call.Batch(), x.m, x.n, x.r_rows, PathOf(call),
                         KindsOf(call, std::min(x.m, x.n)).data(), x.a, x.r, x.q});
}

// (a, still, da) -> (rates, dq2), or (a, still, rates_bar, q2_bar) -> a_bar. Q₂ only if `complete`.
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

// (parameters, z) -> y, (parameters, z, dz, dparameters) -> dy,
// or (parameters, y, y_bar) -> (z_bar, parameters_bar).
JAXHEAP_HANDLER(transform) {
  const Rule rule = RuleOf(call, true);
  const bool value = rule == Rule::kValue, push = rule == Rule::kPushforward;
  call.RequireCounts(value ? 2 : push ? 4 : 3, value || push ? 1 : 2);
  const std::string_view source = call.Text("source");
  const bool generator = source == "T" || source == "M" || source == "G";
  Require(generator || source == "angles" || source == "phased",
          "source must be T, M, G, angles or phased");
  const int64_t signals = call.Rows(1), n = call.Columns(1), stages = call.Integer("stages");
  Require(stages > 0 && stages < n && (!generator || stages == 1),
          "stages must be from 1 to n - 1, and 1 for a generator");
  TransformProblem p{};
  p.batch = call.Batch(), p.n = n, p.signals = signals, p.stages = stages;
  p.rule = rule, p.path = PathOf(call), p.kind = generator ? source[0] : 0;
  p.phased = source == "phased", p.inverse = call.Flag("inverse");
  p.parameters = call.Input(0, 1, p.Parameters());
  p.signal = call.Input(1, signals, n);
  p.result = call.Output(0, signals, n);
  if (!value) {
    p.signal_motion = call.Input(2, signals, n);
    p.parameter_motion = Either(call, push, 3, 1, 1, p.Parameters());
  }
  call.Run(p);
}

// x -> angles, (x, dx) -> dangles, or (x, angles_bar) -> x_bar.
JAXHEAP_HANDLER(angles) {
  const Rule rule = RuleOf(call, true);
  const bool value = rule == Rule::kValue, pull = rule == Rule::kPullback;
  call.RequireCounts(value ? 1 : 2, 1);
  const int64_t n = call.Columns(0);
  call.Run(AnglesProblem{call.Batch(), n, rule, PathOf(call), call.Input(0, 1, n),
                         value ? nullptr : call.Input(1, 1, n - pull),
                         call.Output(0, 1, n - !pull)});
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
