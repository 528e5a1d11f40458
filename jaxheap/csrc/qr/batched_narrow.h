// QR in the batched layout, by narrow panels. A panel's own stages are generated and applied in one
// pass, unrolled across its columns. The arithmetic is that of common.h, bit for bit.
#pragma once

#include "givens/fast_stages.h"

namespace jaxheap::JAXHEAP_ISA {

// Takes A to R in its first `r_rows` rows, and keeps the generators unless they have no rows. If
// `hasty`, it may give up, with A spoilt, on finding that a stage should have rescaled.
template <class Packet>
bool EliminateBatched(const Matrix<Packet>& a, int64_t r_rows, const char* kinds,
                      Stages<Packet>& stages, const Matrix<Packet>& generators, bool hasty);

// Writes the first columns of Q, by running the stages backwards over the identity.
template <class Packet>
void FormBatchedQ(const Stages<Packet>& stages, const Matrix<Packet>& q);

}  // namespace jaxheap::JAXHEAP_ISA
