// Whole rows of packets in either layout, for code that works on pairs of rows.
#pragma once

#include "layout/packing.h"

namespace jaxheap::JAXHEAP_ISA {

// The first column of a row that is at most `band` below the diagonal.
JAXHEAP_INLINE int64_t BandStart(int64_t row, int64_t band, int64_t columns) {
  return Min(Max<int64_t>(row - band, 0), columns);
}

template <class N>
JAXHEAP_NOINLINE Matrix<PacketOf<N>> TakeRows(Arena& arena, int64_t rows, int64_t columns) {
  return arena.TakeMatrix<PacketOf<N>>(rows, WidthOf<N>(columns));
}

// One row of the single layout, from the packet that holds column `first`, padded with zeros.
template <class N>
JAXHEAP_NOINLINE void LoadRow(const N* from, int64_t first, int64_t columns, PacketOf<N>* to) {
  const int64_t whole = PacketAt<N>(columns);
  for (int64_t c = PacketAt<N>(first); c < whole; ++c)
    to[c] = LoadPacket(from + c * kColumnsPerPacket<N>);
  if (whole * kColumnsPerPacket<N> < columns) to[whole] = PacketOf<N>();
  for (int64_t j = whole * kColumnsPerPacket<N>; j < columns; ++j) SetEntry(to, j, from[j]);
}

// Likewise, with zeros before column `first`.
template <class N>
JAXHEAP_NOINLINE void StoreRow(const PacketOf<N>* from, int64_t first, int64_t columns, N* to) {
  const int64_t whole = PacketAt<N>(columns);
  for (int64_t c = PacketAt<N>(first); c < whole; ++c)
    StorePacket(from[c], to + c * kColumnsPerPacket<N>);
  for (int64_t j = whole * kColumnsPerPacket<N>; j < columns; ++j) to[j] = GetEntry<N>(from, j);
  if (first > 0) std::memset(to, 0, Min(first, columns) * sizeof(N));
}

template <class N>
JAXHEAP_INLINE void ClearBefore(int64_t column, PacketOf<N>* row, int64_t first_packet = 0) {
  for (int64_t c = first_packet; c < PacketAt<N>(column); ++c) row[c] = PacketOf<N>();
  for (int64_t j = PacketAt<N>(column) * kColumnsPerPacket<N>; j < column; ++j)
    SetEntry(row, j, N());
}

// The buffer's matrices have the rows of `matrix`, and `columns` columns. Entries more than
// `band` below the diagonal are taken as zero, here and in StoreRows.
template <class N>
JAXHEAP_NOINLINE void LoadRows(const ElementOf<N>* buffer, Group group, int64_t columns,
                               Matrix<PacketOf<N>> matrix, int64_t band = INT64_MAX) {
  if constexpr (kBatched<N>) LoadGroup(buffer, group, matrix);
  for (int64_t i = 0; i < matrix.rows; ++i) {
    const int64_t first = BandStart(i, band, columns);
    if constexpr (!kBatched<N>) {
      const N* from = buffer + (group.first * matrix.rows + i) * columns;
      LoadRow(from, first, columns, matrix[i]);
    }
    ClearBefore<N>(first, matrix[i]);
  }
}

template <class N>
JAXHEAP_NOINLINE void StoreRows(Matrix<PacketOf<N>> matrix, int64_t columns, Group group,
                                ElementOf<N>* buffer, int64_t band = INT64_MAX) {
  for (int64_t i = 0; i < matrix.rows; ++i) {
    if constexpr (!kBatched<N>) {
      N* to = buffer + (group.first * matrix.rows + i) * columns;
      StoreRow(matrix[i], BandStart(i, band, columns), columns, to);
    } else {
      ClearBefore<N>(BandStart(i, band, columns), matrix[i]);
    }
  }
  if constexpr (kBatched<N>) StoreGroup(matrix, group, buffer);
}

// These work on the packets from `first` up to `end`.
template <class N>
JAXHEAP_NOINLINE void ScaleRow(N factor, PacketOf<N>* row, int64_t first, int64_t end) {
  PacketOf<N> spread = Broadcast<PacketOf<N>>(factor);
  for (int64_t c = first; c < end; ++c) row[c] = Mul(spread, row[c]);
}

// y += factor·x
template <class N>
JAXHEAP_INLINE void AddRow(N factor, const PacketOf<N>* x, PacketOf<N>* y, int64_t first,
                           int64_t end) {
  PacketOf<N> spread = Broadcast<PacketOf<N>>(factor);
  for (int64_t c = first; c < end; ++c) y[c] = MulAdd(spread, x[c], y[c]);
}

// Σ x̄·y
template <class N>
JAXHEAP_INLINE N DotRows(const PacketOf<N>* x, const PacketOf<N>* y, int64_t first, int64_t end) {
  PacketOf<N> even = PacketOf<N>(), odd = PacketOf<N>();
  for (; first + 1 < end; first += 2) {
    even = MulAdd<false, true>(x[first], y[first], even);
    odd = MulAdd<false, true>(x[first + 1], y[first + 1], odd);
  }
  if (first < end) even = MulAdd<false, true>(x[first], y[first], even);
  return Total<N>(Plus(even, odd));
}

}  // namespace jaxheap::JAXHEAP_ISA
