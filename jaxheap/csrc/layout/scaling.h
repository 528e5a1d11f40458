// Scaling columns by powers of two, which is exact, to the size that the stages expect, and back.
#pragma once

#include "layout/matrix.h"

namespace jaxheap::JAXHEAP_ISA {

constexpr int kWidestPanel = 8;

// A column's largest entry is brought to about 2^kHeadroom. It need not be if it is a little below
// that already. Then E² and S cannot overflow, and the limits on pivots and weights in
// fast_generate.h keep the entries and the coefficients in range.
template <class R>
constexpr int kHeadroom = kLargestExponent<R> / 4;

template <class V>
JAXHEAP_INLINE Mask<V> NeedsScaling(V largest) {
  return (largest > PowerOfTwo<V, kHeadroom<V>>()) |
         ((largest < PowerOfTwo<V, -kHeadroom<V> / 2>()) & (largest != V()));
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

// What the largest entry of each column is brought to.
enum class ScaleTo { kOne, kHeadroom, kHeadroomIfNeeded };

// Finds a power of two for each column, and its inverse. False if none is needed: all are then 1.
template <class Packet>
JAXHEAP_NOINLINE bool FindScales(Matrix<Packet> packets, ScaleTo target, RealOf<Packet>* units,
                                 RealOf<Packet>* inverses) {
  using V = RealOf<Packet>;
  for (int64_t c = 0; c < packets.width; c += kWidestPanel) {
    WithConstant<kWidestPanel>(packets.width - c, [&](auto width) JAXHEAP_LAMBDA {
      FindLargest<width()>(packets.Packets(c, width()), units + c);
    });
  }
  bool any = target != ScaleTo::kHeadroomIfNeeded;
  for (int64_t c = 0; c < packets.width; ++c) {
    V largest = units[c];
    if (target == ScaleTo::kHeadroomIfNeeded) {
      any |= Any(NeedsScaling(largest));
      largest = NeedsScaling(largest) ? largest : PowerOfTwo<V, kHeadroom<V>>();
    }
    const Scale<V> scale =
        target == ScaleTo::kOne ? ScaleOf(largest) : ScaleOf<kHeadroom<V>>(largest);
    units[c] = scale.unit, inverses[c] = scale.inverse;
  }
  return any;
}

template <class Packet>
JAXHEAP_NOINLINE void ScaleColumns(Matrix<Packet> packets, const RealOf<Packet>* factors) {
  for (int64_t i = 0; i < packets.rows; ++i) {
    for (int64_t c = 0; c < packets.width; ++c) packets[i][c] = Times(packets[i][c], factors[c]);
  }
}

// FindScales, and the division by them.
template <class Packet, class V>
JAXHEAP_INLINE bool EquilibrateColumns(const Matrix<Packet>& packets, ScaleTo target, V* units,
                                       V* inverses) {
  const bool needed = FindScales(packets, target, units, inverses);
  if (needed) ScaleColumns(packets, inverses);
  return needed;
}

template <class Packet>
JAXHEAP_INLINE void ScaleRows(Matrix<Packet> rows, RealOf<Packet> factor) {
  rows.Update([&](Packet x) JAXHEAP_LAMBDA { return Times(x, factor); });
}

}  // namespace jaxheap::JAXHEAP_ISA
