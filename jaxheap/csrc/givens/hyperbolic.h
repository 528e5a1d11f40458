// The hyperbolic rotations of r_downdate, whose pivots are real and ≥ 0. Like those of
// incremental.h, they give a row of R the factor that its pivot has as rounded.
#pragma once

#include "simd/numbers.h"

namespace jaxheap::JAXHEAP_ISA {

template <class N>
struct HyperbolicRotation {
  using R = RealOf<N>;

  R cosine;
  N sine;
  R offset;  // 1 / cosine − 1

  // The same rotation, with the factor that takes the new pivot back to the old one, as rounded.
  JAXHEAP_INLINE HyperbolicRotation Adjoint() const {
    const R back = Abs2(sine) / cosine - offset * cosine;
    return {cosine, sine, cosine > Splat<R>(0.5) ? back : offset};
  }
};

// x becomes (x − s̄·y) / c, and then y becomes c·y − s·x.
template <class N, class Packet>
JAXHEAP_INLINE void RotateRows(HyperbolicRotation<N> rotation, Packet* first, Packet* second,
                               int64_t width) {
  using V = RealOf<Packet>;
  const V cosine = Splat<V>(rotation.cosine), offset = Splat<V>(rotation.offset);
  const Packet sine = Broadcast<Packet>(rotation.sine);
  for (int64_t c = 0; c < width; ++c) {
    Packet x = MulAdd<true, true>(sine, second[c], first[c]);
    first[c] = x = MulAdd(offset, x, x);
    second[c] = MulAdd<true>(sine, x, Times(second[c], cosine));
  }
}

// The rotation that sends (rest, q) to (p, 0), with `rest` in place of p. That is NaN unless
// p > |q|, or both are zero.
template <class N>
JAXHEAP_INLINE HyperbolicRotation<N> GenerateHyperbolic(RealOf<N>& p, N q) {
  using R = RealOf<N>;
  const Scale<R> scale = ScaleOf(p);
  const R whole = p == R() ? Splat<R>(1) : p * scale.inverse;
  q = Times(q, scale.inverse);
  const R norm2 = whole * whole - Abs2(q);
  const R rest = Sqrt(norm2 > R() ? norm2 : NotANumber<R>()), cosine = rest / whole;
  p = rest * (p == R() ? R() : scale.unit);
  const N sine = Over(q, whole);
  const R excess = Re(Mul(Conj(sine), q)) - (whole - rest);
  const Mask<R> large = cosine > Splat<R>(0.5);
  return {cosine, sine, (large ? excess : 1 - cosine) / (large ? cosine * rest : cosine)};
}

}  // namespace jaxheap::JAXHEAP_ISA
