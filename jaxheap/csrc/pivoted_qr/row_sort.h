// Sorting the rows by size, which makes pivoted_qr stable row by row.
#pragma once

#include "layout/packing.h"
#include "pivoted_qr/problem.h"

namespace jaxheap::JAXHEAP_ISA {

// The size of the largest of n entries that lie side by side.
template <class N>
JAXHEAP_INLINE RealOf<N> RowSize(const N* row, int64_t n) {
  using R = RealOf<N>;
  const R* const parts = reinterpret_cast<const R*>(row);
  const int64_t count = n * (1 + kIsComplex<N>);
  if constexpr (kIsScalar<R>) {
    if (count >= kLanes<R>) {
      auto sizes = Abs(LoadVector(parts + count - kLanes<R>));
      for (int64_t j = 0; j + kLanes<R> < count; j += kLanes<R>) {
        sizes = Max(sizes, Abs(LoadVector(parts + j)));
      }
      return FoldLanes(sizes, [](auto x, auto y) JAXHEAP_LAMBDA { return Max(x, y); });
    }
  }
  R size = R();
  for (int64_t j = 0; j < n; ++j) size = Max(size, Magnitude(row[j]));
  return size;
}

// Gives each row a class, from 0 for the heaviest. Returns the lanes where they are out of order.
template <class N>
Mask<RealOf<N>> ClassifyRows(View<const N> a, int64_t m, int64_t n, Bits<RealOf<N>>* classes) {
  using R = RealOf<N>;
  Bits<R> largest = Exponent(R());
  assert(a.across == 1);
  for (int64_t i = 0; i < m; ++i)
    largest = Max(largest, classes[i] = Exponent(RowSize(&a(i, 0), n)));
  Mask<R> unsorted = {};
  for (int64_t i = 0; i < m; ++i) {
    classes[i] = (largest - classes[i]) >> kBinadeBits;
    if (i > 0) unsorted |= classes[i] < classes[i - 1];
  }
  return unsorted;
}

// The stable order of the classes, which lie `pitch` apart.
template <class T>
void SortRows(const Bits<T>* classes, int64_t pitch, int64_t m, int32_t* permutation) {
  int64_t starts[(2 * kLargestExponent<T> >> kBinadeBits) + 3], last = 0;
  for (int64_t i = 0; i < m; ++i) last = Max<int64_t>(last, classes[i * pitch]);
  for (int64_t c = 0; c <= last + 1; ++c) starts[c] = 0;
  for (int64_t i = 0; i < m; ++i) ++starts[classes[i * pitch] + 1];
  for (int64_t c = 0; c < last; ++c) starts[c + 1] += starts[c];
  for (int64_t i = 0; i < m; ++i) permutation[starts[classes[i * pitch]]++] = i;
}

}  // namespace jaxheap::JAXHEAP_ISA
