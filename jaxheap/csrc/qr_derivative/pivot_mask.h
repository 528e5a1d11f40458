// The pivot mask: which negligible columns the derivative skips. _ops/qr/pivot_mask.py gives the
// reasons.
#pragma once

#include "layout/matrix.h"

namespace jaxheap::JAXHEAP_ISA {

// Clears skip[j] for the negligible columns that can be divided by after all. N is a packet in the
// batched layout, and otherwise an element. Q̄ may be null. `scratch` has room for 3k numbers.
template <class N, class R = RealOf<N>>
JAXHEAP_NOINLINE void RefinePivotMask(View<const N> q, View<const N> r, View<const N> q_bar,
                                      int64_t m, int64_t n, R* scratch, Mask<R>* skip) {
  const int64_t k = Min(m, n);
  const R root_eps = Sqrt(Splat<R>(std::numeric_limits<ScalarOf<R>>::epsilon()));
  R *const pivots = scratch, *const rows = pivots + k, *const sources = rows + k;
  for (int64_t i = 0; i < k; ++i) rows[i] = sources[i] = R();
  for (int64_t j = 0; j < n; ++j) {
    R largest = R();
    for (int64_t i = 0; i < Min(j + 1, k); ++i) largest = Max(largest, Magnitude(r(i, j)));
    largest = largest == R() ? Splat<R>(1) : largest;
    for (int64_t i = 0; i < Min(j + 1, k); ++i)
      rows[i] = Max(rows[i], Magnitude(r(i, j)) / largest);
    if (j < k) pivots[j] = Magnitude(r(j, j)) / largest;
  }
  R largest_bar = R();
  for (int64_t i = 0; q_bar.data && i < m; ++i) {
    R size = R();  // of this row of A
    for (int64_t j = 0; j < k; ++j) size += Magnitude(q(i, j)) * rows[j];
    for (int64_t j = 0; j < k; ++j) {
      sources[j] += Magnitude(q(i, j)) * size;
      largest_bar = Max(largest_bar, Magnitude(q_bar(i, j)));
    }
  }
  R later_rows = R(), later_bars = R();
  for (int64_t j = k - 1; j >= 0; --j) {
    later_rows = Max(later_rows, rows[j]);
    for (int64_t i = 0; q_bar.data && i < m; ++i)
      later_bars = Max(later_bars, Magnitude(q_bar(i, j)));
    const R least = Max(root_eps * later_rows, PowerOfTwo<R, -kLargestExponent<R> / 2>());
    const Mask<R> too_small =
        (pivots[j] < least) | (Magnitude(r(j, j)) < PowerOfTwo<R, -3 * kLargestExponent<R> / 4>());
    const Mask<R> large_cotangent = 8 * root_eps * later_bars > pivots[j] * largest_bar;
    skip[j] = skip[j] & (too_small | (large_cotangent & (pivots[j] < root_eps * sources[j])));
  }
}

}  // namespace jaxheap::JAXHEAP_ISA
