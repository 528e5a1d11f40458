#include "layout/packing.h"

namespace jaxheap::JAXHEAP_ISA {

// kFull promises a matrix for each lane.
template <bool kLoad, bool kFull, class T, class Scalar>
static void MoveSquares(Scalar* buffer, int64_t pitch, int64_t count, Vector<T>* vectors,
                        int64_t size) {
  constexpr int kSide = kLanes<T>;
  // Lanes take turns in memory, which hides the pattern from the hardware.
  const int64_t group_bytes = kSide * pitch * sizeof(T);
  const int64_t ahead =
      group_bytes <= kPrefetchedGroupBytes ? Max(group_bytes, kFarAhead) : kNearAhead;
  int64_t offsets[kSide];
  JAXHEAP_UNROLL
  for (int lane = 0; lane < kSide; ++lane)
    offsets[lane] = (kFull ? lane : Min<int64_t>(lane, count - 1)) * pitch;
  for (int64_t next = 0; next < size; next += kSide) {
    const int64_t at = Min(next, size - kSide);  // The last square may overlap the one before.
    Scalar* const first = buffer + at;
    Vector<T> square[kSide];
    JAXHEAP_UNROLL
    for (int i = 0; i < kSide; ++i)
      square[i] = kLoad ? LoadVector(first + offsets[i]) : vectors[at + i];
    if (next * sizeof(T) % 64 == 0) {
      JAXHEAP_UNROLL
      for (int i = 0; i < kSide; ++i) Prefetch(first + offsets[i], ahead);
    }
    Transpose<T>(square);
    JAXHEAP_UNROLL
    for (int i = 0; i < kSide; ++i) {
      if constexpr (kLoad) {
        vectors[at + i] = square[i];
      } else if (kFull || i < count) {
        StoreVector(square[i], first + offsets[i]);
      }
    }
  }
}

template <bool kLoad, class T>
JAXHEAP_NOINLINE void MoveLanes(std::conditional_t<kLoad, const T, T>* buffer, int64_t pitch,
                                int64_t count, Vector<T>* vectors, int64_t size) {
  constexpr int kSide = kLanes<T>;
  assert(buffer && 1 <= count && count <= kSide);
  if (size < kSide) {
    for (int lane = 0; lane < (kLoad ? kSide : count); ++lane) {
      auto* matrix = buffer + Min<int64_t>(lane, count - 1) * pitch;
      for (int64_t i = 0; i < size; ++i) {
        if constexpr (kLoad) {
          vectors[i][lane] = matrix[i];
        } else {
          matrix[i] = vectors[i][lane];
        }
      }
    }
    return;
  }
  if (count == kSide) return MoveSquares<kLoad, true, T>(buffer, pitch, count, vectors, size);
  MoveSquares<kLoad, false, T>(buffer, pitch, count, vectors, size);
}

// The loops along a row are unrolled for so many packets. A wider panel goes in pieces.
constexpr int kMostPackets = 6;

// Where a panel has all of each row, a last packet that is partly filled may reach into later rows.
// This is the number of rows from which it stays inside the matrix.
template <class E>
JAXHEAP_INLINE int64_t RowsWithRoom(int64_t rows, int64_t pitch, int64_t columns) {
  const int64_t excess = -columns & (kLanes<RealOf<E>> - 1);
  return pitch == columns && excess > 0 ? Max<int64_t>(rows - CeilDiv(excess, columns), 0) : 0;
}

template <bool kLoad, class E>
void MoveColumns(std::conditional_t<kLoad, const E, E>* row, int64_t pitch, int64_t columns,
                 Matrix<PacketOf<E>> panel) {
  constexpr int kSide = kLanes<RealOf<E>>, kMostColumns = kMostPackets * kSide;
  if (pitch == columns && columns == panel.stride * kSide) {
    for (int64_t j = 0; j < panel.rows * panel.width; ++j, row += kSide) {
      if constexpr (kLoad) panel.data[j] = LoadPacket(row);
      if constexpr (!kLoad) StorePacket(panel.data[j], row);
    }
    return;
  }
  for (; panel.width > kMostPackets; row += kMostColumns, columns -= kMostColumns) {
    MoveColumns<kLoad, E>(row, pitch, kMostColumns, panel.Packets(0, kMostPackets));
    panel = panel.From(kMostPackets);
  }
  auto move = [&](int64_t i, int64_t j) JAXHEAP_LAMBDA {
    if constexpr (kLoad) panel[i][j] = LoadPacket(row + j * kSide);
    if constexpr (!kLoad) StorePacket(panel[i][j], row + j * kSide);
  };
  const int64_t whole = columns / kSide;
  const auto used = LaneNumbers<RealOf<E>>() < Splat<Vector<RealOf<E>>>(columns % kSide);
  int64_t i = 0;
  for (const int64_t end = RowsWithRoom<E>(panel.rows, pitch, columns); i < end;
       ++i, row += pitch) {
    for (int64_t j = 0; j < whole; ++j) move(i, j);
    move(i, whole);
    if (kLoad) panel[i][whole] = Select(used, panel[i][whole], PacketOf<E>());
  }
  for (; i < panel.rows; ++i, row += pitch) {
    JAXHEAP_UNROLL
    for (int j = 0; j < kMostPackets; ++j) {
      if (j < whole) move(i, j);
    }
    if (kLoad && whole < panel.width) panel[i][whole] = PacketOf<E>();
    for (int64_t j = whole * kSide; j < columns; ++j) {
      if constexpr (kLoad) SetEntry(panel[i], j, row[j]);
      if constexpr (!kLoad) row[j] = GetEntry<E>(panel[i], j);
    }
  }
}

template void MoveLanes<true, float>(const float*, int64_t, int64_t, Floats*, int64_t);
template void MoveLanes<true, double>(const double*, int64_t, int64_t, Doubles*, int64_t);
template void MoveLanes<false, float>(float*, int64_t, int64_t, Floats*, int64_t);
template void MoveLanes<false, double>(double*, int64_t, int64_t, Doubles*, int64_t);

#define JAXHEAP_INSTANTIATE(E)                                                         \
  template void MoveColumns<true, E>(const E*, int64_t, int64_t, Matrix<PacketOf<E>>); \
  template void MoveColumns<false, E>(E*, int64_t, int64_t, Matrix<PacketOf<E>>);
JAXHEAP_FOR_ELEMENTS(JAXHEAP_INSTANTIATE)
#undef JAXHEAP_INSTANTIATE

}  // namespace jaxheap::JAXHEAP_ISA
