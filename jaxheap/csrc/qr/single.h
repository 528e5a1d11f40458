// qr in the single layout. A thread takes a panel, applies all the earlier stages to it while it is
// in cache, and then adds the panel's own.
#pragma once

#include "givens/fast_stages.h"
#include "qr/problem.h"

namespace jaxheap::JAXHEAP_ISA {

// Factorises matrix `index` of the batch. If `upside_down`, the stages take the rows in reverse
// order, Q is turned the right way up again, and the caller may still read the stages.
template <class E>
void FactorSingle(const QrProblem<E>& p, int64_t index, Stages<E>& stages, const Pool& pool,
                  bool upside_down = false);

}  // namespace jaxheap::JAXHEAP_ISA
