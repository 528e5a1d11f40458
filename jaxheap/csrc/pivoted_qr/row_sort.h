// Sorting the rows by size, which makes pivoted_qr stable row by row.
#pragma once

#include "layout/matrix.h"
#include "pivoted_qr/problem.h"

namespace jaxheap::JAXHEAP_ISA {

// Gives each row a class, from 0 for the heaviest. Returns the lanes where they are out of order.
template <class N>
Mask<RealOf<N>> ClassifyRows(View<const N> a, int64_t m, int64_t n, Bits<RealOf<N>>* classes) {
  using R = RealOf<N>;
  Bits<R> largest = Exponent(R());
  for (int64_t i = 0; i < m; ++i) {
    R size = R();
    for (int64_t j = 0; j < n; ++j) size = Max(size, Magnitude(a(i, j)));
    largest = Max(largest, classes[i] = Exponent(size));
  }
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
