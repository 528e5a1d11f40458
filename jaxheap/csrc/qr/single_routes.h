// qr of one matrix that is too small or too narrow for panels, on one thread.
#pragma once

#include "layout/traits.h"
#include "qr/problem.h"

namespace jaxheap::JAXHEAP_ISA {

// Factorises matrix `index` of the batch, with the bits of FactorSingle.
template <class E>
void FactorSmall(const QrProblem<E>& p, int64_t index);

// Likewise to rounding, for the reduced factors of a tall matrix. False if the matrix needs stages
// that rescale: the results must then be written again.
template <class E>
bool FactorNarrow(const QrProblem<E>& p, int64_t index);

}  // namespace jaxheap::JAXHEAP_ISA
