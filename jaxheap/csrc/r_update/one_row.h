// The stages of one new row on a matrix that is alone. A rotation is so little work on an entry of
// R that it pays to do it on the way from the operand to the result, with no copy in scratch.
#pragma once

#include "r_update/stage.h"

namespace jaxheap::JAXHEAP_ISA {

// Sets `count` entries to zero. A triangle that is updated in place has those zeros already, and
// cache lines that are only read need not be written back.
template <class E>
JAXHEAP_INLINE void KeepZero(E* entries, int64_t count) {
  using T = RealOf<E>;
  using V = Vector<T>;
  const T* const parts = reinterpret_cast<const T*>(entries);
  const int64_t size = count * (1 + kIsComplex<E>);
  assert(size % kLanes<T> == 0);
  const auto bits = [&](int64_t i)
                        JAXHEAP_LAMBDA { return BitCast<Bits<V>>(LoadVector(parts + i)); };
  Bits<V> seen = Bits<V>();
  int64_t i = 0;
  for (; i + 4 * kLanes<T> <= size; i += 4 * kLanes<T>) {
    seen |= (bits(i) | bits(i + kLanes<T>)) | (bits(i + 2 * kLanes<T>) | bits(i + 3 * kLanes<T>));
  }
  for (; i < size; i += kLanes<T>) seen |= bits(i);
  if (Any(seen != 0)) std::memset(entries, 0, count * sizeof(E));
}

// Rotates row j of R with the new row. Writes all n entries of `to`, which may be `from`.
template <class Rotation, class E>
JAXHEAP_INLINE void RotateThrough(Rotation rotation, RealOf<E> pivot, int64_t j, int64_t n,
                                  const E* from, E* to, PacketOf<E>* new_row) {
  using Packet = PacketOf<E>;
  using V = RealOf<Packet>;
  constexpr int64_t kSide = kColumnsPerPacket<E>;
  const int64_t first = PacketAt<E>(j), whole = PacketAt<E>(n);
  if (to == from) {
    KeepZero(to, first * kSide);
  } else {
    std::memset(to, 0, first * kSide * sizeof(E));
  }
  const auto rotated = [&](int64_t c) JAXHEAP_LAMBDA {
    Packet x = LoadPacket(from + c * kSide);
    RotateRows(rotation, &x, new_row + c, 1);
    return x;
  };
  if (first < whole) {
    V lanes;
    JAXHEAP_UNROLL
    for (int lane = 0; lane < kSide; ++lane) lanes[lane] = lane;
    const Mask<V> right = lanes > Splat<V>(j - first * kSide);
    StorePacket(Select(right, rotated(first), Packet()), to + first * kSide);
  }
  for (int64_t c = first + 1; c < whole; ++c) StorePacket(rotated(c), to + c * kSide);
  for (int64_t l = whole * kSide; l < n; ++l) {
    E x = from[l], y = GetEntry<E>(new_row, l);
    RotateRows(rotation, &x, &y, 1);
    to[l] = l > j ? x : E();
    SetEntry(new_row, l, y);
  }
  to[j] = FromReal<E>(pivot);
}

}  // namespace jaxheap::JAXHEAP_ISA
