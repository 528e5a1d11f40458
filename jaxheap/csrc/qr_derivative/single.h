// What the two modes of the derivative of one larger matrix have in common.
#pragma once

#include "qr_derivative/pivot_mask.h"
#include "rank/scaled_inverse.h"

namespace jaxheap::JAXHEAP_ISA {

// R⁻¹, for the factors of an m × n matrix. Q̄ may be null.
template <class E>
ScaledInverse<E> InverseForDerivative(View<const E> q, View<const E> r, View<const E> q_bar,
                                      int64_t m, int64_t n, bool forward, const Pool& pool) {
  return {r, Min(m, n), m, pool, [&](const RealOf<E>* gains2, RealOf<E>* scratch, bool* skip) {
            RefinePivotMask<E>(q, r, q_bar, m, n, forward, gains2, scratch, skip);
          }};
}

// Runs body(i, j) on the strict lower triangle, in tiles that suit reading (j, i) as well.
template <class Body>
void ForEachBelowDiagonal(int64_t k, const Pool& pool, const Body& body) {
  constexpr int64_t kSide = 8;
  ParallelFor(WorthWaking(pool, kTransposeCycles * k * k), CeilDiv(k, 8 * kSide), 0,
              [&](int64_t band, char*) {
                const int64_t top = band * 8 * kSide, bottom = Min(k, top + 8 * kSide);
                for (int64_t left = 0; left < bottom; left += kSide) {
                  for (int64_t i = top; i < bottom; ++i) {
                    for (int64_t j = left; j < Min(left + kSide, i); ++j) body(i, j);
                  }
                }
              });
}

}  // namespace jaxheap::JAXHEAP_ISA
