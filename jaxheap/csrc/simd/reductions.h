// From the lanes of a packet to one element.
#pragma once

#include "simd/numbers.h"

namespace jaxheap::JAXHEAP_ISA {

template <int kDistance>
struct Neighbour {
  static constexpr int From(int lane) { return lane ^ kDistance; }
};

// Combines the lanes by halves.
template <class V, int kDistance = kLanes<ScalarOf<V>> / 2, class Combine>
JAXHEAP_INLINE ScalarOf<V> FoldLanes(V x, const Combine& combine) {
  if constexpr (kDistance == 0) {
    return x[0];
  } else {
    return FoldLanes<V, kDistance / 2>(combine(x, Shuffle<Neighbour<kDistance>>(x, x)), combine);
  }
}

template <class Packet>
JAXHEAP_INLINE auto SumOfLanes(Packet packet) {
  auto add = [](auto x, auto y) JAXHEAP_LAMBDA { return x + y; };
  return PartByPart([&](auto part) JAXHEAP_LAMBDA { return FoldLanes(part, add); }, packet);
}

}  // namespace jaxheap::JAXHEAP_ISA
