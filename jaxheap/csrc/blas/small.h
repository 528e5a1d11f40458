// Level 3 routines for one matrix that stays in cache. The caller owns all memory, and keeps right
// factors and results as whole rows of packets, so nothing is allocated or repacked in between.
#pragma once

#include "blas/gemm.h"

namespace jaxheap::JAXHEAP_ISA {

// The triangles of A and B that hold their nonzero entries, and the one of C that is wanted.
struct Shapes {
  Shape a = Shape::kFull, b = Shape::kFull, c = Shape::kFull;
};

// C = AB or C += AB. A has the rows of C, and as many columns as B has rows.
template <class E>
JAXHEAP_NOINLINE void SmallGemm(const Matrix<PacketOf<E>>& c, bool add, const View<const E>& a,
                                const Matrix<PacketOf<E>>& b, Shapes shapes = {}) {
  using Packet = PacketOf<E>;
  constexpr int64_t kSide = kLanes<RealOf<E>>, kWidest = kTileColumns<Packet>;
  constexpr int64_t kBand = kIsComplex<E> && !kManyRegisters ? 4 : 12;  // whole tiles
  const bool banded = shapes.a != Shape::kFull || shapes.c != Shape::kFull;
  const int64_t band = banded ? kBand : c.rows;
  for (int64_t first = 0, width; first < b.width; first += width) {
    // A last panel of one packet would wait for its sums.
    width =
        kWidest > 2 && b.width - first == kWidest + 1 ? kWidest - 1 : Min(kWidest, b.width - first);
    const int64_t left = first * kSide, right = left + width * kSide;
    for (int64_t top = 0; top < c.rows; top += band) {
      const int64_t bottom = Min(top + band, c.rows);
      if (shapes.c == Shape::kLower && bottom <= left) continue;
      if (shapes.c == Shape::kUpper && top >= right) break;
      int64_t from = shapes.b == Shape::kLower ? left : 0;
      int64_t to = shapes.b == Shape::kUpper ? Min(right, b.rows) : b.rows;
      if (shapes.a == Shape::kUpper) from = Max(from, top);
      if (shapes.a == Shape::kLower) to = Min(to, bottom);
      if (from >= to && add) continue;
      if (from >= to) from = to = 0;
      GemmPanel<Packet>(View<Packet>(c).From(top, first), add, a.From(top, from),
                        View<Packet>(b).From(from, first), bottom - top, width, to - from);
    }
  }
}

// The entries of x as a left factor. Complex ones are interleaved into `spare`, which is as large.
template <class Packet, class E = ElementOf<Packet>>
JAXHEAP_INLINE View<const E> AsLeftFactor(const Matrix<Packet>& x, [[maybe_unused]] Packet* spare) {
  constexpr int64_t kSide = kLanes<RealOf<E>>;
  if constexpr (kIsComplex<E>) {
    E* const entries = reinterpret_cast<E*>(spare);
    StoreColumns(x, x.width * kSide, entries, x.width * kSide);
    return {entries, x.width * kSide, 1};
  } else {
    return {reinterpret_cast<const E*>(x.data), x.stride * kSide, 1};
  }
}

// The transpose of a square of x: of one packet in each row from `top`. Missing rows are zero.
template <class Packet>
struct TransposedSquare {
  using V = RealOf<Packet>;
  static constexpr int kSide = kLanes<ScalarOf<V>>;

  JAXHEAP_INLINE TransposedSquare(const Matrix<Packet>& x, int64_t top, int64_t packet) {
    JAXHEAP_UNROLL
    for (int i = 0; i < kSide; ++i) {
      Packet row = top + i < x.rows ? x[top + i][packet] : Packet();
      re_[i] = Re(row);
      if constexpr (kIsComplex<Packet>) im_[i] = row.im;
    }
    Transpose<ScalarOf<V>>(re_);
    if constexpr (kIsComplex<Packet>) Transpose<ScalarOf<V>>(im_);
  }

  // Calls body(i, row) on each of the first `count` rows.
  template <class Body>
  JAXHEAP_INLINE void ForEachRow(int64_t count, const Body& body) const {
    JAXHEAP_UNROLL
    for (int i = 0; i < kSide; ++i) {
      if (i >= count) continue;
      if constexpr (kIsComplex<Packet>) {
        body(i, Packet{re_[i], im_[i]});
      } else {
        body(i, re_[i]);
      }
    }
  }

 private:
  V re_[kSide], im_[kSide];
};

// L = Uᵀ or −Uᵀ, for an upper triangular U.
template <class Packet>
JAXHEAP_NOINLINE void TransposeUpper(Matrix<Packet> u, bool negate, Matrix<Packet> l) {
  constexpr int64_t kSide = TransposedSquare<Packet>::kSide;
  const auto sign = Splat<RealOf<Packet>>(negate ? -1 : 1);
  l.Clear();
  for (int64_t p = 0; p < u.width; ++p) {
    for (int64_t c = 0; c < Min(p + 1, l.width); ++c) {
      TransposedSquare<Packet>(u, c * kSide, p)
          .ForEachRow(l.rows - p * kSide, [&](int i, Packet row) JAXHEAP_LAMBDA {
            l[p * kSide + i][c] = Times(row, sign);
          });
    }
  }
}

// The column of each lane in a packet of a row, less the row: positive above the diagonal.
template <class V>
JAXHEAP_INLINE V PastDiagonal(int64_t row, int64_t packet) {
  V lanes;
  JAXHEAP_UNROLL
  for (int lane = 0; lane < kLanes<ScalarOf<V>>; ++lane) lanes[lane] = lane;
  return lanes + Splat<V>(packet * kLanes<ScalarOf<V>> - row);
}

template <class Packet>
JAXHEAP_NOINLINE void KeepUpperTriangle(Matrix<Packet> x) {
  using V = RealOf<Packet>;
  for (int64_t c = 0; c < x.width; ++c) {
    int64_t i = c * kLanes<ScalarOf<V>>;
    for (V past = PastDiagonal<V>(i, c); i < x.rows; ++i, past -= 1) {
      x[i][c] = Select(past >= 0, x[i][c], Packet());
    }
  }
}

// X = R⁻¹ by back substitution, for an upper triangle whose pivots have squares in range.
template <class E>
JAXHEAP_NOINLINE void SmallTrtri(View<const E> r, Matrix<PacketOf<E>> x) {
  using Packet = PacketOf<E>;
  constexpr int kMostRows = 4;
  const int64_t k = x.rows;
  x.Clear();
  for (int64_t i = 0; i < k; ++i) SetEntry(x[i], i, One<E>());
  for (int64_t bottom = k; bottom > 0; bottom -= kMostRows) {
    WithConstant<kMostRows>(bottom, [&](auto count) JAXHEAP_LAMBDA {
      constexpr int kRows = count();
      const int64_t top = bottom - kRows;
      const View<const E> rows(&r(top, 0), r.down, 1);
      E reciprocals[kRows];
      JAXHEAP_UNROLL
      for (int i = 0; i < kRows; ++i) reciprocals[i] = Inverse(rows(i, top + i));
      for (int64_t c = PacketAt<E>(top); c < x.width; ++c) {
        Packet sums[kRows];
        JAXHEAP_UNROLL
        for (int i = 0; i < kRows; ++i) sums[i] = x[top + i][c];
        for (int64_t l = Min(k, (c + 1) * kColumnsPerPacket<E>) - 1; l >= bottom; --l) {
          JAXHEAP_UNROLL
          for (int i = 0; i < kRows; ++i) {
            sums[i] = MulAdd<true>(Broadcast<Packet>(rows(i, l)), x[l][c], sums[i]);
          }
        }
        JAXHEAP_UNROLL
        for (int i = kRows - 1; i >= 0; --i) {
          JAXHEAP_UNROLL
          for (int l = kRows - 1; l > i; --l) {
            sums[i] = MulAdd<true>(Broadcast<Packet>(rows(i, top + l)), sums[l], sums[i]);
          }
          x[top + i][c] = sums[i] = Mul(Broadcast<Packet>(reciprocals[i]), sums[i]);
        }
      }
    });
  }
}

}  // namespace jaxheap::JAXHEAP_ISA
