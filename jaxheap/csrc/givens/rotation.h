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
    N heap = MulAdd<false, true>(sine, y, Mul(Conj(cosine), x));
    y = MulAdd<true>(sine, x, Mul(cosine, y));
    x = heap;
  }
};

template <class N>
using RealPivotRotation = Rotation<N, RealOf<N>>;

// The lanes in which a sum of squares may have overflowed, or lost a term that mattered.
template <class R>
JAXHEAP_INLINE Mask<R> OutOfRange(R norm2) {
  constexpr int kLimit = kLargestExponent<R> - 2 * kFractionBits<R>;
  return (norm2 < PowerOfTwo<R, -kLimit>()) | (norm2 > PowerOfTwo<R, kLargestExponent<R>>());
}

// GenerateRotation, with the pair rescaled in the `unsafe` lanes. Callers keep their own result in
// the others, so that it never depends on its neighbours.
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

// The rotation that sends (p, q) to (norm, 0), for any finite pair. `norm2` is |p|² before and
// norm² after, so that a chain of rotations need not wait for its roots. It divides where it could
// multiply by 1/r: p·(1/p) is often below 1 and never above, and R would drift. A real pair with a
// zero in it also gives exact zeros and ones then.
template <class C, class N, class R = RealOf<N>>
JAXHEAP_INLINE Rotation<N, C> GenerateRotation(C p, N q, R& norm2, R& norm) {
  norm2 += Abs2(q);
  norm = Sqrt(norm2);
  Rotation<N, C> rotation{Over(p, norm), std::is_same_v<C, N> ? Over(q, norm) : Times(q, 1 / norm)};
  if (const Mask<R> unsafe = OutOfRange(norm2); __builtin_expect(Any(unsafe), false)) {
    Rotation<N, C> safe;
    R length;  // apart from `norm`, which may then stay in a register
    GenerateRescaled(p, q, unsafe, safe, length);
    rotation = {Select(unsafe, safe.cosine, rotation.cosine),
                Select(unsafe, safe.sine, rotation.sine)};
    norm = unsafe ? length : norm;
    norm2 = unsafe ? length * length : norm2;
  }
  return rotation;
}

// Rotates `width` packets of two rows. The rotation is of packets, or of one number.
template <class N, class C, class Packet>
JAXHEAP_INLINE void RotateRows(Rotation<N, C> rotation, Packet* first, Packet* second,
                               int64_t width) {
  auto spread = rotation.template Spread<Packet>();
  for (int64_t c = 0; c < width; ++c) {
    Packet x = first[c], y = second[c];
    spread.Apply(x, y);
    first[c] = x;
    second[c] = y;
  }
}

}  // namespace jaxheap::JAXHEAP_ISA
