#include "simd/packing.h"

namespace jaxheap::JAXHEAP_ISA {

template <bool kLoad, class Cell, class Scalar>
void MoveGroup(Scalar* buffer, Group group, const Matrix<Cell>& matrix) {
  using V = RealOf<Cell>;
  const int64_t row = matrix.width * (sizeof(Cell) / sizeof(V)), pitch = matrix.rows * row;
  const int64_t pieces = matrix.stride == matrix.width ? 1 : matrix.rows;
  for (int64_t i = 0; i < pieces; ++i) {
    MoveLanes<kLoad, ScalarOf<V>>(buffer + group.first * pitch + i * row, pitch, group.count,
                                  reinterpret_cast<V*>(matrix[i]), pieces == 1 ? pitch : row);
  }
}

// A strip's rows lie too far apart for the hardware to fetch them ahead.
template <class E>
JAXHEAP_INLINE void PrefetchLaterRow(const E* row, int64_t pitch, int64_t columns) {
  constexpr int64_t kRowsAhead = 8, kPerCacheLine = 64 / sizeof(E);
  const int64_t ahead = kRowsAhead * pitch * sizeof(E);
  for (int64_t j = 0; j < columns; j += kPerCacheLine) Prefetch(row + j, ahead);
  Prefetch(row + columns - 1, ahead);
}

template <class E>
void LoadStrip(const E* from, int64_t pitch, int64_t columns, Matrix<CellOf<E>> strip) {
  constexpr int kSide = kLanes<RealOf<E>>;
  const int64_t whole = columns / kSide;
  for (int64_t i = 0; i < strip.rows; ++i, from += pitch) {
    JAXHEAP_UNROLL
    for (int j = 0; j < kMostCells; ++j) {
      if (j < whole) strip[i][j] = LoadCell(from + j * kSide);
    }
    PrefetchLaterRow(from, pitch, columns);
    if (whole < strip.width) strip[i][whole] = CellOf<E>();
    for (int64_t j = whole * kSide; j < columns; ++j) SetEntry(strip[i], j, from[j]);
  }
}

template <class E>
void StoreStrip(Matrix<CellOf<E>> strip, int64_t columns, E* to, int64_t pitch) {
  constexpr int kSide = kLanes<RealOf<E>>;
  const int64_t whole = columns / kSide;
  for (int64_t i = 0; i < strip.rows; ++i, to += pitch) {
    JAXHEAP_UNROLL
    for (int j = 0; j < kMostCells; ++j) {
      if (j < whole) StoreCell(strip[i][j], to + j * kSide);
    }
    PrefetchLaterRow(to, pitch, columns);
    for (int64_t j = whole * kSide; j < columns; ++j) to[j] = GetEntry<E>(strip[i], j);
  }
}

#define JAXHEAP_INSTANTIATE(E)                                                      \
  template void MoveGroup<true>(const RealOf<E>*, Group, const Matrix<CellOf<E>>&); \
  template void MoveGroup<false>(RealOf<E>*, Group, const Matrix<CellOf<E>>&);      \
  template void LoadStrip(const E*, int64_t, int64_t, Matrix<CellOf<E>>);           \
  template void StoreStrip<E>(Matrix<CellOf<E>>, int64_t, E*, int64_t);
JAXHEAP_FOR_ELEMENTS(JAXHEAP_INSTANTIATE)

}  // namespace jaxheap::JAXHEAP_ISA
