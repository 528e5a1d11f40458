// lstsq, its pullback and its minimum-norm solution, over ragged shapes.

#include "check.h"
#include "lstsq/problem.h"

namespace jaxheap::check {

namespace {

template <class E>
void CheckLstsq(int64_t count, int64_t m, int64_t n, int64_t columns, bool uneven,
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
  Run(LstsqProblem<Native<E>>{.batch = count,
                              .m = m,
                              .n = n,
                              .columns = columns,
                              .a = a.data(),
                              .b = b.data(),
                              .result = x.data()},
      Threads(3).pool);
  Check(std::equal(x.entries.begin(), x.entries.end(), expected.entries.begin(),
                   [&](E u, E v) { return std::abs(u - v) <= tolerance; }),
        "the solution is found");
  if (m * n > 2500) return;

  // At a zero residual, Aᵀ·B̄ = X̄ and Ā = −B̄·Xᵀ.
  Batch<E> x_bar = Random<E>(count, n, columns), a_bar{count, m, n}, b_bar{count, m, columns};
  LstsqPullbackProblem<Native<E>> p{};
  p.batch = count, p.m = m, p.n = n, p.columns = columns, p.a = a.data(), p.b = b.data();
  p.x_bar = x_bar.data(), p.a_bar = a_bar.data(), p.b_bar = b_bar.data();
  Run(p, Threads(3).pool);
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

// Every other matrix has its last column twice, and the minimum-norm solution shares it evenly.
// With `units`, the first and last columns are so long that the others look like their rounding.
template <class E>
void CheckMinimumNorm(int64_t count, int64_t m, int64_t n, int64_t columns, bool units,
                      double tolerance) {
  const Real<E> unit = units ? 1 / (16 * kEpsilon<E>) : 1;
  const Rounding rounding{units * (16 + std::min(m, n)) * kEpsilon<E>, units * kEpsilon<E>};
  Batch<E> a = Random<E>(count, m, n), b{count, m, columns}, x{count, n, columns};
  Batch<E> rtol{count, 1, 1}, any = Random<E>(count, n, columns);
  std::fill(rtol.entries.begin(), rtol.entries.end(), E(units ? 0 : 1e-5));
  for (int64_t i = 0; i < count * m; ++i) {
    E* row = &a(i / m, i % m, 0);
    if (i % m < n) row[i % m] += 3 * std::sqrt(n);
    if (i / m % 2 == 0) row[0] = row[n - 1];
    for (int64_t j = 0; i % m == 0 && j < n; ++j) row[j] /= 100;  // to be sorted
    for (int64_t c = 0; c < columns; ++c) {
      E& sum = b(i / m, i % m, c) = 0;
      for (int64_t j = 0; j < n; ++j) sum += row[j] * any(i / m, j, c);
    }
    row[0] *= unit;
    if (n > 1) row[n - 1] *= unit;
  }
  Run(MinimumNormProblem<Native<E>>{.batch = count,
                                    .m = m,
                                    .n = n,
                                    .columns = columns,
                                    .a = a.data(),
                                    .rtol = rtol.data(),
                                    .b = b.data(),
                                    .result = x.data(),
                                    .rounding = rounding},
      Threads(3).pool);
  Check(IsProduct(a, false, x, &b, tolerance * columns), "AX = B at any rank");
  Check(unit * std::abs(x(0, 0, 0) - x(0, n - 1, 0)) <= tolerance,
        "the solution has the least norm");
}

template <class E>
void CheckLstsqShapes() {
  ForEachSolverShape<E>([](int64_t count, int64_t m, int64_t n, bool awkward, double tolerance) {
    for (const bool units : {false, true}) {
      CheckMinimumNorm<E>(count, m, n, awkward ? 7 : 1, units, tolerance);
    }
    if (m >= n) CheckLstsq<E>(count, m, n, awkward ? 60 : 1, awkward, tolerance);
  });
}

JAXHEAP_SUITE(CheckLstsqShapes)

}  // namespace

}  // namespace jaxheap::check
