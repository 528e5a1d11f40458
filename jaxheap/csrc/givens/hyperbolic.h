// The hyperbolic rotations of r_downdate, whose pivots are real and ≥ 0.
#pragma once

#include "givens/rotation.h"

namespace jaxheap::JAXHEAP_ISA {

// x becomes (x − s̄·y) / c, and then y becomes c·y − s·x.
template <class N, class Packet>
JAXHEAP_INLINE void UnmixRows(RealPivotRotation<N> rotation, Packet* first, Packet* second,
                              int64_t width) {
  using V = RealOf<Packet>;
  // For c near 1, 1/c would round upwards more often than not, and R would drift.
  const V gain = Splat<V>((1 - rotation.cosine) / rotation.cosine),
          cosine = Splat<V>(rotation.cosine);
  Packet sine = Broadcast<Packet>(rotation.sine);
  for (int64_t c = 0; c < width; ++c) {
    Packet x = MulAdd<true, true>(sine, second[c], first[c]);
    first[c] = x = PartByPart([&](V part) JAXHEAP_LAMBDA { return Fma(gain, part, part); }, x);
    second[c] = MulAdd<true>(sine, x, Times(second[c], cosine));
  }
}

// The rotation that sends (rest, q) to (p, 0), with `rest` in place of p. NaN unless p > |q|.
template <class N>
JAXHEAP_INLINE RealPivotRotation<N> GenerateDowndate(RealOf<N>& p, N q) {
  using R = RealOf<N>;
  const Scale<R> scale = ScaleOf(p);
  const R whole = p * scale.inverse;
  q = Times(q, scale.inverse);
  const R norm2 = whole * whole - Abs2(q);
  const R rest = Sqrt(norm2 > R() ? norm2 : NotANumber<R>());
  p = rest * scale.unit;
  return {rest / whole, Over(q, whole)};
}

}  // namespace jaxheap::JAXHEAP_ISA
