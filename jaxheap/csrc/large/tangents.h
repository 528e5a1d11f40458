// What the two modes of the derivative of one larger matrix have in common.
#pragma once

#include "large/inverse.h"
#include "small/skips.h"

namespace jaxheap::JAXHEAP_ISA {

// One matrix of a buffer, or a null view if that is null.
template <class E>
View<const E> MatrixIn(const void* buffer, int64_t index, int64_t rows, int64_t columns) {
  const E* data = static_cast<const E*>(buffer);
  return {data ? data + index * rows * columns : data, columns, 1};
}

// R⁻¹, for the factors of an m × n matrix. Q̄ may be null.
template <class E>
ScaledInverse<E> InverseForDerivative(View<const E> q, View<const E> r, View<const E> q_bar,
                                      int64_t m, int64_t n, const Pool& pool) {
  return {r, Min(m, n), m, pool, [&](RealOf<E>* scratch, bool* skip) {
            SpareColumns<E>(q, r, q_bar, m, n, scratch, skip);
          }};
}

// B = QᵀZ or QᴴZ, for a Z of n columns. A tall product is summed from parts, whose sizes depend on
// the shape alone.
template <class E>
void Correlate(View<E> b, View<const E> q, bool conjugate, View<const E> z, int64_t m, int64_t k,
               int64_t n, const Pool& pool) {
  const int64_t rows = Max<int64_t>(8 * k, 768), parts = CeilDiv(m, rows);
  auto part = [&](View<E> result, int64_t top, const Pool& threads) {
    Multiply<E>(result, false, k, {q.From(top, 0).Transposed(), Shape::kFull, false, conjugate},
                {z.From(top, 0), Min(rows, m - top), n, Shape::kFull, threads}, threads);
  };
  if (parts == 1) return part(b, 0, pool);
  const Array<E> results(parts * k, n);
  const Pool across = WorthWaking(pool, ProductCycles<E>(k, n, m));
  Pool within = across;
  within.threads = Max<int64_t>(across.threads / parts, 1);
  ParallelFor(across, parts, 0,
              [&](int64_t i, char*) { part(results.From(i * k, 0), i * rows, within); });
  for (int64_t i = 0; i < parts * k; ++i) {
    E* row = &b(i % k, 0);
    for (int64_t j = 0; j < n; ++j) row[j] = i < k ? results(i, j) : Plus(row[j], results(i, j));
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

}  // namespace jaxheap::JAXHEAP_ISA
