// Scaling the columns of a strip to the size that the stages expect, and back.
#pragma once

#include "layout/matrix.h"

namespace jaxheap::JAXHEAP_ISA {

constexpr int kWidestStrip = 8;

// A column's largest entry is brought to about 2^kColumnExponent, unless it is a little below that
// already. Then E² and S cannot overflow, and the limits on pivots and weights in walk.h keep the
// entries and the coefficients in range.
template <class R>
constexpr int kColumnExponent = kLargestExponent<R> / 4;

template <class V>
JAXHEAP_INLINE Mask<V> NeedsScaling(V largest) {
  return (largest > PowerOfTwo<V, kColumnExponent<V>>()) |
         ((largest < PowerOfTwo<V, -kColumnExponent<V> / 2>()) & (largest != V()));
}

// The size of the largest entry in each column.
template <int kWidth, class Cell, class V>
JAXHEAP_INLINE void FindLargest(Matrix<Cell> cells, V* result) {
  V largest[kWidth];
  JAXHEAP_UNROLL
  for (V& x : largest) x = V();
  for (int64_t i = 0; i < cells.rows; ++i) {
    JAXHEAP_UNROLL
    for (int c = 0; c < kWidth; ++c) largest[c] = Max(largest[c], Magnitude(cells[i][c]));
  }
  JAXHEAP_UNROLL
  for (int c = 0; c < kWidth; ++c) result[c] = largest[c];
}

// Finds the scales of at most kWidestStrip cells. False if all of them are 1.
template <class Cell>
bool FindScales(const Matrix<Cell>& cells, RealOf<Cell>* units, RealOf<Cell>* inverses);

template <class Cell>
void Rescale(const Matrix<Cell>& cells, const RealOf<Cell>* factors);

template <class Cell>
class ColumnScales {
 public:
  JAXHEAP_INLINE explicit ColumnScales(const Matrix<Cell>& cells) {
    RealOf<Cell> inverses[kWidestStrip];
    if ((scaled_ = FindScales(cells, units_, inverses))) Rescale(cells, inverses);
  }

  JAXHEAP_INLINE void Undo(const Matrix<Cell>& cells) const {
    if (scaled_) Rescale(cells, units_);
  }

 private:
  RealOf<Cell> units_[kWidestStrip];
  bool scaled_;
};

}  // namespace jaxheap::JAXHEAP_ISA
