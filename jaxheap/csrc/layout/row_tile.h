// A tile of one tall matrix, with vectors that run down its columns: each lane takes a run of
// consecutive rows.
#pragma once

#include <algorithm>

#include "layout/scaling.h"
#include "layout/strided.h"

namespace jaxheap::JAXHEAP_ISA {

template <class E>
class RowTile : public Matrix<PacketOf<E>> {
 public:
  using Packet = PacketOf<E>;
  using T = RealOf<E>;
  using V = RealOf<Packet>;

  RowTile(Arena& arena, int64_t m, int64_t n, int64_t run)
      : Matrix<Packet>{arena.Take<Packet>(run * n), run, n, n},
        m_(m),
        padded_(arena.Take<E>(height() * n)) {}

  JAXHEAP_INLINE int64_t height() const { return kLanes<T> * this->rows; }
  // Of the tiles in the matrix.
  int64_t count() const { return CeilDiv(m_, height()); }

  // Setting an entry writes a whole packet, which is soon read as one.
  JAXHEAP_INLINE E Get(uint32_t row, int64_t column) const {
    const uint32_t run = this->rows;
    return GetEntry<E>((*this)[row % run] + column, row / run);
  }
  JAXHEAP_INLINE void Set(uint32_t row, int64_t column, E entry) const {
    const uint32_t run = this->rows;
    Packet& packet = (*this)[row % run][column];
    packet =
        Select(LaneNumbers<T>() == static_cast<T>(row / run), Broadcast<Packet>(entry), packet);
  }

  JAXHEAP_NOINLINE void ClearAbove(int64_t row, int64_t column) const {
    for (int64_t i = 0; i < this->rows; ++i) {
      Packet& packet = (*this)[i][column];
      packet = Select(RowNumbers(i) < static_cast<T>(row), Packet(), packet);
    }
  }

  // The first row whose entry in this column is not zero, or height().
  JAXHEAP_NOINLINE int64_t FirstNonzero(int64_t column) const {
    V first = Splat<V>(static_cast<T>(height()));
    for (int64_t i = this->rows - 1; i >= 0; --i) {
      const Packet x = (*this)[i][column];  // A magnitude may miss a NaN, and a square underflow.
      first = (Magnitude(x) == V()) & (Abs2(x) == V()) ? first : RowNumbers(i);
    }
    return static_cast<int64_t>(
        FoldLanes(first, [](V x, V y) JAXHEAP_LAMBDA { return Min(x, y); }));
  }

  // Loads tile t, padded with zeros, or stores it if the matrix is not const.
  template <class Entry>
  void Move(View<Entry> matrix, int64_t t) const {
    constexpr bool kLoad = std::is_const_v<Entry>;
    const int64_t n = this->width, rows = height(), used = Min(m_ - t * rows, rows);
    auto move = [&](View<Entry> from) {
      MoveGroup<Entry, Packet>(from.data, BlocksOf(from, this->rows), {0, kLanes<T>}, *this);
    };
    matrix = matrix.From(t * rows, 0);
    if (used == rows) return move(matrix);
    const Strides order =
        matrix.across == 1 ? Strides() : Strides::Transposed(rows, n, matrix.down < 0);
    const View<E> padded = MatrixIn(padded_, order, 0, rows, n);
    if constexpr (kLoad) {
      const int64_t filled = matrix.across == 1 ? used * n : 0;
      std::fill(padded_ + filled, padded_ + rows * n, E());
      CopyEntries(matrix, padded, used, n);
    }
    move(padded);
    if constexpr (!kLoad) CopyEntries<E>(padded, matrix, used, n);
  }

  // The size of each column's largest entry in the first `tiles` tiles, in all lanes. The first
  // tile stays loaded. `largest` has room for two rows.
  JAXHEAP_NOINLINE void FindLargest(View<const E> matrix, int64_t tiles, V* largest) const {
    const int64_t n = this->width;
    std::fill_n(largest, n, V());
    for (int64_t t = tiles - 1; t >= 0; --t) {
      Move(matrix, t);
      for (int64_t c = 0; c < n; c += kWidestPanel) {
        WithConstant<kWidestPanel>(n - c, [&](auto width) JAXHEAP_LAMBDA {
          JAXHEAP_ISA::FindLargest<width()>(this->Packets(c, width()), largest + n + c);
        });
      }
      for (int64_t c = 0; c < n; ++c) largest[c] = Max(largest[c], largest[n + c]);
    }
    auto larger = [](V x, V y) JAXHEAP_LAMBDA { return Max(x, y); };
    for (int64_t c = 0; c < n; ++c) largest[c] = Splat<V>(FoldLanes(largest[c], larger));
  }

 private:
  JAXHEAP_INLINE V RowNumbers(int64_t i) const {
    return LaneNumbers<T>() * static_cast<T>(this->rows) + static_cast<T>(i);
  }

  const int64_t m_;
  E* const padded_;
};

}  // namespace jaxheap::JAXHEAP_ISA
