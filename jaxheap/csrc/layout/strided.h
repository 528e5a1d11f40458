// Packing matrices that may be transposed in their buffer, with no pass of its own for that.
#pragma once

#include "layout/packing.h"
#include "layout/strides.h"

namespace jaxheap::JAXHEAP_ISA {

// One matrix of a buffer, or a null view if that is null.
template <class E>
JAXHEAP_INLINE View<E> MatrixIn(E* buffer, const Strides& strides, int64_t index, int64_t rows,
                                int64_t columns) {
  if (!buffer || strides.across == 0) return MatrixIn(buffer, index, rows, columns);
  return {buffer + strides.first + index * strides.matrix, strides.down, strides.across};
}

// The consecutive blocks of so many rows of one matrix.
template <class E>
JAXHEAP_INLINE Strides BlocksOf(View<E> matrix, int64_t rows) {
  return {0, rows * matrix.down, matrix.down, matrix.across};
}

// The batched layout: loads a group, or stores it if the matrices are not const.
template <class E, class Packet>
JAXHEAP_INLINE void MoveGroup(E* buffer, const Strides& strides, Group group,
                              const Matrix<Packet>& packets) {
  if (__builtin_expect(strides.across != 0 && strides.across != 1, false)) {
    MoveByColumns(MatrixIn(buffer, strides, group.first, packets.rows, packets.width),
                  strides.matrix, group.count, packets);
  } else if constexpr (std::is_const_v<E>) {
    LoadGroup(buffer, group, packets);
  } else {
    StoreGroup(packets, group, buffer);
  }
}

// The single layout: the same for the first `columns` columns of a matrix. A load pads them with
// zeros, or with copies of the last.
template <class E, class Packet>
JAXHEAP_INLINE void MoveColumns(View<E> matrix, int64_t columns, Matrix<Packet> panel) {
  if (matrix.across == 1) {
    return MoveColumns<std::is_const_v<E>, ElementOf<Packet>>(matrix.data, matrix.down, columns,
                                                              panel);
  }
  constexpr int64_t kSide = kLanes<RealOf<ElementOf<Packet>>>;
  for (int64_t c = 0; c < panel.width; ++c) {
    MoveByColumns(matrix.From(0, c * kSide), matrix.across, Min(kSide, columns - c * kSide),
                  panel.Packets(c, 1));
  }
}

template <class E>
void CopyEntries(View<const E> from, View<E> to, int64_t rows, int64_t columns) {
  if (from.across == 1 && to.across == 1) return CopyRows(from, to, rows, columns);
  if (rows > 0 && from.down == to.down && from.down * from.down == 1) {
    const int64_t lowest = from.down > 0 ? 0 : rows - 1;
    return CopyRows(from.From(lowest, 0).Transposed(), to.From(lowest, 0).Transposed(), columns,
                    rows);
  }
  for (int64_t i = 0; i < rows; ++i) {
    for (int64_t j = 0; j < columns; ++j) to(i, j) = from(i, j);
  }
}

}  // namespace jaxheap::JAXHEAP_ISA
