// What the two modes of the derivative of one small or narrow matrix have in common. All of their
// squares stay in cache, in one workspace. An R that may lack full rank is left to the general
// code.
#pragma once

#include "rank/small.h"

namespace jaxheap::JAXHEAP_ISA {

// The factors of an m × n matrix, and the products with Q, which take a block of rows at a time.
template <class N>
class SmallFactors {
 public:
  JAXHEAP_LAYOUT_TYPES(N);
  const int64_t m, n, k;
  const Matrix<Packet> r, inverse;

  SmallFactors(Arena& arena, int64_t m, int64_t n)
      : m(m),
        n(n),
        k(Min(m, n)),
        r(Take(arena, k, n)),
        inverse(Take(arena, k, k)),
        block_(Take(arena, Min(m, kSmallBlockRows), n)) {}

  static JAXHEAP_INLINE Matrix<Packet> Take(Arena& arena, int64_t rows, int64_t columns) {
    const int64_t width = WidthOf<E>(columns);
    return {arena.Take<Packet>(rows * width), rows, width, width};
  }

  // Fills `inverse` once `r` holds these entries, and returns whether R clearly has full rank.
  bool Invert(View<const E> entries) const {
    return InvertIfClearlyFullRank<E>(entries, r, m, inverse, reinterpret_cast<V*>(block_.data));
  }

  // C = QᵀZ or QᴴZ, for a dense Z.
  JAXHEAP_NOINLINE void Project(const Matrix<Packet>& c, View<const E> q, bool conjugate,
                                View<const E> z) const {
    for (int64_t top = 0; top < m; top += block_.rows) {
      const Matrix<Packet> block = BlockAt(top, c.width);
      LoadColumns(&z(top, 0), z.down, z.down, block);
      if (kIsComplex<E> && conjugate) Conjugate(block);
      SmallGemm<E>(c, top > 0, q.From(top, 0).Transposed(), block);
    }
    if (kIsComplex<E> && conjugate) Conjugate(c);
  }

  // C = QS + ZW or conj(QS) + ZW, for a dense C and a triangular W. Z may be null, or C itself.
  JAXHEAP_NOINLINE void Expand(View<E> c, View<const E> q, const Matrix<Packet>& s, Shape s_shape,
                               bool conjugate, View<const E> z, const Matrix<Packet>& w,
                               Shape w_shape) const {
    for (int64_t top = 0; top < m; top += block_.rows) {
      const Matrix<Packet> block = BlockAt(top, s.width);
      SmallGemm<E>(block, false, q.From(top, 0), s, {.b = s_shape});
      if (kIsComplex<E> && conjugate) Conjugate(block);
      if (z.data) SmallGemm<E>(block, true, z.From(top, 0), w, {.b = w_shape});
      StoreColumns(block, c.down, &c(top, 0), c.down);
    }
  }

 private:
  Matrix<Packet> BlockAt(int64_t top, int64_t width) const {
    return {block_.data, Min(block_.rows, m - top), width, width};
  }

  const Matrix<Packet> block_;
};

// Calls body(i, c, x, y) on the packets of a square X that reach its lower triangle, a square at a
// time. x is packet c of row i, and y is that of Xᴴ.
template <class Packet, class Body>
JAXHEAP_INLINE void ForEachLowerPacket(Matrix<Packet> x, const Body& body) {
  constexpr int64_t kSide = TransposedSquare<Packet>::kSide;
  for (int64_t p = 0; p < x.width; ++p) {
    for (int64_t c = 0; c <= p; ++c) {
      TransposedSquare<Packet>(x, c * kSide, p)
          .ForEachRow(x.rows - p * kSide, [&](int i, Packet opposite) JAXHEAP_LAMBDA {
            body(p * kSide + i, c, x[p * kSide + i][c], Conj(opposite));
          });
    }
  }
}

// X ← its strict lower triangle and the imaginary part of its diagonal.
template <class Packet>
JAXHEAP_NOINLINE void KeepSkewHalf(Matrix<Packet> x) {
  using V = RealOf<Packet>;
  for (int64_t c = 0; c < x.width; ++c) {
    const int64_t end = Min<int64_t>(x.rows, (c + 1) * kLanes<ScalarOf<V>>);
    V past = PastDiagonal<V>(0, c);
    for (int64_t i = 0; i < end; ++i, past -= 1) {
      Packet kept = Select(past < 0, x[i][c], Packet());
      if constexpr (kIsComplex<Packet>) kept.im = past <= 0 ? x[i][c].im : V();
      x[i][c] = kept;
    }
  }
}

// X ← X − Y, for matrices without gaps between their rows.
template <class Packet>
JAXHEAP_INLINE void Subtract(Matrix<Packet> x, Matrix<Packet> y) {
  for (int64_t i = 0; i < x.rows * x.width; ++i) x.data[i] = Minus(x.data[i], y.data[i]);
}

}  // namespace jaxheap::JAXHEAP_ISA
