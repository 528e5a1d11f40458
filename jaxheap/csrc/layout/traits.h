// The two layouts of a matrix of packets. Code for both is a template over N, the type of an entry.
//
//   batched:  a packet holds the same entry of several matrices, one in each lane. N is the packet.
//   single:   a packet holds neighbouring entries in a row of one matrix. N is the element.
#pragma once

#include "simd/numbers.h"

namespace jaxheap::JAXHEAP_ISA {

// The types that a class over N needs: an element, a packet, and the real parts of all three.
#define JAXHEAP_LAYOUT_TYPES(N) \
  using E = ElementOf<N>;       \
  using Packet = PacketOf<N>;   \
  using R = RealOf<N>;          \
  using T = RealOf<E>;          \
  using V = RealOf<Packet>

template <class N>
constexpr bool kBatched = !kIsScalar<RealOf<N>>;
template <class N>
constexpr int64_t kColumnsPerPacket = sizeof(PacketOf<N>) / sizeof(N);
template <class N>
constexpr int64_t kGroupSize = sizeof(N) / sizeof(ElementOf<N>);

// At most kGroupSize matrices of a batch, worked on together. Spare lanes repeat the last.
struct Group {
  int64_t first, count;
};

// The packet of a row that holds a column, and the number that hold so many columns.
template <class N>
JAXHEAP_INLINE int64_t PacketAt(uint64_t column) {
  return column / kColumnsPerPacket<N>;
}
template <class N>
JAXHEAP_INLINE int64_t WidthOf(int64_t columns) {
  return PacketAt<N>(columns + kColumnsPerPacket<N> - 1);
}

// The entry in a column of a row of packets.
template <class N, class Packet>
JAXHEAP_INLINE N GetEntry(const Packet* row, uint64_t column) {
  if constexpr (kBatched<N>) {
    return row[column];
  } else {
    constexpr int kSide = kLanes<RealOf<N>>;
    const auto* part = reinterpret_cast<const RealOf<N>*>(row + column / kSide) + column % kSide;
    if constexpr (kIsComplex<N>) {
      return {part[0], part[kSide]};
    } else {
      return part[0];
    }
  }
}

template <class N, class Packet>
JAXHEAP_INLINE void SetEntry(Packet* row, uint64_t column, N value) {
  if constexpr (kBatched<N>) {
    row[column] = value;
  } else {
    constexpr int kSide = kLanes<RealOf<N>>;
    auto* part = reinterpret_cast<RealOf<N>*>(row + column / kSide) + column % kSide;
    part[0] = Re(value);
    if constexpr (kIsComplex<N>) part[kSide] = value.im;
  }
}

// The sum over the columns in a packet: its lanes, unless each of them has a matrix of its own.
template <class N>
JAXHEAP_INLINE N Total(PacketOf<N> x) {
  if constexpr (kBatched<N>) {
    return x;
  } else {
    return SumOfLanes(x);
  }
}

}  // namespace jaxheap::JAXHEAP_ISA
