// The pivot mask: which negligible columns the derivative skips. _ops/qr/pivot_mask.py gives the
// reasons.
#pragma once

#include "layout/matrix.h"

namespace jaxheap::JAXHEAP_ISA {

// Clears skip[j] for the negligible columns that can be divided by after all. N is a packet in the
// batched layout, and otherwise an element. Q̄ may be null. `gains2` has the squared lengths of the
// columns of R⁻¹ from the rank test, and `scratch` room for 3k numbers.
template <class N, class R = RealOf<N>>
JAXHEAP_NOINLINE void RefinePivotMask(View<const N> q, View<const N> r, View<const N> q_bar,
                                      int64_t m, int64_t n, bool forward, const R* gains2,
                                      R* scratch, Mask<R>* skip) {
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
  for (int64_t i = 0; i < m; ++i) {
    R size = R();  // of this row of A
    for (int64_t j = 0; j < k; ++j) size += Magnitude(q(i, j)) * rows[j];
    for (int64_t j = 0; j < k; ++j) {
      sources[j] += Magnitude(q(i, j)) * size;
      if (q_bar.data) largest_bar = Max(largest_bar, Magnitude(q_bar(i, j)));
    }
  }
  largest_bar = largest_bar == R() ? Splat<R>(1) : largest_bar;
  R dividend = R();
  for (int64_t j = k - 1; j >= 0; --j) {
    R bar = R();
    for (int64_t i = 0; q_bar.data && i < m; ++i) bar = Max(bar, Magnitude(q_bar(i, j)));
    dividend = Max(dividend, Max(rows[j], 8 * (bar / largest_bar)));
    const R gain = Max(Sqrt(gains2[j]), 1 / pivots[j]);
    const Mask<R> in_range = (gains2[j] == gains2[j]) &
                             (gain < PowerOfTwo<R, kLargestExponent<R> / 2>()) &
                             (Magnitude(r(j, j)) >= PowerOfTwo<R, -3 * kLargestExponent<R> / 4>());
    const Mask<R> harmful = ((forward ? 1 / gain : pivots[j]) < root_eps * dividend) &
                            (root_eps * gain * sources[j] > 1);
    skip[j] = skip[j] & ((in_range == 0) | harmful);
  }
}

}  // namespace jaxheap::JAXHEAP_ISA
