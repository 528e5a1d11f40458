// The Givens and hyperbolic rotations of r_update, whose pivots are real and ≥ 0.
#pragma once

#include "givens/rotation.h"

namespace jaxheap::JAXHEAP_ISA {

template <class N>
using RealPivotRotation = Rotation<N, RealOf<N>>;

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

// GenerateRotation(p, q, p), given and updating `norm2` = p². Then no rotation waits for the root
// of the last.
template <class N>
JAXHEAP_INLINE RealPivotRotation<N> GenerateUpdate(RealOf<N>& p, RealOf<N>& norm2, N q) {
  using R = RealOf<N>;
  norm2 += Abs2(q);
  R norm = Sqrt(norm2);
  // The cosine must be a true quotient: p·(1/p) is often below 1, never above, and R would drift.
  RealPivotRotation<N> rotation{p / norm, kIsComplex<N> ? Times(q, 1 / norm) : Over(q, norm)};
  if (const Mask<R> unsafe = OutOfRange(norm2); __builtin_expect(Any(unsafe), false)) {
    RealPivotRotation<N> safe;
    R length;
    GenerateRescaled(p, q, unsafe, safe, length);
    rotation = {unsafe ? safe.cosine : rotation.cosine, Select(unsafe, safe.sine, rotation.sine)};
    norm = unsafe ? length : norm;
    norm2 = unsafe ? length * length : norm2;
  }
  p = norm;
  return rotation;
}

// The rotation that sends (rest, q) to (p, 0), with `rest` in place of p. NaN unless p > |q|.
template <class N>
JAXHEAP_INLINE RealPivotRotation<N> GenerateDowndate(RealOf<N>& p, N q) {
  using R = RealOf<N>;
  const Scale<R> scale = ScaleOf(p);
  const R whole = p * scale.inverse;
  q = Times(q, scale.inverse);
  const R norm2 = whole * whole - Abs2(q);
  const R rest = Sqrt(norm2 > R() ? norm2 : Splat<R>(std::numeric_limits<double>::quiet_NaN()));
  p = rest * scale.unit;
  return {rest / whole, Over(q, whole)};
}

// A step on weighted rows: (x, y) becomes (x + gather·y, y − spread·x).
template <class N>
struct Shear {
  N gather, spread;

  template <class Packet>
  JAXHEAP_INLINE Shear<Packet> Spread() const {
    return {Broadcast<Packet>(gather), Broadcast<Packet>(spread)};
  }
  JAXHEAP_INLINE void Apply(N& x, N& y) const {
    N sum = MulAdd(gather, y, x);
    y = MulAdd<true>(spread, x, y);
    x = sum;
  }
};

}  // namespace jaxheap::JAXHEAP_ISA
