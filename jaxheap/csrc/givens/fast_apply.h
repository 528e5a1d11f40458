// Applying stages of fast Givens rotations, or their adjoints, to a panel: a few packets of every
// row. Nearly all the time goes here. The running sums of the panel stay in registers while the
// rows pass by.
#pragma once

#include "givens/fast_stages.h"

namespace jaxheap::JAXHEAP_ISA {

// The stages from `begin` to `end`, or their adjoints in reverse order, on at most kWidestPanel
// packets.
template <bool kAdjoint, class N, class Packet>
void ApplyStages(const Stages<N>& stages, int64_t begin, int64_t end, const Matrix<Packet>& panel);

// Stage k alone, with less overhead.
template <bool kAdjoint, class N, class Packet>
void ApplyOneStage(const Stages<N>& stages, int64_t k, const Matrix<Packet>& panel);

}  // namespace jaxheap::JAXHEAP_ISA
