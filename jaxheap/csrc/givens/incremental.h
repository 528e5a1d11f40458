// The Givens rotations of r_update, whose pivots are real and ≥ 0. After many rows the cosines are
// close to 1, and round the same way for thousands of steps. So a row of R is not multiplied by
// such a cosine. It gets a small increment, with the factor that takes the old pivot to the new one
// as rounded. The pivot's rounding then only scales its row, which changes no solution of a system.
#pragma once

#include "givens/rotation.h"

namespace jaxheap::JAXHEAP_ISA {

template <class N>
struct IncrementalRotation {
  using R = RealOf<N>;

  R cosine;
  N sine;
  R offset;  // A row of R is multiplied by 1 + offset if the cosine is large, or else by offset.

  static JAXHEAP_INLINE Mask<R> IsLarge(R cosine) { return cosine > Splat<R>(0.5); }

  // With the factor that takes the new pivot back to the old one, as rounded.
  JAXHEAP_INLINE IncrementalRotation Adjoint() const {
    return {cosine, Negative(sine), IsLarge(cosine) ? -Fma(offset, cosine, Abs2(sine)) : offset};
  }
};

// Replaces p by the norm of (p, q). `norm2` is its square, as in GenerateRotation.
template <class N, class R = RealOf<N>>
JAXHEAP_INLINE IncrementalRotation<N> GenerateIncremental(R& p, N q, R& norm2) {
  // Scaled, for the increments of a tiny pivot would underflow.
  const R scale = ScaleOf(p).inverse, before = p * scale;
  const R reciprocal = 1 / Max(before, Splat<R>(1));  // This need not wait for the root.
  const auto [cosine, sine] = GenerateRotation(p, q, norm2, p);
  const R excess = (p * scale - before) - Re(Mul(Conj(sine), Times(q, scale)));
  return {cosine, sine, IncrementalRotation<N>::IsLarge(cosine) ? excess * reciprocal : cosine};
}

// (x, y) becomes (c·x + s̄·y, c·y − s·x), in `width` packets of two rows.
template <class N, class Packet>
JAXHEAP_INLINE void RotateRows(IncrementalRotation<N> rotation, Packet* first, Packet* second,
                               int64_t width) {
  using V = RealOf<Packet>;
  const V cosine = Splat<V>(rotation.cosine), offset = Splat<V>(rotation.offset);
  const Packet sine = Broadcast<Packet>(rotation.sine);
  const auto rotate = [&](const auto& kept) JAXHEAP_LAMBDA {
    for (int64_t c = 0; c < width; ++c) {
      const Packet x = first[c], y = second[c];
      first[c] = Plus(kept(x), MulAdd<false, true>(sine, y, Times(x, offset)));
      second[c] = MulAdd<true>(sine, x, Times(y, cosine));
    }
  };
  if (!Any(!rotation.IsLarge(rotation.cosine)))
    return rotate([](Packet x) JAXHEAP_LAMBDA { return x; });
  const Mask<V> large = IncrementalRotation<Packet>::IsLarge(cosine);
  rotate([&](Packet x) JAXHEAP_LAMBDA { return Select(large, x, Packet()); });
}

}  // namespace jaxheap::JAXHEAP_ISA
