// heap_transform and heap_angles on every path, and each pushforward against its pullback.

#include "check.h"
#include "transform/problem.h"

namespace jaxheap::check {

namespace {

template <class E>
void CheckTransform(Path path, int64_t count, int64_t n, int64_t signals, char kind, bool inverse) {
  const Threads threads(3);
  const Stalled stalled;
  HeapTransformProblem<Native<E>> p{};
  p.batch = count, p.n = n, p.signals = signals, p.path = path, p.kind = kind;
  p.stages = kind ? 1 : std::min<int64_t>(n - 1, 9),
  p.phased = !kind && !std::is_floating_point_v<E>;
  Batch<E> parameters = Random<E>(count, 1, p.Parameters());
  for (int64_t j : {int64_t{0}, int64_t{1}, n - 2, n - 1}) {
    if (kind && n > 4) parameters(0, 0, j) = 0;
  }
  p.parameters = parameters.data();
  auto run = [&](Rule rule, bool back, Batch<E>& z, Native<E>* tangent, Native<E>* own,
                 const Pool& pool) {
    Batch<E> result{count, signals, n};
    p.rule = rule, p.inverse = inverse != back, p.signal = z.data(), p.dsignal = tangent;
    p.parameters_dot = rule == Rule::kPushforward ? own : nullptr;
    p.parameters_bar = rule == Rule::kPullback ? own : nullptr, p.result = result.data();
    Run(p, pool);
    return result;
  };
  Batch<E> z = Random<E>(count, signals, n), dz = Random<E>(count, signals, n);
  Batch<E> y = run(Rule::kValue, false, z, nullptr, nullptr, threads.pool);
  const Batch<E> back = run(Rule::kValue, true, y, nullptr, nullptr, threads.pool);
  Check(std::equal(z.entries.begin(), z.entries.end(), back.entries.begin(),
                   [](E a, E b) { return std::abs(a - b) < 50 * kEpsilon<E>; }),
        "the inverse undoes the transform");

  Batch<E> y_bar = Random<E>(count, signals, n), tangent = Random<E>(count, 1, p.Parameters());
  Batch<E> bar{count, 1, p.Parameters()}, again = bar;
  Batch<E> dy = run(Rule::kPushforward, false, z, dz.data(), tangent.data(), threads.pool);
  Batch<E> z_bar = run(Rule::kPullback, false, y, y_bar.data(), bar.data(), threads.pool);
  run(Rule::kPullback, false, y, y_bar.data(), again.data(), stalled.pool);
  Check(PairAlike<E>({{&dy, &y_bar}}, {{&dz, &z_bar}, {&tangent, &bar}}), "transform transposes");
  Check(bar == again, "the transform's pullback does not depend on the threads");
  if (!kind || !std::is_floating_point_v<E>) return;

  Batch<E> angles{count, 1, n - 1}, angles_bar = Random<E>(count, 1, n - 1);
  auto of_angles = [&](Rule rule, Native<E>* given, Batch<E>& result) {
    Run(HeapAnglesProblem<Native<E>>{.batch = count,
                                     .n = n,
                                     .rule = rule,
                                     .path = path,
                                     .generator = parameters.data(),
                                     .derivative = given,
                                     .result = result.data()},
        threads.pool);
  };
  of_angles(Rule::kValue, nullptr, angles);
  Check(std::all_of(angles.entries.begin(), angles.entries.end(),
                    [](E angle) { return std::abs(angle) < 3.1416; }),
        "angles are in range");
  of_angles(Rule::kPushforward, tangent.data(), angles);
  of_angles(Rule::kPullback, angles_bar.data(), bar);
  Check(PairAlike<E>({{&angles, &angles_bar}}, {{&tangent, &bar}}), "angles transpose");
}

template <class E>
void CheckTransforms() {
  using Sizes = std::array<int64_t, 3>;
  for (Path path : {Path::kWeak, Path::kStrong, Path::kTree}) {
    int trial = 0;
    for (Sizes s : {Sizes{0, 3, 1}, {1, 2, 1}, {19, 7, 1}, {17, 67, 3}, {1, 131, 267}}) {
      Describe<E>("heap_transform", {static_cast<int64_t>(path), s[0], s[1], s[2]});
      CheckTransform<E>(path, s[0], s[1], s[2], 0, ++trial % 2);
      CheckTransform<E>(path, s[0], s[1], s[2], "TMG"[trial % 3], trial % 2 == 0);
    }
  }
}

JAXHEAP_SUITE(CheckTransforms)

}  // namespace

}  // namespace jaxheap::check
