// path_qr on every path, and the pushforward of its gauge against the pullback.

#include "check.h"
#include "qr/problem.h"
#include "qr_derivative/problem.h"

namespace jaxheap::check {
namespace {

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
    Run(PathQrProblem<Native<E>>{{.batch = matrices,
                                  .m = m,
                                  .n = n,
                                  .r_rows = r_rows,
                                  .kinds = kinds.data(),
                                  .a = a.data(),
                                  .r = factors.second.data(),
                                  .q = factors.first.data()},
                                 path},
        pool);
    return factors;
  };
  for (auto [r_rows, kinds] : {std::pair{k, positive}, std::pair{m < 500 ? m : k, mixed}}) {
    auto factors = qr(count, r_rows, kinds, threads.pool);
    auto& [q, r] = factors;
    Check(IsProduct(q, false, r, &a, 30 * (m + n) * kEpsilon<E>), "QR = A");
    Check(IsProduct<E>(q, true, q, nullptr, 30 * (m + n) * kEpsilon<E>), "Q is orthonormal");
    Check(factors == qr(count, r_rows, kinds, stalled.pool), "a stalled pool agrees");
    // A narrow matrix has a layout of its own when it is alone, so it gets copies for neighbours.
    const Batch<E> original = a;
    for (int64_t b = 1; b < count; ++b) std::copy_n(a.At(0), m * n, a.At(b));
    const auto apart = qr(MayBeNarrow(m, n) ? count : 1, r_rows, kinds, Pool()).first.entries;
    Check(std::equal(apart.begin(), apart.begin() + m * r_rows, q.entries.begin()),
          "a matrix ignores the rest of its batch");
    a.entries = original.entries;
  }
  if (m < n || m > 500) return;

  Batch<int32_t> still{count, 1, 1};
  Batch<E> da = Random<E>(count, m, n), a_bar{count, m, n}, again = a_bar;
  for (int64_t b = 0; b < count; ++b) still(b, 0, 0) = b == 1;
  Batch<E> dphases{count, 1, n}, phases_bar = Random<E>(count, 1, n);
  Batch<E> dq2{count, m, m - n}, q2_bar = Random<E>(count, m, m - n);
  auto gauge = [&](Rule rule, Batch<E>& of_a, Batch<E>& of_r, Batch<E>& of_q2, const Pool& pool) {
    GaugeProblem<Native<E>> p{};
    p.batch = count, p.m = m, p.n = n, p.rule = rule, p.path = path, p.kinds = mixed.data();
    p.a = a.data(), p.still = still.data();
    Native<E>* q2 = m > n ? of_q2.data() : nullptr;
    if (rule == Rule::kPushforward)
      p.a_dot = of_a.data(), p.phases_dot = of_r.data(), p.q2_dot = q2;
    if (rule == Rule::kPullback) p.a_bar = of_a.data(), p.phases_bar = of_r.data(), p.q2_bar = q2;
    Run(p, pool);
  };
  gauge(Rule::kPushforward, da, dphases, dq2, threads.pool);
  gauge(Rule::kPullback, a_bar, phases_bar, q2_bar, threads.pool);
  gauge(Rule::kPullback, again, phases_bar, q2_bar, stalled.pool);
  Check(a_bar == again, "the gauge does not depend on the threads");

  // Late stages on the tree path rotate pairs of tiny entries, so their gauge is ill conditioned:
  // the last bit of a random A can be worth 10⁴ ε or more.
  double spread = 0;
  if (path == Path::kTree) {
    Batch<E> other_dphases = dphases, other_dq2 = dq2;
    for (E& x : a.entries) x += x * E(std::real(Random<E>(1, 1, 1).entries[0]) * kEpsilon<E>);
    gauge(Rule::kPushforward, da, other_dphases, other_dq2, Pool());
    gauge(Rule::kPullback, again, phases_bar, q2_bar, Pool());
    spread = Distance(dphases, other_dphases) + Distance(dq2, other_dq2) + Distance(a_bar, again);
  }
  Check(PairAlike<E>({{&da, &a_bar}}, {{&dphases, &phases_bar}, {&dq2, &q2_bar}}, spread),
        "gauge transposes");
  if (m == n) return;

  Batch<E> q = qr(count, m, mixed, threads.pool).first, q_bar = Random<E>(count, m, m);
  Batch<E> sizes{count, 1, 2}, s = q2_bar;
  // S is `rotating` times Q₂K for a skew K, plus `stretching` times Q₂, plus a part along Q₁.
  auto push = [&](double rotating, double stretching, int64_t mended) {
    for (int64_t b = 0; b < count; ++b) {
      for (int64_t i = 0; i < m; ++i) {
        for (int64_t j = n; j < m; ++j) {
          const E skew = (j + 1 < m ? q(b, i, j + 1) : E()) - (j > n ? q(b, i, j - 1) : E());
          s(b, i, j - n) = E(rotating) * (skew + q(b, i, 0)) + E(stretching) * q(b, i, j);
        }
      }
    }
    Batch<E> dq{count, m, m};
    Run(ComplementProblem<Native<E>>{.batch = count,
                                     .m = m,
                                     .k = n,
                                     .rule = Rule::kPushforward,
                                     .q = q.data(),
                                     .q1_dot = da.data(),
                                     .s = s.data(),
                                     .q_dot = dq.data(),
                                     .mended = mended},
        threads.pool);
    return dq;
  };
  Check(push(1, 100, 0) == push(0, 0, 0), "a tangent that is not unitary is held still");
  Check(push(1e12, 0, 0) == push(0, 0, 0), "a huge tangent is held still");
  Batch<E> mended = push(1, 1, m - n), dq = push(1, 0, 0);
  Check(Distance(mended, dq) < 30 * m * m * kEpsilon<E>, "a tangent is mended");
  Run(ComplementProblem<Native<E>>{.batch = count,
                                   .m = m,
                                   .k = n,
                                   .rule = Rule::kPullback,
                                   .q = q.data(),
                                   .q_bar = q_bar.data(),
                                   .q1_bar = a_bar.data(),
                                   .s_bar = dq2.data(),
                                   .sizes = sizes.data()},
      threads.pool);
  Check(PairAlike<E>({{&dq, &q_bar}}, {{&da, &a_bar}, {&s, &dq2}}), "complement transposes");
}

template <class E>
void CheckPaths() {
  using Sizes = std::array<int64_t, 3>;
  for (Path path : {Path::kWeak, Path::kStrong, Path::kTree}) {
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
      Describe<E>("path_qr", {static_cast<int64_t>(path), s[0], s[1], s[2]});
      CheckQr<E>(path, s[0], s[1], s[2]);
    }
  }
}

JAXHEAP_SUITE(CheckPaths)

}  // namespace
}  // namespace jaxheap::check
