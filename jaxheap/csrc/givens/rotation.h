// The plain rotation of a pair (p, q), for numbers and for cells. With r² = |p|² + |q|²,
//
//     [[c̄, s̄], [−s, c]],    c = p / r,    s = q / r,
//
// has determinant 1 and sends the pair to (r, 0). At p = q = 0 it is the identity. The paper's
// kinds differ from it only by the phases of its rows, and M and G equal it where p is real and ≥
// 0.
#pragma once

#include "simd/numbers.h"

namespace jaxheap::JAXHEAP_ISA {

// C is the type of the cosine: N, or RealOf<N> for a pivot known to be real, which is cheaper.
template <class N, class C = N>
struct Rotation {
  C cosine;
  N sine;

  // The same rotation in every lane of a cell. A rotation of cells stays as it is.
  template <class Cell>
  JAXHEAP_INLINE Rotation<Cell, Like<C, RealOf<Cell>>> Spread() const {
    return {Broadcast<Like<C, RealOf<Cell>>>(cosine), Broadcast<Cell>(sine)};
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
JAXHEAP_INLINE Mask<R> OutOfRange(R energy) {
  constexpr int kLimit = kLargestExponent<R> - 2 * kFractionBits<R>;
  return (energy < PowerOfTwo<R, -kLimit>()) | (energy > PowerOfTwo<R, kLargestExponent<R>>());
}

// RotationOf, with the pair rescaled in the `unsafe` lanes. The others come out bit for bit as
// they would have, so that a result never depends on its neighbours.
template <class C, class N>
JAXHEAP_NOINLINE void RescaledRotation(C p, N q, Mask<RealOf<N>> unsafe, Rotation<N, C>& rotation,
                                       RealOf<N>& norm) {
  using R = RealOf<N>;
  const R one = Splat<R>(1);
  const Scale<R> scale = ScaleOf(unsafe ? Max(Magnitude(p), Magnitude(q)) : one);
  p = Times(p, scale.inverse);
  q = Times(q, scale.inverse);
  const R r = Sqrt(Energy(p) + Energy(q));
  rotation = {Select(r == R(), One<C>(), Over(p, r)), Select(r == R(), N(), Over(q, r))};
  norm = r * scale.unit;
}

// The rotation that sends (p, q) to (norm, 0), for any finite pair. It divides where it could
// multiply by 1/r, so that a real pair with a zero in it gives exact zeros and ones.
template <class C, class N>
JAXHEAP_INLINE Rotation<N, C> RotationOf(C p, N q, RealOf<N>& norm) {
  const RealOf<N> energy = Energy(p) + Energy(q);
  if (__builtin_expect(Any(OutOfRange(energy)), false)) {
    Rotation<N, C> rotation;
    RealOf<N> length;  // apart from `norm`, which may then stay in a register
    RescaledRotation(p, q, OutOfRange(energy), rotation, length);
    norm = length;
    return rotation;
  }
  norm = Sqrt(energy);
  return {Over(p, norm), Over(q, norm)};
}

// Rotates `width` cells of two rows, or undoes that. The rotation is of cells, or of one number.
template <bool kUndo = false, class N, class C, class Cell>
JAXHEAP_INLINE void RotateRows(Rotation<N, C> rotation, Cell* first, Cell* second, int64_t width) {
  auto spread = rotation.template Spread<Cell>();
  for (int64_t c = 0; c < width; ++c) {
    Cell x = first[c], y = second[c];
    kUndo ? spread.Undo(x, y) : spread.Apply(x, y);
    first[c] = x;
    second[c] = y;
  }
}

}  // namespace jaxheap::JAXHEAP_ISA
