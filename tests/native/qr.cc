// qr over ragged shapes, and what takes its factors: the derivative, the solvers and
// rank_deficient.

#include <numeric>

#include "apply_q/problem.h"
#include "blas/problem.h"
#include "check.h"
#include "lstsq/problem.h"
#include "qr/problem.h"
#include "qr_derivative/problem.h"
#include "rank/problem.h"

namespace jaxheap::check {
namespace {

template <class E>
void CheckShape(int64_t count, int64_t m, int64_t n, bool zero_pivots) {
  const int64_t k = std::min(m, n);
  const double tolerance = 30 * (m + n) * std::numeric_limits<decltype(std::abs(E()))>::epsilon();
  const Threads threads(3), many(64);
  const Stalled stalled;
  // A strong diagonal keeps the matrices well conditioned. Moved down a row, it leaves a zero
  // pivot.
  Batch<E> a = Random<E>(count, m, n);
  for (int64_t b = 0; b < count; ++b) {
    const int64_t shift = zero_pivots && b % 3 == 0 && m > 1;
    for (int64_t j = 0; j < k; ++j)
      a(b, (j + shift) % std::max<int64_t>(k, 1 + shift), j) += 3 * std::sqrt(k);
    if (shift) a(b, 0, 0) = 0;
  }

  auto qr = [&](int64_t matrices, int64_t r_rows, const char* kinds, const Pool& pool) {
    std::pair<Batch<E>, Batch<E>> factors{{matrices, m, r_rows}, {matrices, r_rows, n}};
    Run(QrProblem<Native<E>>{.batch = matrices,
                             .m = m,
                             .n = n,
                             .r_rows = r_rows,
                             .kinds = kinds,
                             .a = a.data(),
                             .r = factors.second.data(),
                             .q = factors.first.data()},
        pool);
    return factors;
  };
  auto factors = qr(count, k, nullptr, threads.pool);
  auto& [q, r] = factors;
  Check(IsProduct(q, false, r, &a, tolerance), "QR = A");
  Check(IsProduct<E>(q, true, q, nullptr, tolerance), "Q is orthonormal");
  Check(factors == qr(count, k, nullptr, many.pool), "64 threads agree with 3");
  Check(factors == qr(count, k, nullptr, stalled.pool), "a stalled pool agrees");
  const auto alone = qr(1, k, nullptr, Pool()).first.entries;
  const double gap = MayBeNarrow(m, n) ? tolerance : 0;
  Check(std::equal(alone.begin(), alone.end(), q.entries.begin(),
                   [&](E x, E y) { return std::abs(x - y) <= gap; }),
        "a matrix alone agrees with its batch");
  Batch<E> only_r{count, k, n};
  Run(
      QrProblem<Native<E>>{
          .batch = count, .m = m, .n = n, .r_rows = k, .a = a.data(), .r = only_r.data()},
      threads.pool);
  Check(only_r == r, "R is the same without Q");

  for (const bool reversed : {false, true}) {
    auto transposed = [&](const Batch<E>& x) {
      Batch<E> result{count, x.columns, x.rows};
      const int64_t size = x.rows * x.columns;
      for (int64_t i = 0; i < count * size; ++i) {
        const int64_t at = i % x.columns * x.rows + i % size / x.columns;
        result.entries[i / size * size + (reversed ? size - 1 - at : at)] = x.entries[i];
      }
      return result;
    };
    Batch<E> at = transposed(a), qt{count, k, m}, rt{count, n, k};
    Run(QrProblem<Native<E>>{.batch = count,
                             .m = m,
                             .n = n,
                             .r_rows = k,
                             .a = at.data(),
                             .r = rt.data(),
                             .q = qt.data(),
                             .a_strides = Strides::Transposed(m, n, reversed),
                             .r_strides = Strides::Transposed(k, n, reversed),
                             .q_strides = Strides::Transposed(m, k, reversed)},
        threads.pool);
    Check(rt == transposed(r), "R is the same in transposed buffers");
    Check(std::equal(qt.entries.begin(), qt.entries.end(), transposed(q).entries.begin(),
                     [&](E x, E y) { return std::abs(x - y) <= 8 * kEpsilon<E>; }),
          "so is Q");
  }

  std::string kinds;
  for (int64_t j = 0; j < k; ++j) kinds += "TGM"[j % 3];
  auto mixed = qr(count, m < 300 ? m : k, kinds.data(), threads.pool);
  Check(IsProduct(mixed.first, false, mixed.second, &a, tolerance), "mixed QR = A");
  Check(IsProduct<E>(mixed.first, true, mixed.first, nullptr, tolerance), "mixed Q is orthonormal");

  Batch<E> generators{count, m, k}, rotated{count, m, n}, restored{count, m, n};
  Run(QrProblem<Native<E>>{.batch = count,
                           .m = m,
                           .n = n,
                           .r_rows = k,
                           .a = a.data(),
                           .r = only_r.data(),
                           .generators = generators.data()},
      threads.pool);
  Run(ApplyQProblem<Native<E>>{.batch = count,
                               .m = m,
                               .k = k,
                               .columns = n,
                               .adjoint = true,
                               .generators = generators.data(),
                               .b = a.data(),
                               .result = rotated.data()},
      threads.pool);
  Run(ApplyQProblem<Native<E>>{.batch = count,
                               .m = m,
                               .k = k,
                               .columns = n,
                               .adjoint = false,
                               .generators = generators.data(),
                               .b = rotated.data(),
                               .result = restored.data()},
      threads.pool);
  Check(IsProduct(q, false, only_r, &restored, tolerance), "Q(QᴴA) = QR");
  Check(std::abs(rotated(0, k - 1, n - 1) - r(0, k - 1, n - 1)) <= tolerance, "QᴴA = R");

  // For the loss ‖Q‖²/2 + ‖R‖²/2 = constant + ‖A‖²/2, the cotangents are conj(Q), conj(R), conj(A).
  auto conjugate = [](Batch<E> x) {
    if constexpr (!std::is_floating_point_v<E>) {
      for (E& entry : x.entries) entry = std::conj(entry);
    }
    return x;
  };
  auto pullback = [&](Batch<E>& q, Batch<E>& r, Batch<E>* q_bar, Batch<E>* r_bar,
                      const Pool& pool) {
    Batch<E> a_bar{count, m, n};
    Run(QrPullbackProblem<Native<E>>{.batch = count,
                                     .m = m,
                                     .n = n,
                                     .q = q.data(),
                                     .q_bar = q_bar ? q_bar->data() : nullptr,
                                     .r = r.data(),
                                     .r_bar = r_bar ? r_bar->data() : nullptr,
                                     .a_bar = a_bar.data()},
        pool);
    return conjugate(a_bar);
  };
  Batch<E> q_bar = conjugate(q), r_bar = conjugate(r);
  for (Batch<E>* given : {&q_bar, static_cast<Batch<E>*>(nullptr)}) {
    Batch<E> gradient = pullback(q, r, given, &r_bar, threads.pool);
    Check(IsProduct(q, false, r, &gradient, tolerance * n), "the gradient is A");
    Check(gradient == pullback(q, r, given, &r_bar, many.pool), "the gradient ignores the threads");
  }
  q_bar = Random<E>(count, m, k);
  std::fill(r_bar.entries.begin(), r_bar.entries.end(), E());
  const auto absent = pullback(q, r, &q_bar, nullptr, threads.pool).entries;
  const auto zero = pullback(q, r, &q_bar, &r_bar, threads.pool).entries;
  Check(std::equal(absent.begin(), absent.end(), zero.begin(),
                   [&](E x, E y) { return std::abs(x - y) <= tolerance; }),
        "a missing cotangent counts as zero");

  if (m >= n) {
    Batch<E> both = q_bar;
    Run(QrPullbackProblem<Native<E>>{.batch = count,
                                     .m = m,
                                     .n = n,
                                     .q = q.data(),
                                     .q_bar = both.data(),
                                     .r = r.data(),
                                     .a_bar = both.data()},
        threads.pool);
    Check(conjugate(both).entries == absent, "the gradient may take the place of Q̄");
  }

  // Along dA = A, R only grows. In general, ⟨Q̄, dQ⟩ + ⟨R̄, dR⟩ = ⟨Ā, dA⟩.
  Batch<E> da = Random<E>(count, m, n), dq{count, m, k}, dr{count, k, n};
  Run(QrPushforwardProblem<Native<E>>{.batch = count,
                                      .m = m,
                                      .n = n,
                                      .q = q.data(),
                                      .r = r.data(),
                                      .da = a.data(),
                                      .dq = dq.data(),
                                      .dr = dr.data()},
      many.pool);
  Check(IsProduct(q, false, dr, &a, tolerance * n), "the tangent along A is R");
  Run(QrPushforwardProblem<Native<E>>{.batch = count,
                                      .m = m,
                                      .n = n,
                                      .q = q.data(),
                                      .r = r.data(),
                                      .da = da.data(),
                                      .dq = dq.data(),
                                      .dr = dr.data()},
      threads.pool);
  r_bar = Random<E>(count, k, n);
  auto pairing = [](const Batch<E>& x, const Batch<E>& y) {
    return std::real(std::inner_product(x.entries.begin(), x.entries.end(), y.entries.begin(),
                                        Wide(), std::plus<>(),
                                        [](Wide u, Wide v) { return u * v; }));
  };
  const double backward = pairing(conjugate(pullback(q, r, &q_bar, &r_bar, threads.pool)), da);
  Check(std::abs(pairing(q_bar, dq) + pairing(r_bar, dr) - backward) <=
            tolerance * std::sqrt(count * m * n),
        "the two modes are each other's transpose");

  if (m < n) return;
  for (const bool adjoint : {false, true}) {
    Batch<E> b = Random<E>(count, k, 5), x{count, k, 5};
    Run(SolveTriangularProblem<Native<E>>{.batch = count,
                                          .k = k,
                                          .columns = 5,
                                          .adjoint = adjoint,
                                          .r = r.data(),
                                          .b = b.data(),
                                          .result = x.data()},
        threads.pool);
    Check(IsProduct(r, adjoint, x, &b, tolerance), "RX = B");
  }
  Batch<E> b = Random<E>(count, m, 7), x{count, n, 7}, projected{count, n, 7};
  Run(LstsqProblem<Native<E>>{.batch = count,
                              .m = m,
                              .n = n,
                              .columns = 7,
                              .a = a.data(),
                              .b = b.data(),
                              .result = x.data()},
      threads.pool);
  for (int64_t i = 0; i < count * n * 7; ++i) {  // QᴴB
    Wide sum = 0;
    for (int64_t l = 0; l < m; ++l) {
      sum += std::conj(Wide(q(i / 7 / n, l, i / 7 % n))) * Wide(b(i / 7 / n, l, i % 7));
    }
    if constexpr (std::is_floating_point_v<E>) {
      projected.entries[i] = sum.real();
    } else {
      projected.entries[i] = E(sum);
    }
  }
  Check(IsProduct(r, false, x, &projected, tolerance), "the solution has RX = QᴴB");

  Batch<int32_t> singular{count, 1, 1}, expected{count, 1, 1};
  for (int64_t b = 0; b < count; ++b) {
    expected(b, 0, 0) = b == count / 2;
    if (b == count / 2) r(b, k / 2, k / 2) = 0;
  }
  Run(
      RankDeficientProblem<Native<E>>{
          .batch = count, .k = k, .rows = m, .r = r.data(), .result = singular.data()},
      threads.pool);
  Check(singular == expected, "only the singular matrix is flagged");
}

template <class E>
void CheckShapes() {
  std::vector<std::array<int64_t, 3>> shapes = {
      {3, 23, 23}, {17, 33, 18},  {9, 101, 16},  {1, 130, 101}, {2, 50, 210}, {1, 2200, 5},
      {700, 4, 3}, {16, 270, 30}, {67, 1031, 2}, {1, 61, 7},    {2, 513, 14}, {1, 2301, 32}};
  if (std::is_same_v<E, float>) shapes.push_back({1, 259, 259});
  for (const int64_t m : {1, 2, 3, 5, 8, 9, 14}) {
    for (const int64_t n : {1, 2, 4, 6, 7, 8, 13}) shapes.push_back({1 + (7 * m + n) % 19, m, n});
  }
  for (const auto& [count, m, n] : shapes) {
    for (const bool zero_pivots : {false, true}) {
      context = std::string(typeid(E).name()) + ", " + std::to_string(count) + " x " +
                std::to_string(m) + " x " + std::to_string(n) +
                (zero_pivots ? ", zero pivots" : "");
      CheckShape<E>(count, m, n, zero_pivots);
    }
  }
}

JAXHEAP_SUITE(CheckShapes)

}  // namespace
}  // namespace jaxheap::check
