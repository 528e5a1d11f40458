// QR in the lanes layout, by narrow strips. A strip's own stages are generated and applied in one
// pass, unrolled across its columns. The arithmetic is that of decompose.h, bit for bit.
#pragma once

#include "qr/common.h"

namespace jaxheap::JAXHEAP_ISA {

// Takes A to R in its first `r_rows` rows, and keeps the generators unless they have no rows. If
// `hasty`, it may give up, with A spoilt, on finding that a stage should have rotated.
template <class Cell>
bool EliminateLanes(const Matrix<Cell>& a, int64_t r_rows, const char* kinds, Stages<Cell>& stages,
                    const Matrix<Cell>& generators, bool hasty);

// Writes the first columns of Q, by running the stages backwards over the identity.
template <class Cell>
void FormLanes(const Stages<Cell>& stages, const Matrix<Cell>& q);

template <class Cell, class Body>
JAXHEAP_INLINE void ForEachStrip(Matrix<Cell> matrix, const Body& body,
                                 int64_t most = kStripCells<Cell>) {
  for (int64_t first = 0; first < matrix.width; first += most) {
    const int64_t end = Min(first + most, matrix.width);
    body(Strip<Cell>{matrix.Cells(first, end - first), first, end});
  }
}

}  // namespace jaxheap::JAXHEAP_ISA
