// Whole rows of packets in either layout, for code that works on pairs of rows.
#pragma once

#include "layout/packing.h"
#include "simd/reductions.h"

namespace jaxheap::JAXHEAP_ISA {

// N is an entry: an element of a matrix that is alone, or a packet with one matrix in each lane.
template <class N>
struct Rows {
  using R = RealOf<N>;
  using Packet = Like<N, Vector<ScalarOf<R>>>;
  static constexpr bool kAlone = kIsScalar<R>;
  static constexpr int64_t kSpan = kAlone ? kLanes<ScalarOf<R>> : 1;  // columns to a packet

  static JAXHEAP_INLINE int64_t PacketAt(uint64_t column) { return column / kSpan; }
  static JAXHEAP_INLINE int64_t Width(int64_t columns) { return PacketAt(columns + kSpan - 1); }
  static JAXHEAP_NOINLINE Matrix<Packet> Take(Arena& arena, int64_t rows, int64_t columns) {
    return arena.TakeMatrix<Packet>(rows, Width(columns));
  }

  // One row of a matrix that is alone, from the packet that holds column `first`, padded with
  // zeros.
  static JAXHEAP_NOINLINE void LoadRow(const N* from, int64_t first, int64_t columns, Packet* to) {
    const int64_t whole = PacketAt(columns);
    for (int64_t c = PacketAt(first); c < whole; ++c) to[c] = LoadPacket(from + c * kSpan);
    if (whole * kSpan < columns) to[whole] = Packet();
    for (int64_t j = whole * kSpan; j < columns; ++j) SetEntry(to, j, from[j]);
  }

  // Likewise, with zeros before column `first`.
  static JAXHEAP_NOINLINE void StoreRow(const Packet* from, int64_t first, int64_t columns, N* to) {
    const int64_t whole = PacketAt(columns);
    for (int64_t c = PacketAt(first); c < whole; ++c) StorePacket(from[c], to + c * kSpan);
    for (int64_t j = whole * kSpan; j < columns; ++j) to[j] = GetEntry<N>(from, j);
    if (first > 0) std::memset(to, 0, Min(first, columns) * sizeof(N));
  }

  static JAXHEAP_INLINE void ClearBefore(int64_t column, Packet* row, int64_t first_packet = 0) {
    for (int64_t c = first_packet; c < PacketAt(column); ++c) row[c] = Packet();
    for (int64_t j = PacketAt(column) * kSpan; j < column; ++j) SetEntry(row, j, N());
  }

  // The buffer's matrices have the rows of `matrix`, and `columns` columns. Entries more than
  // `band` below the diagonal are taken as zero, here and in Store.
  static JAXHEAP_NOINLINE void Load(const void* buffer, Group group, int64_t columns,
                                    Matrix<Packet> matrix, int64_t band = kFull) {
    if constexpr (!kAlone) LoadGroup(buffer, group, matrix);
    for (int64_t i = 0; i < matrix.rows; ++i) {
      const int64_t first = First(i, band, columns);
      if constexpr (kAlone) {
        const N* from = static_cast<const N*>(buffer) + (group.first * matrix.rows + i) * columns;
        LoadRow(from, first, columns, matrix[i]);
      }
      ClearBefore(first, matrix[i]);
    }
  }

  static JAXHEAP_NOINLINE void Store(Matrix<Packet> matrix, int64_t columns, Group group,
                                     void* buffer, int64_t band = kFull) {
    for (int64_t i = 0; i < matrix.rows; ++i) {
      if constexpr (kAlone) {
        N* to = static_cast<N*>(buffer) + (group.first * matrix.rows + i) * columns;
        StoreRow(matrix[i], First(i, band, columns), columns, to);
      } else {
        ClearBefore(First(i, band, columns), matrix[i]);
      }
    }
    if constexpr (!kAlone) StoreGroup(matrix, group, buffer);
  }

  // These work on the packets from `first` up to `end`.
  static JAXHEAP_NOINLINE void Scale(const N& factor, Packet* row, int64_t first, int64_t end) {
    Packet spread = Broadcast<Packet>(factor);
    for (int64_t c = first; c < end; ++c) row[c] = Mul(spread, row[c]);
  }

  // y += factor·x
  static JAXHEAP_INLINE void Add(N factor, const Packet* x, Packet* y, int64_t first, int64_t end) {
    Packet spread = Broadcast<Packet>(factor);
    for (int64_t c = first; c < end; ++c) y[c] = MulAdd(spread, x[c], y[c]);
  }

  // Σ x̄·y
  static JAXHEAP_INLINE N Dot(const Packet* x, const Packet* y, int64_t first, int64_t end) {
    Packet even = Packet(), odd = Packet();
    for (; first + 1 < end; first += 2) {
      even = MulAdd<false, true>(x[first], y[first], even);
      odd = MulAdd<false, true>(x[first + 1], y[first + 1], odd);
    }
    if (first < end) even = MulAdd<false, true>(x[first], y[first], even);
    return Total(Plus(even, odd));
  }

  // The sum of the entries of a row that share a packet.
  static JAXHEAP_INLINE N Total(Packet packet) {
    if constexpr (kAlone) {
      return SumOfLanes(packet);
    } else {
      return packet;
    }
  }

 private:
  static constexpr int64_t kFull = std::numeric_limits<int64_t>::max();
  static JAXHEAP_INLINE int64_t First(int64_t row, int64_t band, int64_t columns) {
    return Min(Max<int64_t>(row - band, 0), columns);
  }
};

}  // namespace jaxheap::JAXHEAP_ISA
