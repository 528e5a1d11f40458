// Equilibrating a square system's rows, as _row_equilibration in _ops/solve/state.py does.
#pragma once

#include "layout/matrix.h"

namespace jaxheap::JAXHEAP_ISA {

// Finds a power of two for each row. `scratch` has room for 4n exponents.
template <class N>
JAXHEAP_INLINE void EquilibrateRows(View<const N> a, int64_t n, Bits<RealOf<N>>* scratch,
                                    RealOf<N>* scales) {
  using R = RealOf<N>;
  const Bits<R> zero = {}, lowest = zero - 8 * kLargestExponent<R>;
  auto exponent = [&](R size) JAXHEAP_LAMBDA { return size == R() ? lowest / 2 : Exponent(size); };
  // The largest exponent of each row and column, and the same relative to the other's.
  Bits<R>*const rows = scratch, *const columns = rows + n;
  Bits<R>*const relative_rows = columns + n, *const relative_columns = relative_rows + n;
  R* const sizes = scales;  // of the columns
  for (int64_t j = 0; j < n; ++j) sizes[j] = R();
  for (int64_t i = 0; i < n; ++i) {
    R row = R();
    for (int64_t j = 0; j < n; ++j) {
      const R size = Magnitude(a(i, j));
      sizes[j] = Max(sizes[j], size);
      row = Max(row, size);
    }
    rows[i] = exponent(row);
  }
  for (int64_t j = 0; j < n; ++j) columns[j] = exponent(sizes[j]), relative_columns[j] = lowest;
  for (int64_t i = 0; i < n; ++i) {
    Bits<R> relative = lowest, row = rows[i];
    for (int64_t j = 0; j < n; ++j) {
      const Bits<R> e = exponent(Magnitude(a(i, j)));
      relative = Max(relative, e - columns[j]);
      relative_columns[j] = Max(relative_columns[j], e - row);
    }
    relative_rows[i] = relative;
  }
  Bits<R> excess = zero, largest = lowest;  // of the direct bound over the relative one
  for (int64_t i = 0; i < n; ++i) {
    excess += rows[i] + relative_columns[i] - relative_rows[i] - columns[i];
    largest = Max(largest, rows[i]);
  }
  for (int64_t i = 0; i < n; ++i) {
    const Bits<R> shift = excess < zero ? largest - rows[i] : -relative_rows[i];
    scales[i] = FromExponent<R>(Min(shift, zero + kLargestExponent<R>));
  }
}

}  // namespace jaxheap::JAXHEAP_ISA
