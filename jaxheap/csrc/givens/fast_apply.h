// Applying stages, or their adjoints, to a strip: a few cells of every row. Nearly all the time
// goes here. The running sums of the strip stay in registers while the rows pass by.
#pragma once

#include "givens/fast_stages.h"

namespace jaxheap::JAXHEAP_ISA {

// Six vectors of sums hide the latency of a multiply-add, and leave room in 16 registers.
template <class Cell>
constexpr int kStripCells = kIsComplex<Cell> ? 3 : 6;

// The stages from `begin` to `end`, or their adjoints in reverse order, on at most kWidestStrip
// cells.
template <bool kAdjoint, class N, class Cell>
void Sweep(const Stages<N>& stages, int64_t begin, int64_t end, const Matrix<Cell>& strip);

// Stage k alone, with less overhead.
template <bool kAdjoint, class N, class Cell>
void SweepOne(const Stages<N>& stages, int64_t k, const Matrix<Cell>& strip);

}  // namespace jaxheap::JAXHEAP_ISA
