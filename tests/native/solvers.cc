// Pivoting, tables of stages and large systems, over ragged shapes.
#include "problems/solvers.h"

#include <typeinfo>

#include "check.h"
#include "problems/pivoted.h"

namespace jaxheap::check {
namespace {

template <class E>
using Real = decltype(std::abs(E()));

template <class E>
int64_t IndexAt(Batch<E>& order, int64_t b, int64_t i) {
  return std::real(order(b, 0, i)) * kIndexBase + std::real(order(b, 1, i));
}

template <class E>
bool IsPermutation(Batch<E>& order) {
  for (int64_t b = 0; b < order.count; ++b) {
    std::vector<int64_t> found(order.columns), expected(order.columns);
    for (int64_t i = 0; i < order.columns; ++i) found[i] = IndexAt(order, b, i), expected[i] = i;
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
    Batch<E> r, q, generators, rows, columns;
  };
  auto run = [&](int64_t matrices, const Pool& pool) {
    Result x{
        {matrices, k, n}, {matrices, m, k}, {matrices, m, k}, {matrices, 2, m}, {matrices, 2, n}};
    Run<E>(PivotedProblem{matrices, m, n, k, a.data(), x.r.data(), x.q.data(), x.generators.data(),
                          x.rows.data(), x.columns.data()},
           pool);
    return x;
  };
  Result x = run(count, Threads(3).pool);
  const Result stalled = run(count, Stalled().pool), alone = run(1, Pool());
  Check(x.r == stalled.r && x.q == stalled.q, "a stalled pool agrees");
  Check(std::equal(alone.r.entries.begin(), alone.r.entries.end(), x.r.data()) &&
            std::equal(alone.q.entries.begin(), alone.q.entries.end(), x.q.data()),
        "a matrix alone agrees with its batch");
  const bool valid = IsPermutation(x.rows) && IsPermutation(x.columns);
  Check(valid, "the orders are permutations");
  if (!valid) return;

  Batch<E> ordered{count, m, n}, rotated{count, m, n}, quickly{count, m, n};
  bool falling = true, sorted = true;
  for (int64_t b = 0; b < count; ++b) {
    Real<E> lightest = 2;
    for (int64_t i = 0; i < m; ++i) {
      Real<E> size = 0;
      for (int64_t j = 0; j < n; ++j) {
        ordered(b, i, j) = a(b, IndexAt(x.rows, b, i), IndexAt(x.columns, b, j));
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

  const Threads threads(3);
  Batch<E> table{count, 1, TableSize(m, k)};
  Run<E>(TabulateProblem{count, m, k, x.generators.data(), table.data()}, threads.pool);
  Check(table == table, "the table is filled");
  Run<E>(ApplyProblem{count, m, k, n, true, x.generators.data(), ordered.data(), rotated.data()},
         threads.pool);
  Check(std::abs(rotated(0, k - 1, n - 1) - x.r(0, k - 1, n - 1)) <= tolerance, "QᴴA = R");
  if (!awkward) std::fill(x.generators.entries.begin(), x.generators.entries.end(), E(NAN));
  Run<E>(ApplyProblem{count, m, k, n, true, x.generators.data(), ordered.data(), quickly.data(),
                      table.data()},
         threads.pool);
  Check(quickly == rotated, "the table stands in for the generators");
}

// Without generators or sorted rows, a very tall matrix is pivoted by way of its triangle.
template <class E>
void CheckTallPivoting() {
  constexpr int64_t kCount = 2, m = 2101, n = 13;
  context = std::string(typeid(E).name()) + ", very tall";
  const double tolerance = 30 * m * std::numeric_limits<Real<E>>::epsilon();
  Batch<E> a = Random<E>(kCount, m, n), ordered = a, q = a, r{kCount, n, n}, projected = r;
  Batch<E> columns{kCount, 2, n};
  Run<E>(PivotedProblem{kCount, m, n, n, a.data(), r.data(), q.data(), nullptr, nullptr,
                        columns.data(), n, a.data(), projected.data()},
         Threads(3).pool);
  if (!IsPermutation(columns)) return Check(false, "the order is a permutation");
  for (int64_t i = 0; i < kCount * m * n; ++i) {
    ordered.entries[i] = a(i / n / m, i / n % m, IndexAt(columns, i / n / m, i % n));
  }
  Check(IsProduct(q, false, r, &ordered, tolerance), "QR is A in order");
  Check(IsProduct(q, true, a, &projected, tolerance), "B is projected");
}

template <class E>
void CheckSolve(int64_t count, int64_t m, int64_t n, int64_t columns, bool uneven,
                double tolerance) {
  Batch<E> a = Random<E>(count, m, n), expected = Random<E>(count, n, columns);
  Batch<E> b{count, m, columns}, x{count, n, columns};
  for (int64_t i = 0; i < count * m; ++i) {
    E* row = &a(i / m, i % m, 0);
    if (i % m < n) row[i % m] += 3 * std::sqrt(n);
    for (int64_t j = 0; uneven && m == n && i % 3 == 0 && j < n; ++j) row[j] *= Real<E>(1e-20);
    for (int64_t c = 0; c < columns; ++c) {
      E& sum = b(i / m, i % m, c) = 0;
      for (int64_t j = 0; j < n; ++j) sum += row[j] * expected(i / m, j, c);
    }
  }
  Run<E>(SolveProblem{count, m, n, columns, a.data(), b.data(), x.data()}, Threads(3).pool);
  Check(std::equal(x.entries.begin(), x.entries.end(), expected.data(),
                   [&](E u, E v) { return std::abs(u - v) <= tolerance; }),
        "the solution is found");
  if (m * n > 2500) return;

  // At a zero residual, Aᵀ·B̄ = X̄ and Ā = −B̄·Xᵀ.
  Batch<E> x_bar = Random<E>(count, n, columns), a_bar{count, m, n}, b_bar{count, m, columns};
  Run<E>(SolvePullbackProblem{count, m, n, columns, a.data(), b.data(), x_bar.data(), a_bar.data(),
                              b_bar.data()},
         Threads(3).pool);
  bool right = true;
  for (int64_t i = 0; i < count * n; ++i) {
    const int64_t index = i / n, j = i % n;
    Wide first = -Wide(x_bar(index, j, 0)), second = a_bar(index, m - 1, j);
    double size = 1;
    for (int64_t l = 0; l < m; ++l) first += Wide(a(index, l, j)) * Wide(b_bar(index, l, 0));
    for (int64_t c = 0; c < columns; ++c) {
      second += Wide(b_bar(index, m - 1, c)) * Wide(x(index, j, c));
      size += std::abs(Wide(b_bar(index, m - 1, c)));
    }
    right &= std::abs(first) <= tolerance && std::abs(second) <= tolerance * size;
  }
  Check(right, "the cotangents are right");
}

// Every other matrix has its last column twice, and the shortest solution shares it evenly.
template <class E>
void CheckShortest(int64_t count, int64_t m, int64_t n, int64_t columns, double tolerance) {
  Batch<E> a = Random<E>(count, m, n), b{count, m, columns}, x{count, n, columns};
  Batch<E> rtol{count, 1, 1}, any = Random<E>(count, n, columns);
  std::fill(rtol.entries.begin(), rtol.entries.end(), E(1e-5));
  for (int64_t i = 0; i < count * m; ++i) {
    E* row = &a(i / m, i % m, 0);
    if (i % m < n) row[i % m] += 3 * std::sqrt(n);
    if (i / m % 2 == 0) row[0] = row[n - 1];
    for (int64_t j = 0; i % m == 0 && j < n; ++j) row[j] /= 100;  // to be sorted
    for (int64_t c = 0; c < columns; ++c) {
      E& sum = b(i / m, i % m, c) = 0;
      for (int64_t j = 0; j < n; ++j) sum += row[j] * any(i / m, j, c);
    }
  }
  Run<E>(ShortestProblem{count, m, n, columns, a.data(), rtol.data(), b.data(), x.data()},
         Threads(3).pool);
  Check(IsProduct(a, false, x, &b, tolerance * columns), "AX = B at any rank");
  Check(std::abs(x(0, 0, 0) - x(0, n - 1, 0)) <= tolerance, "the solution is the shortest");
}

template <class E>
void CheckSolvers() {
  const std::array<int64_t, 3> shapes[] = {{1, 1, 1},   {5, 1, 4},    {3, 5, 1},    {19, 8, 8},
                                           {17, 4, 15}, {18, 40, 14}, {1, 50, 50},  {2, 20, 110},
                                           {1, 48, 48}, {1, 4200, 3}, {1, 900, 110}};
  for (const auto& [count, m, n] : shapes) {
    for (const bool awkward : {false, true}) {
      context = std::string(typeid(E).name()) + ", " + std::to_string(count) + " x " +
                std::to_string(m) + " x " + std::to_string(n) + (awkward ? ", awkward" : "");
      const double tolerance = 30 * (m + n) * std::numeric_limits<Real<E>>::epsilon();
      CheckPivoting<E>(count, m, n, awkward, tolerance);
      CheckShortest<E>(count, m, n, awkward ? 7 : 1, tolerance);
      if (m >= n) CheckSolve<E>(count, m, n, awkward ? 60 : 1, awkward, tolerance);
    }
  }
}

JAXHEAP_SUITE(CheckSolvers)
JAXHEAP_SUITE(CheckTallPivoting)

}  // namespace
}  // namespace jaxheap::check
