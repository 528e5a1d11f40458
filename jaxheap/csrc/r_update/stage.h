// What the stages of r_update share. A recorded stage is a row of its pivot's phase, and then the
// cosine, the sine and the offset of each rotation.
#pragma once

#include "givens/hyperbolic.h"
#include "givens/incremental.h"
#include "layout/rows.h"
#include "r_update/problem.h"

namespace jaxheap::JAXHEAP_ISA {

// The most rounding error that a chain of updates gathers: √t·ε for t = 2⁴⁰ steps, or for 1/ε,
// beyond which a row adds nothing.
template <class T>
JAXHEAP_INLINE T ChainError() {
  constexpr T kEpsilon = std::numeric_limits<T>::epsilon();
  return Min(Sqrt(kEpsilon), (1 << 20) * kEpsilon);
}

template <template <class> class Rotation, class N>
JAXHEAP_INLINE void RecordRotation(Rotation<N> rotation, PacketOf<N>* stage, int64_t i) {
  SetEntry(stage, 3 * i + 1, FromReal<N>(rotation.cosine));
  SetEntry(stage, 3 * i + 2, rotation.sine);
  SetEntry(stage, 3 * i + 3, FromReal<N>(rotation.offset));
}

template <template <class> class Rotation, class N>
JAXHEAP_INLINE Rotation<N> RecordedRotation(const PacketOf<N>* stage, int64_t i) {
  return {Re(GetEntry<N>(stage, 3 * i + 1)), GetEntry<N>(stage, 3 * i + 2),
          Re(GetEntry<N>(stage, 3 * i + 3))};
}

// Whether any lane is not real and ≥ 0.
template <class N>
JAXHEAP_INLINE bool HasPhase(N pivot) {
  return Any(Magnitude(Minus(pivot, FromReal<N>(Abs(Re(pivot))))) != RealOf<N>());
}

// Takes the phase of entry j out of its row, records it unless `stage` is null, and returns the
// entry's size.
template <class N, class R = RealOf<N>>
JAXHEAP_INLINE R RephasePivot(int64_t j, PacketOf<N>* row, int64_t width, PacketOf<N>* stage) {
  N pivot = GetEntry<N>(row, j), phase = One<N>();
  if (HasPhase(pivot)) {
    phase = Phase(pivot);
    pivot = Mul(Conj(phase), pivot);
    ScaleRow(Conj(phase), row, PacketAt<N>(j + 1), width);
  }
  if (stage) SetEntry(stage, 0, phase);
  return Re(pivot);
}

}  // namespace jaxheap::JAXHEAP_ISA
