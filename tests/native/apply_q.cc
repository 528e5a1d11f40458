// apply_q, from the generators and from a prepared Q, over ragged shapes.

#include "apply_q/problem.h"
#include "check.h"
#include "qr/problem.h"

namespace jaxheap::check {

namespace {

template <class E>
void CheckApplyQ(int64_t count, int64_t m, int64_t n, bool zero_pivots, double tolerance) {
  const int64_t k = std::min(m, n);
  const Threads threads(3);
  // A zero pivot needs scaled rotations, which a prepared Q cannot hold.
  Batch<E> a = Random<E>(count, m, n), r{count, k, n}, generators{count, m, k};
  for (int64_t b = 0; b < count; ++b) {
    for (int64_t j = 0; j < k; ++j) a(b, j, j) += 3 * std::sqrt(k);
    if (!zero_pivots || b % 2 == 1) continue;
    a(b, 0, 0) = 0;
    for (int64_t j = 1; m > 8 * n && j < n; ++j) {  // These stages begin in later tiles.
      for (int64_t i = 0; i < j * 3 % n * (m / n); ++i) a(b, i, j) = 0;
    }
  }
  Run(QrProblem<Native<E>>{.batch = count,
                           .m = m,
                           .n = n,
                           .r_rows = k,
                           .a = a.data(),
                           .r = r.data(),
                           .generators = generators.data()},
      threads.pool);
  auto apply_q = [&](bool adjoint, Batch<E>& b, const Native<E>* prepared) {
    Batch<E> result{count, m, n};
    Run(ApplyQProblem<Native<E>>{.batch = count,
                                 .m = m,
                                 .k = k,
                                 .columns = n,
                                 .adjoint = adjoint,
                                 .generators = generators.data(),
                                 .b = b.data(),
                                 .result = result.data(),
                                 .prepared = prepared},
        threads.pool);
    return result;
  };
  Batch<E> rotated = apply_q(true, a, nullptr), restored = apply_q(false, rotated, nullptr);
  bool triangular = true, undone = true;
  ForEach(a, [&](auto b, auto i, auto j) {
    triangular &= std::abs(rotated(b, i, j) - (i < k ? r(b, i, j) : E())) <= tolerance;
    undone &= std::abs(restored(b, i, j) - a(b, i, j)) <= tolerance;
  });
  Check(triangular, "QᴴA = R");
  Check(undone, "Q(QᴴA) = A");

  Batch<E> prepared{count, 1, PreparedSize(m, k)};
  Run(ApplyQProblem<Native<E>>{.batch = count,
                               .m = m,
                               .k = k,
                               .generators = generators.data(),
                               .result = prepared.data()},
      threads.pool);
  Check(std::all_of(prepared.entries.begin(), prepared.entries.end(),
                    [](E x) { return !std::isnan(std::real(x)); }),
        "the prepared Q is filled");
  if (!zero_pivots) std::fill(generators.entries.begin(), generators.entries.end(), E(NAN));
  Batch<E> again = apply_q(true, a, prepared.data());
  bool same = true;
  ForEach(a, [&](auto b, auto i, auto j) {  // One tall Q is prepared with sums in another order.
    same &= std::abs(again(b, i, j) - rotated(b, i, j)) <= (m > 100 && m > 2 * n ? tolerance : 0);
  });
  Check(same, "the prepared Q stands in for the generators");
}

template <class E>
void CheckApplyQShapes() {
  ForEachSolverShape<E>(CheckApplyQ<E>);
  const std::array<int64_t, 3> tall[] = {{1, 129, 1}, {1, 301, 7}, {9, 131, 4}, {1, 330, 40}};
  for (const auto& [count, m, n] : tall) {
    Describe<E>("awkward", {count, m, n});
    CheckApplyQ<E>(count, m, n, true, 30 * (m + n) * kEpsilon<E>);
  }
}

JAXHEAP_SUITE(CheckApplyQShapes)

}  // namespace

}  // namespace jaxheap::check
