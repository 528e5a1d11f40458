// pivoted_qr, over ragged shapes.

#include "apply_q/problem.h"
#include "check.h"
#include "pivoted_qr/problem.h"

namespace jaxheap::check {
namespace {

bool IsPermutation(Batch<int32_t>& permutation) {
  for (int64_t b = 0; b < permutation.count; ++b) {
    std::vector<int64_t> found(permutation.columns), expected(permutation.columns);
    for (int64_t i = 0; i < permutation.columns; ++i)
      found[i] = permutation(b, 0, i), expected[i] = i;
    std::sort(found.begin(), found.end());
    if (found != expected) return false;
  }
  return true;
}

template <class E>
void CheckPivoting(int64_t count, int64_t m, int64_t n, bool awkward, double tolerance) {
  const int64_t k = std::min(m, n);
  Batch<E> a = Random<E>(count, m, n);
  for (int64_t b = 0; awkward && b < count; b += 2) {  // Light rows, a zero row, repeated columns.
    for (int64_t i = 0; i < m * n; ++i) {
      a(b, i / n, i % n) = i % n % 3 == 2
                               ? a(b, i / n, 0)
                               : a(b, i / n, i % n) * Real<E>(i / n % 4 ? 1 : 1e-4 * (i / n > 0));
    }
  }
  struct Result {
    Batch<E> r, q, generators;
    Batch<int32_t> rows, columns;
  };
  auto run = [&](int64_t matrices, const Pool& pool) {
    Result x{
        {matrices, k, n}, {matrices, m, k}, {matrices, m, k}, {matrices, 1, m}, {matrices, 1, n}};
    Run(PivotedQrProblem<Native<E>>{.batch = matrices,
                                    .m = m,
                                    .n = n,
                                    .r_rows = k,
                                    .a = a.data(),
                                    .r = x.r.data(),
                                    .q = x.q.data(),
                                    .generators = x.generators.data(),
                                    .rows = x.rows.data(),
                                    .columns = x.columns.data()},
        pool);
    return x;
  };
  Result x = run(count, Threads(3).pool);
  const Result stalled = run(count, Stalled().pool), alone = run(1, Pool());
  Check(x.r == stalled.r && x.q == stalled.q, "a stalled pool agrees");
  Check(std::equal(alone.r.entries.begin(), alone.r.entries.end(), x.r.entries.begin()) &&
            std::equal(alone.q.entries.begin(), alone.q.entries.end(), x.q.entries.begin()),
        "a matrix alone agrees with its batch");
  const bool valid = IsPermutation(x.rows) && IsPermutation(x.columns);
  Check(valid, "rows and columns are permuted");
  if (!valid) return;

  Batch<E> ordered{count, m, n}, rotated{count, m, n};
  bool falling = true, sorted = true;
  for (int64_t b = 0; b < count; ++b) {
    Real<E> lightest = 2;
    for (int64_t i = 0; i < m; ++i) {
      Real<E> size = 0;
      for (int64_t j = 0; j < n; ++j) {
        ordered(b, i, j) = a(b, x.rows(b, 0, i), x.columns(b, 0, j));
        size = std::max(size, std::abs(ordered(b, i, j)));
      }
      sorted &= size <= 23 * lightest;  // 16·√2
      lightest = std::min(lightest, size);
      if (i > 0 && i < k)
        falling &= std::abs(x.r(b, i, i)) <= 1.001 * std::abs(x.r(b, i - 1, i - 1));
    }
  }
  Check(falling, "the diagonal falls");
  Check(sorted, "heavy rows come first");
  Check(IsProduct(x.q, false, x.r, &ordered, tolerance), "QR is A in order");
  Check(IsProduct<E>(x.q, true, x.q, nullptr, tolerance), "Q is orthonormal");

  Run(ApplyQProblem<Native<E>>{.batch = count,
                               .m = m,
                               .k = k,
                               .columns = n,
                               .adjoint = true,
                               .generators = x.generators.data(),
                               .b = ordered.data(),
                               .result = rotated.data()},
      Threads(3).pool);
  Check(std::abs(rotated(0, k - 1, n - 1) - x.r(0, k - 1, n - 1)) <= tolerance, "QᴴA = R");
}

// Without generators or sorted rows, a very tall matrix is pivoted by way of its triangle.
template <class E>
void CheckTallPivoting() {
  constexpr int64_t kCount = 2, m = 2101, n = 13;
  context = std::string(typeid(E).name()) + ", very tall";
  const double tolerance = 30 * m * std::numeric_limits<Real<E>>::epsilon();
  Batch<E> a = Random<E>(kCount, m, n), ordered = a, q = a, r{kCount, n, n}, projected = r;
  Batch<int32_t> columns{kCount, 1, n};
  Run(PivotedQrProblem<Native<E>>{.batch = kCount,
                                  .m = m,
                                  .n = n,
                                  .r_rows = n,
                                  .a = a.data(),
                                  .r = r.data(),
                                  .q = q.data(),
                                  .columns = columns.data(),
                                  .b_columns = n,
                                  .b = a.data(),
                                  .projected = projected.data()},
      Threads(3).pool);
  if (!IsPermutation(columns)) return Check(false, "the columns are permuted");
  for (int64_t i = 0; i < kCount * m * n; ++i) {
    ordered.entries[i] = a(i / n / m, i / n % m, columns(i / n / m, 0, i % n));
  }
  Check(IsProduct(q, false, r, &ordered, tolerance), "QR is A in order");
  Check(IsProduct(q, true, a, &projected, tolerance), "B is projected");
}

// Without Q, a narrow matrix is factorised in a guessed order. Some of its rows are light.
template <class E>
void CheckNarrowPivoting() {
  constexpr int64_t kCount = 2, m = 301, n = 7;
  context = std::string(typeid(E).name()) + ", narrow";
  const double tolerance = 30 * m * std::numeric_limits<Real<E>>::epsilon();
  Batch<E> a = Random<E>(kCount, m, n), ordered = a, rotated = a, generators = a, r{kCount, n, n};
  ForEach(a,
          [&](auto b, auto i, auto j) { a(b, i, j) *= Real<E>(b > 0 && i % 5 == 1 ? 1e-3 : 1); });
  Batch<int32_t> rows{kCount, 1, m}, columns{kCount, 1, n};
  const Threads threads(3);
  Run(PivotedQrProblem<Native<E>>{.batch = kCount,
                                  .m = m,
                                  .n = n,
                                  .r_rows = n,
                                  .a = a.data(),
                                  .r = r.data(),
                                  .generators = generators.data(),
                                  .rows = rows.data(),
                                  .columns = columns.data()},
      threads.pool);
  if (!IsPermutation(rows) || !IsPermutation(columns)) return Check(false, "both are permuted");
  ForEach(
      a, [&](auto b, auto i, auto j) { ordered(b, i, j) = a(b, rows(b, 0, i), columns(b, 0, j)); });
  Run(ApplyQProblem<Native<E>>{.batch = kCount,
                               .m = m,
                               .k = n,
                               .columns = n,
                               .adjoint = true,
                               .generators = generators.data(),
                               .b = ordered.data(),
                               .result = rotated.data()},
      threads.pool);
  bool triangular = true, falling = true;
  ForEach(a, [&](auto b, auto i, auto j) {
    triangular &= std::abs(rotated(b, i, j) - (i < n ? r(b, i, j) : E())) <= tolerance;
    if (i < j) falling &= std::abs(r(b, j, j)) <= 1.001 * std::abs(r(b, i, i));
  });
  Check(triangular, "QᴴA = R");
  Check(falling, "the diagonal falls");
}

template <class E>
void CheckPivotedShapes() {
  ForEachSolverShape<E>(CheckPivoting<E>);
}

JAXHEAP_SUITE(CheckPivotedShapes)
JAXHEAP_SUITE(CheckTallPivoting)
JAXHEAP_SUITE(CheckNarrowPivoting)

}  // namespace
}  // namespace jaxheap::check
