// The plain Givens rotation of a pair (p, q), as in lartg and rot, for numbers and for packets.
// With r² = |p|² + |q|²,
//
//     [[c̄, s̄], [−s, c]],    c = p / r,    s = q / r,
//
// has determinant 1 and sends the pair to (r, 0). At p = q = 0 it is the identity. The paper's
// kinds differ from it only by the phases of its rows, and M and G equal it where p is real and not
// negative.
#pragma once

#include "simd/numbers.h"

namespace jaxheap::JAXHEAP_ISA {

// C is the type of the cosine: N, or RealOf<N> for a pivot known to be real, which is cheaper.
template <class N, class C = N>
struct Rotation {
  C cosine;
  N sine;

  // The same rotation in every lane of a packet. A rotation of packets stays as it is.
  template <class Packet>
  JAXHEAP_INLINE Rotation<Packet, Like<C, RealOf<Packet>>> Spread() const {
    return {Broadcast<Like<C, RealOf<Packet>>>(cosine), Broadcast<Packet>(sine)};
  }

  JAXHEAP_INLINE Rotation Adjoint() const { return {Conj(cosine), Negative(sine)}; }

  // (x, y) becomes (c̄·x + s̄·y, c·y − s·x).
  JAXHEAP_INLINE void Apply(N& x, N& y) const {
    N heap = MulAdd<false, true>(sine, y, ByCosine<true>(x));
    y = MulAdd<true>(sine, x, ByCosine<false>(y));
    x = heap;
  }

  // The inverse of Apply: (x, y) becomes (c·x − s̄·y, c̄·y + s·x).
  JAXHEAP_INLINE void Undo(N& x, N& y) const {
    N first = MulAdd<true, true>(sine, y, ByCosine<false>(x));
    y = MulAdd(sine, x, ByCosine<true>(y));
    x = first;
  }

 private:
  template <bool kConjugate>
  JAXHEAP_INLINE N ByCosine(N x) const {
    if constexpr (kIsComplex<C>) {
      return {Fma<!kConjugate>(cosine.im, x.im, cosine.re * x.re),
              Fma<kConjugate>(cosine.im, x.re, cosine.re * x.im)};
    } else {
      return Times(x, cosine);
    }
  }
};

// The lanes in which a sum of squares may have overflowed, or lost a term that mattered.
template <class R>
JAXHEAP_INLINE Mask<R> OutOfRange(R norm2) {
  constexpr int kLimit = kLargestExponent<R> - 2 * kFractionBits<R>;
  return (norm2 < PowerOfTwo<R, -kLimit>()) | (norm2 > PowerOfTwo<R, kLargestExponent<R>>());
}

// GenerateRotation, with the pair rescaled in the `unsafe` lanes. The others come out bit for bit
// as they would have, so that a result never depends on its neighbours.
template <class C, class N>
JAXHEAP_NOINLINE void GenerateRescaled(C p, N q, Mask<RealOf<N>> unsafe, Rotation<N, C>& rotation,
                                       RealOf<N>& norm) {
  using R = RealOf<N>;
  const R one = Splat<R>(1);
  const Scale<R> scale = ScaleOf(unsafe ? Max(Magnitude(p), Magnitude(q)) : one);
  p = Times(p, scale.inverse);
  q = Times(q, scale.inverse);
  const R r = Sqrt(Abs2(p) + Abs2(q));
  rotation = {Select(r == R(), One<C>(), Over(p, r)), Select(r == R(), N(), Over(q, r))};
  norm = r * scale.unit;
}

// The rotation that sends (p, q) to (norm, 0), for any finite pair. It divides where it could
// multiply by 1/r, so that a real pair with a zero in it gives exact zeros and ones.
template <class C, class N>
JAXHEAP_INLINE Rotation<N, C> GenerateRotation(C p, N q, RealOf<N>& norm) {
  const RealOf<N> norm2 = Abs2(p) + Abs2(q);
  if (__builtin_expect(Any(OutOfRange(norm2)), false)) {
    Rotation<N, C> rotation;
    RealOf<N> length;  // apart from `norm`, which may then stay in a register
    GenerateRescaled(p, q, OutOfRange(norm2), rotation, length);
    norm = length;
    return rotation;
  }
  norm = Sqrt(norm2);
  return {Over(p, norm), Over(q, norm)};
}

// Rotates `width` packets of two rows, or undoes that. The rotation is of packets, or of one
// number.
template <bool kUndo = false, class N, class C, class Packet>
JAXHEAP_INLINE void RotateRows(Rotation<N, C> rotation, Packet* first, Packet* second,
                               int64_t width) {
  auto spread = rotation.template Spread<Packet>();
  for (int64_t c = 0; c < width; ++c) {
    Packet x = first[c], y = second[c];
    kUndo ? spread.Undo(x, y) : spread.Apply(x, y);
    first[c] = x;
    second[c] = y;
  }
}

}  // namespace jaxheap::JAXHEAP_ISA
