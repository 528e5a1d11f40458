// The backward pass of one larger matrix, as matrix products. small/pullback.h has the formula.
#pragma once

#include "large/inverse.h"
#include "small/pullback.h"

namespace jaxheap::JAXHEAP_ISA {

// B = QᵀQ̄. A tall product is summed from parts, whose sizes depend on the shape alone.
template <class E>
void Correlate(View<E> b, View<const E> q, View<const E> q_bar, int64_t m, int64_t k,
               const Pool& pool) {
  const int64_t rows = Max<int64_t>(8 * k, 768), parts = CeilDiv(m, rows);
  auto part = [&](View<E> result, int64_t top, const Pool& threads) {
    Multiply<E>(result, false, k, {q.From(top, 0).Transposed()},
                {q_bar.From(top, 0), Min(rows, m - top), k, Shape::kFull, threads}, threads);
  };
  if (parts == 1) return part(b, 0, pool);
  const Array<E> results(parts * k, k);
  const Pool across = WorthWaking(pool, ProductCycles<E>(k, k, m));
  Pool within = across;
  within.threads = Max<int64_t>(across.threads / parts, 1);
  ParallelFor(across, parts, 0,
              [&](int64_t i, char*) { part(results.From(i * k, 0), i * rows, within); });
  for (int64_t i = 0; i < parts * k; ++i) {
    E* row = &b(i % k, 0);
    for (int64_t j = 0; j < k; ++j) row[j] = i < k ? results(i, j) : Plus(row[j], results(i, j));
  }
}

// Runs body(i, j) on the strict lower triangle, in tiles that suit reading (j, i) as well.
template <class Body>
void ForEachBelowDiagonal(int64_t k, const Pool& pool, const Body& body) {
  constexpr int64_t kSide = 8;
  ParallelFor(WorthWaking(pool, 3.0 * k * k), CeilDiv(k, 8 * kSide), 0, [&](int64_t band, char*) {
    const int64_t top = band * 8 * kSide, bottom = Min(k, top + 8 * kSide);
    for (int64_t left = 0; left < bottom; left += kSide) {
      for (int64_t i = top; i < bottom; ++i) {
        for (int64_t j = left; j < Min(left + kSide, i); ++j) body(i, j);
      }
    }
  });
}

template <class E>
void LargePullback(const PullbackProblem& p, int64_t index, const Pool& pool) {
  const int64_t m = p.m, n = p.n, k = Min(m, n);
  auto input = [index](const void* buffer, int64_t rows, int64_t columns) {
    const E* data = static_cast<const E*>(buffer);
    return View<const E>(data ? data + index * rows * columns : data, columns, 1);
  };
  const View<const E> q = input(p.q, m, k), q_bar = input(p.q_bar, m, k);
  const View<const E> r = input(p.r, k, n), r_bar = input(p.r_bar, k, n);
  const View<E> a_bar(static_cast<E*>(p.a_bar) + index * m * n, n, 1);
  const bool tall = p.q_bar && m > k;
  const ScaledInverse<E> inverse(r, k, m, pool);

  // t = R̄, on the entries of R that can move.
  const Array<E> t(k, n), product(k, k), b(tall ? k : 0, k);
  for (int64_t i = 0; i < k; ++i) {
    const int64_t first = !p.r_bar ? n : inverse.deficient() ? 0 : i;
    std::memset(&t(i, 0), 0, first * sizeof(E));
    if (p.r_bar) std::memcpy(&t(i, first), &r_bar(i, first), (n - first) * sizeof(E));
  }

  // product = M, and then N or N − B.
  if (p.q_bar) Correlate<E>(product, q, q_bar, m, k, pool);
  if (tall) std::memcpy(b.data, product.data, k * k * sizeof(E));
  if (p.r_bar)
    Multiply<E>(product, p.q_bar != nullptr, k,
                {t, inverse.deficient() ? Shape::kFull : Shape::kUpper, /*negate=*/true},
                {r.Transposed(), n, k, Shape::kLower, pool}, pool);
  ForEachBelowDiagonal(k, pool, [&product](int64_t i, int64_t j) JAXHEAP_LAMBDA {
    FoldIntoLower(product(i, j), product(j, i));
  });
  for (int64_t i = 0; i < k; ++i) {
    product(i, i) = ImaginaryPart(product(i, i));
    for (int64_t j = 0; tall && j < k; ++j) product(i, j) = Minus(product(i, j), b(i, j));
  }

  // t += product · R⁻ᵀ, by way of Ā's memory.
  const RightFactor<E> divisor(inverse.unit_inverse().Transposed(), k, k, Shape::kLower, pool);
  ForEachRowBlock<E>(k, ProductCycles<E>(k, k, k / 4), pool,
                     [&](const Multiplier<E>& multiplier, int64_t top, int64_t bottom) {
                       multiplier.Run(a_bar, false, {product, tall ? Shape::kFull : Shape::kLower},
                                      divisor, top, bottom);
                       for (int64_t i = top; i < bottom; ++i) {
                         inverse.template ScaleRow</*kAdd=*/true>(&a_bar(i, 0), &t(i, 0), 0,
                                                                  tall ? k : i + 1);
                       }
                     });

  // Ā = Q̄R⁻ᵀ + conj(Q) t
  const RightFactor<E> packed_t(t, k, n, tall || p.r_bar ? Shape::kFull : Shape::kLower, pool);
  ForEachRowBlock<E>(m, ProductCycles<E>(m, n, k), pool,
                     [&](const Multiplier<E>& multiplier, int64_t top, int64_t bottom) {
                       if (tall) {
                         multiplier.Run(a_bar, false, {q_bar}, divisor, top, bottom);
                         for (int64_t i = top; i < bottom; ++i)
                           inverse.ScaleRow(&a_bar(i, 0), &a_bar(i, 0), 0, k);
                       }
                       multiplier.Run(a_bar, tall, {q, Shape::kFull, false, /*conjugate=*/true},
                                      packed_t, top, bottom);
                     });
}

}  // namespace jaxheap::JAXHEAP_ISA
