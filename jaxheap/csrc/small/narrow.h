// The reduced QR in the lanes layout, unrolled for a few columns. On matrices this small, the loops
// of decompose.h cost more than their arithmetic. The arithmetic here is the same, bit for bit, but
// a stage is generated and applied in one pass.
#pragma once

#include "heap/decompose.h"

namespace jaxheap::JAXHEAP_ISA {

constexpr int kNarrowColumns = 8;

// Takes a dense A, not wide, to R in place, and keeps the generators if asked. Gives up, with A
// spoilt, if a stage has to rotate, or if one after the first may have to be careful.
template <class Cell>
bool NarrowQr(const Matrix<Cell>& a, const char* kinds, Stages<Cell>& stages, Cell* generators);

// Writes the reduced Q, by running the stages of NarrowQr backwards over the identity.
template <class Cell>
void NarrowQ(const Matrix<Cell>& q, const Stages<Cell>& stages);

}  // namespace jaxheap::JAXHEAP_ISA
