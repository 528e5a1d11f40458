// The 2×2 steps of heap/absorb.h, whose pivots are real and ≥ 0.
#pragma once

#include "givens/rotation.h"

namespace jaxheap::JAXHEAP_ISA {

template <class N>
using RealPivotRotation = Rotation<N, RealOf<N>>;

// x becomes (x − s̄·y) / c, and then y becomes c·y − s·x.
template <class N, class Cell>
JAXHEAP_INLINE void UnmixRows(RealPivotRotation<N> turn, Cell* first, Cell* second, int64_t width) {
  using V = RealOf<Cell>;
  // For c near 1, 1/c would round upwards more often than not, and R would drift.
  const V gain = Splat<V>((1 - turn.cosine) / turn.cosine), cosine = Splat<V>(turn.cosine);
  Cell sine = Broadcast<Cell>(turn.sine);
  for (int64_t c = 0; c < width; ++c) {
    Cell x = MulAdd<true, true>(sine, second[c], first[c]);
    first[c] = x = PartByPart([&](V part) JAXHEAP_LAMBDA { return Fma(gain, part, part); }, x);
    second[c] = MulAdd<true>(sine, x, Times(second[c], cosine));
  }
}

// RotationOf(p, q, p), given and updating `energy` = p². Then no turn waits for the root of the
// last.
template <class N>
JAXHEAP_INLINE RealPivotRotation<N> TurnOn(RealOf<N>& p, RealOf<N>& energy, N q) {
  using R = RealOf<N>;
  energy += Energy(q);
  R norm = Sqrt(energy);
  // The cosine must be a true quotient: p·(1/p) is often below 1, never above, and R would drift.
  RealPivotRotation<N> turn{p / norm, kIsComplex<N> ? Times(q, 1 / norm) : Over(q, norm)};
  if (const Mask<R> unsafe = OutOfRange(energy); __builtin_expect(Any(unsafe), false)) {
    RealPivotRotation<N> safe;
    R length;
    RescaledRotation(p, q, unsafe, safe, length);
    turn = {unsafe ? safe.cosine : turn.cosine, Select(unsafe, safe.sine, turn.sine)};
    norm = unsafe ? length : norm;
    energy = unsafe ? length * length : energy;
  }
  p = norm;
  return turn;
}

// The rotation that sends (rest, q) to (p, 0), with `rest` in place of p. NaN unless p > |q|.
template <class N>
JAXHEAP_INLINE RealPivotRotation<N> TurnBack(RealOf<N>& p, N q) {
  using R = RealOf<N>;
  const Scale<R> scale = ScaleOf(p);
  const R whole = p * scale.inverse;
  q = Times(q, scale.inverse);
  const R energy = whole * whole - Energy(q);
  const R rest = Sqrt(energy > R() ? energy : Splat<R>(std::numeric_limits<double>::quiet_NaN()));
  p = rest * scale.unit;
  return {rest / whole, Over(q, whole)};
}

// A step on weighted rows: (x, y) becomes (x + gather·y, y − spread·x).
template <class N>
struct Shear {
  N gather, spread;

  template <class Cell>
  JAXHEAP_INLINE Shear<Cell> Spread() const {
    return {Broadcast<Cell>(gather), Broadcast<Cell>(spread)};
  }
  JAXHEAP_INLINE void Apply(N& x, N& y) const {
    N sum = MulAdd(gather, y, x);
    y = MulAdd<true>(spread, x, y);
    x = sum;
  }
};

}  // namespace jaxheap::JAXHEAP_ISA
