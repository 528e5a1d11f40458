// Plain rotations on every path: the decomposition, and each pushforward against its pullback.
#include "problems/paths.h"

#include <typeinfo>

#include "check.h"

namespace jaxheap::check {
namespace {

template <class E>
constexpr double kEpsilon = std::numeric_limits<decltype(std::abs(E()))>::epsilon();

// Whether Re Σ x·y, which is how JAX pairs tangents with cotangents, is the same on both sides.
// The inputs are of order 1, and a map that magnifies them magnifies its own rounding as well.
// `spread` is how far the results move when the point of the derivative is rounded another way.
template <class E>
bool PairAlike(std::vector<std::pair<Batch<E>*, Batch<E>*>> left,
               std::vector<std::pair<Batch<E>*, Batch<E>*>> right, double spread = 0) {
  double difference = 0, size = 0, gain = 10;
  for (const auto* side : {&left, &right}) {
    for (auto [x, y] : *side) {
      for (size_t i = 0; i < x->entries.size(); ++i) {
        const double term = std::real(Wide(x->entries[i]) * Wide(y->entries[i]));
        difference += side == &left ? term : -term, size += term * term;
        gain = std::max<double>(gain, std::abs(x->entries[i]));
      }
    }
  }
  return std::abs(difference) <= 100 * gain * kEpsilon<E> * std::sqrt(size) + 10 * spread;
}

template <class E>
double Distance(const Batch<E>& x, const Batch<E>& y) {
  double sum = 0;
  for (size_t i = 0; i < x.entries.size(); ++i) sum += std::norm(Wide(x.entries[i] - y.entries[i]));
  return std::sqrt(sum);
}

template <class E>
void CheckQr(Path path, int64_t count, int64_t m, int64_t n) {
  const int64_t k = std::min(m, n);
  const Threads threads(3);
  const Stalled stalled;
  Batch<E> a = Random<E>(count, m, n);
  for (int64_t i = 0; count > 1 && i < m; ++i) a(1, i, 0) = 0;
  std::string mixed, positive(k, 'M');
  for (int64_t j = 0; j < k; ++j) mixed += "GMT"[j % (m == n ? 2 : 3)];

  auto qr = [&](int64_t matrices, int64_t r_rows, const std::string& kinds, const Pool& pool) {
    std::pair<Batch<E>, Batch<E>> factors{{matrices, m, r_rows}, {matrices, r_rows, n}};
    Run<E>(PathQrProblem{matrices, m, n, r_rows, path, kinds.data(), a.data(),
                         factors.second.data(), factors.first.data()},
           pool);
    return factors;
  };
  for (auto [r_rows, kinds] : {std::pair{k, positive}, std::pair{m < 500 ? m : k, mixed}}) {
    auto factors = qr(count, r_rows, kinds, threads.pool);
    auto& [q, r] = factors;
    Check(IsProduct(q, false, r, &a, 30 * (m + n) * kEpsilon<E>), "QR = A");
    Check(IsProduct<E>(q, true, q, nullptr, 30 * (m + n) * kEpsilon<E>), "Q is orthonormal");
    Check(factors == qr(count, r_rows, kinds, stalled.pool), "a stalled pool agrees");
    const auto alone = qr(1, r_rows, kinds, Pool()).first.entries;
    Check(std::equal(alone.begin(), alone.end(), q.data()), "a matrix alone agrees with its batch");
  }
  if (m < n || m > 500) return;

  Batch<E> still{count, 1, 1}, da = Random<E>(count, m, n), a_bar{count, m, n}, again = a_bar;
  for (int64_t b = 0; b < count; ++b) still(b, 0, 0) = b == 1;
  Batch<E> rates{count, 1, n}, rates_bar = Random<E>(count, 1, n);
  Batch<E> dq2{count, m, m - n}, q2_bar = Random<E>(count, m, m - n);
  auto gauge = [&](Rule rule, Batch<E>& of_a, Batch<E>& of_r, Batch<E>& of_q2, const Pool& pool) {
    Run<E>(GaugeProblem{count, m, n, rule, path, mixed.data(), a.data(), still.data(), of_a.data(),
                        of_r.data(), m > n ? of_q2.data() : nullptr},
           pool);
  };
  gauge(Rule::kPushforward, da, rates, dq2, threads.pool);
  gauge(Rule::kPullback, a_bar, rates_bar, q2_bar, threads.pool);
  gauge(Rule::kPullback, again, rates_bar, q2_bar, stalled.pool);
  Check(a_bar == again, "the gauge does not depend on the threads");

  // Late stages on the tree path turn pairs of tiny entries, so their gauge is ill conditioned: the
  // last bit of a random A can be worth 10⁴ ε or more.
  double spread = 0;
  if (path == Path::kTree) {
    Batch<E> other_rates = rates, other_dq2 = dq2;
    for (E& x : a.entries) x += x * E(std::real(Random<E>(1, 1, 1).entries[0]) * kEpsilon<E>);
    gauge(Rule::kPushforward, da, other_rates, other_dq2, Pool());
    gauge(Rule::kPullback, again, rates_bar, q2_bar, Pool());
    spread = Distance(rates, other_rates) + Distance(dq2, other_dq2) + Distance(a_bar, again);
  }
  Check(PairAlike<E>({{&da, &a_bar}}, {{&rates, &rates_bar}, {&dq2, &q2_bar}}, spread),
        "gauge transposes");
  if (m == n) return;

  Batch<E> q = Random<E>(count, m, m), dq{count, m, m}, q_bar = Random<E>(count, m, m);
  Run<E>(ComplementProblem{count, m, n, Rule::kPushforward, q.data(), da.data(), q2_bar.data(),
                           dq.data()},
         threads.pool);
  Run<E>(ComplementProblem{count, m, n, Rule::kPullback, q.data(), a_bar.data(), dq2.data(),
                           q_bar.data()},
         threads.pool);
  Check(PairAlike<E>({{&dq, &q_bar}}, {{&da, &a_bar}, {&q2_bar, &dq2}}), "complement transposes");
}

template <class E>
void CheckTransform(Path path, int64_t count, int64_t n, int64_t signals, char kind, bool inverse) {
  const Threads threads(3);
  const Stalled stalled;
  TransformProblem p{};
  p.batch = count, p.n = n, p.signals = signals, p.path = path, p.kind = kind;
  p.stages = kind ? 1 : std::min<int64_t>(n - 1, 9),
  p.phased = !kind && !std::is_floating_point_v<E>;
  Batch<E> parameters = Random<E>(count, 1, p.Parameters());
  for (int64_t j : {int64_t{0}, int64_t{1}, n - 2, n - 1}) {
    if (kind && n > 4) parameters(0, 0, j) = 0;
  }
  p.parameters = parameters.data();
  auto run = [&](Rule rule, bool back, Batch<E>& z, E* motion, E* own, const Pool& pool) {
    Batch<E> result{count, signals, n};
    p.rule = rule, p.inverse = inverse != back, p.signal = z.data(), p.signal_motion = motion;
    p.parameter_motion = own, p.result = result.data();
    Run<E>(p, pool);
    return result;
  };
  Batch<E> z = Random<E>(count, signals, n), dz = Random<E>(count, signals, n);
  Batch<E> y = run(Rule::kValue, false, z, nullptr, nullptr, threads.pool);
  const Batch<E> back = run(Rule::kValue, true, y, nullptr, nullptr, threads.pool);
  Check(std::equal(z.entries.begin(), z.entries.end(), back.entries.begin(),
                   [](E a, E b) { return std::abs(a - b) < 50 * kEpsilon<E>; }),
        "the inverse undoes the transform");

  Batch<E> y_bar = Random<E>(count, signals, n), motion = Random<E>(count, 1, p.Parameters());
  Batch<E> bar{count, 1, p.Parameters()}, again = bar;
  Batch<E> dy = run(Rule::kPushforward, false, z, dz.data(), motion.data(), threads.pool);
  Batch<E> z_bar = run(Rule::kPullback, false, y, y_bar.data(), bar.data(), threads.pool);
  run(Rule::kPullback, false, y, y_bar.data(), again.data(), stalled.pool);
  Check(PairAlike<E>({{&dy, &y_bar}}, {{&dz, &z_bar}, {&motion, &bar}}), "transform transposes");
  Check(bar == again, "the transform's pullback does not depend on the threads");
  if (!kind || !std::is_floating_point_v<E>) return;

  Batch<E> angles{count, 1, n - 1}, angles_bar = Random<E>(count, 1, n - 1);
  auto of_angles = [&](Rule rule, E* given, Batch<E>& result) {
    Run<E>(AnglesProblem{count, n, rule, path, parameters.data(), given, result.data()},
           threads.pool);
  };
  of_angles(Rule::kValue, nullptr, angles);
  Check(std::all_of(angles.entries.begin(), angles.entries.end(),
                    [](E angle) { return std::abs(angle) < 3.1416; }),
        "angles are in range");
  of_angles(Rule::kPushforward, motion.data(), angles);
  of_angles(Rule::kPullback, angles_bar.data(), bar);
  Check(PairAlike<E>({{&angles, &angles_bar}}, {{&motion, &bar}}), "angles transpose");
}

template <class E>
void CheckPaths() {
  using Sizes = std::array<int64_t, 3>;
  for (Path path : {Path::kWeak, Path::kStrong, Path::kTree}) {
    auto name = [&](Sizes sizes) {
      context =
          std::string(typeid(E).name()) + " on path " + std::to_string(static_cast<int>(path));
      for (int64_t size : sizes) context += " " + std::to_string(size);
    };
    for (Sizes s : {Sizes{19, 1, 1},
                    {35, 7, 3},
                    {9, 5, 9},
                    {17, 37, 5},
                    {1, 150, 71},
                    {2, 70, 1},
                    {2, 70, 69},
                    {1, 83, 83},
                    {2, 97, 101},
                    {2, 107, 97},
                    {19, 11, 11},
                    {3, 2111, 5}}) {
      name(s);
      CheckQr<E>(path, s[0], s[1], s[2]);
    }
    int turn = 0;
    for (Sizes s : {Sizes{0, 3, 1}, {1, 2, 1}, {19, 7, 1}, {17, 67, 3}, {1, 131, 267}}) {
      name(s);
      CheckTransform<E>(path, s[0], s[1], s[2], 0, ++turn % 2);
      CheckTransform<E>(path, s[0], s[1], s[2], "TMG"[turn % 3], turn % 2 == 0);
    }
  }
}

JAXHEAP_SUITE(CheckPaths)

}  // namespace
}  // namespace jaxheap::check
