// The handlers of heap_transform and heap_angles.

#include <algorithm>

#include "transform/problem.h"

namespace jaxheap {

// (parameters, z) -> y, (parameters, z, dz, dparameters) -> dy,
// or (parameters, y, y_bar) -> (z_bar, parameters_bar).
JAXHEAP_HANDLER(heap_transform) {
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
  HeapTransformProblem<E> p{};
  p.batch = call.Batch(), p.n = n, p.signals = signals, p.stages = stages;
  p.rule = rule, p.path = PathOf(call), p.kind = generator ? source[0] : 0;
  p.phased = source == "phased", p.inverse = call.Flag("inverse");
  p.parameters = call.Input(0, 1, p.Parameters());
  p.signal = call.Input(1, signals, n);
  p.result = call.Output(0, signals, n);
  if (!value) p.dsignal = call.Input(2, signals, n);
  if (push) p.parameters_dot = call.Input(3, 1, p.Parameters());
  if (!value && !push) p.parameters_bar = call.Output(1, 1, p.Parameters());
  call.Run(p);
}

// x -> angles, (x, dx) -> dangles, or (x, angles_bar) -> x_bar.
JAXHEAP_HANDLER(heap_angles) {
  const Rule rule = RuleOf(call, true);
  const bool value = rule == Rule::kValue, pull = rule == Rule::kPullback;
  call.RequireCounts(value ? 1 : 2, 1);
  const int64_t n = call.Columns(0);
  call.Run(HeapAnglesProblem<E>{.batch = call.Batch(),
                                .n = n,
                                .rule = rule,
                                .path = PathOf(call),
                                .generator = call.Input(0, 1, n),
                                .derivative = value ? nullptr : call.Input(1, 1, n - pull),
                                .result = call.Output(0, 1, n - !pull)});
}

}  // namespace jaxheap
