// Solving with a triangle, in every layout.

#include "blas/problem.h"
#include "check.h"

namespace jaxheap::check {
namespace {

template <class E>
void CheckTriangle(int64_t count, int64_t k, int64_t columns, bool adjoint, bool conjugate,
                   bool lower, bool unit) {
  const double tolerance =
      30 * (k + columns) * std::numeric_limits<decltype(std::abs(E()))>::epsilon();
  Batch<E> r = Random<E>(count, k, k), b = Random<E>(count, k, columns);
  for (int64_t i = 0; i < count * k; ++i) r(i / k, i % k, i % k) += 3 * std::sqrt(k);
  if (unit) {
    for (E& entry : r.entries) entry /= Real<E>(3 * std::sqrt(k));
  }
  Batch<E> poisoned = r;
  ForEach(r, [&](auto b, auto i, auto j) {
    if (i == j ? unit : lower == (i < j)) r(b, i, j) = i == j, poisoned(b, i, j) = NAN;
    if constexpr (!std::is_floating_point_v<E>) {
      if (conjugate) r(b, i, j) = std::conj(r(b, i, j));
    }
  });
  auto solve = [&](const Pool& pool) {
    Batch<E> x{count, k, columns};
    Run(SolveTriangularProblem<Native<E>>{.batch = count,
                                          .k = k,
                                          .columns = columns,
                                          .adjoint = adjoint,
                                          .conjugate = conjugate,
                                          .lower = lower,
                                          .unit = unit,
                                          .r = poisoned.data(),
                                          .b = b.data(),
                                          .result = x.data()},
        pool);
    return x;
  };
  Batch<E> x = solve(Threads(3).pool);
  Check(IsProduct(r, adjoint, x, &b, tolerance), "RX = B, whatever lies outside the triangle");
  Check(x == solve(Stalled().pool), "a stalled pool agrees");
}

template <class E>
void CheckTriangles() {
  const std::array<int64_t, 3> shapes[] = {{1, 1, 1},   {19, 5, 3},   {40, 13, 9}, {1, 16, 1},
                                           {2, 39, 1},  {1, 131, 2},  {1, 50, 70}, {1, 7, 300},
                                           {3, 61, 17}, {1, 410, 11}, {1, 97, 97}, {2, 4, 2}};
  for (const auto& [count, k, columns] : shapes) {
    for (int form = 0; form < 4; ++form) {
      const bool adjoint = form & 1, lower = form & 2, unit = (form + k) % 3 == 0;
      const bool conjugate = (form / 2 + k + count) % 2;
      Describe<E>("trsm", {count, k, columns, adjoint, conjugate, lower, unit});
      CheckTriangle<E>(count, k, columns, adjoint, conjugate, lower, unit);
    }
  }
}

JAXHEAP_SUITE(CheckTriangles)

}  // namespace
}  // namespace jaxheap::check
