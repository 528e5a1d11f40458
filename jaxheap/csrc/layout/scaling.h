// Scaling the columns of a panel to the size that the stages expect, and back.
#pragma once

#include "layout/matrix.h"

namespace jaxheap::JAXHEAP_ISA {

constexpr int kWidestPanel = 8;

// A column's largest entry is brought to about 2^kColumnExponent, unless it is a little below that
// already. Then E² and S cannot overflow, and the limits on pivots and weights in fast_generate.h
// keep the entries and the coefficients in range.
template <class R>
constexpr int kColumnExponent = kLargestExponent<R> / 4;

template <class V>
JAXHEAP_INLINE Mask<V> NeedsScaling(V largest) {
  return (largest > PowerOfTwo<V, kColumnExponent<V>>()) |
         ((largest < PowerOfTwo<V, -kColumnExponent<V> / 2>()) & (largest != V()));
}

// The size of the largest entry in each column.
template <int kWidth, class Packet, class V>
JAXHEAP_INLINE void FindLargest(Matrix<Packet> packets, V* result) {
  V largest[kWidth];
  JAXHEAP_UNROLL
  for (V& x : largest) x = V();
  for (int64_t i = 0; i < packets.rows; ++i) {
    JAXHEAP_UNROLL
    for (int c = 0; c < kWidth; ++c) largest[c] = Max(largest[c], Magnitude(packets[i][c]));
  }
  JAXHEAP_UNROLL
  for (int c = 0; c < kWidth; ++c) result[c] = largest[c];
}

// Finds the scales of at most kWidestPanel packets. False if all of them are 1.
template <class Packet>
bool FindScales(const Matrix<Packet>& packets, RealOf<Packet>* units, RealOf<Packet>* inverses);

template <class Packet>
void Rescale(const Matrix<Packet>& packets, const RealOf<Packet>* factors);

template <class Packet>
class ColumnScales {
 public:
  JAXHEAP_INLINE explicit ColumnScales(const Matrix<Packet>& packets) {
    RealOf<Packet> inverses[kWidestPanel];
    if ((scaled_ = FindScales(packets, units_, inverses))) Rescale(packets, inverses);
  }

  JAXHEAP_INLINE void Undo(const Matrix<Packet>& packets) const {
    if (scaled_) Rescale(packets, units_);
  }

 private:
  RealOf<Packet> units_[kWidestPanel];
  bool scaled_;
};

}  // namespace jaxheap::JAXHEAP_ISA
