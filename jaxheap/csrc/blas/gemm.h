// gemm: products of row-major matrices of elements, blocked for the caches.
#pragma once

#include "blas/microkernels.h"
#include "layout/chooser.h"
#include "layout/strided.h"

namespace jaxheap::JAXHEAP_ISA {

// The zeros of a triangular factor must be stored, but most of them are passed over.
enum class Shape { kFull, kUpper, kLower };

template <class E>
constexpr int64_t kGemmColumns = kTileColumns<PacketOf<E>> * kLanes<RealOf<E>>;

// The right factor of a product, repacked as panels of packets.
template <class E>
class RightFactor {
 public:
  using Packet = PacketOf<E>;
  const int64_t depth, columns;
  const Shape shape;

  RightFactor(View<const E> b, int64_t depth, int64_t columns, Shape shape, const Pool& pool)
      : depth(depth),
        columns(columns),
        shape(shape),
        memory_(depth * CeilDiv(columns, kLanes<RealOf<E>>) * sizeof(Packet)) {
    ParallelFor(WorthWaking(pool, 1.0 * depth * columns), CeilDiv(columns, kGemmColumns<E>), 0,
                [&](int64_t index, char*) { Pack(b, index * kGemmColumns<E>); });
  }

  // The panel that starts at a column.
  Matrix<Packet> PanelAt(int64_t first) const {
    const int64_t width = CeilDiv(Min(kGemmColumns<E>, columns - first), kLanes<RealOf<E>>);
    Packet* data = reinterpret_cast<Packet*>(memory_.data()) + first / kLanes<RealOf<E>> * depth;
    return {data, depth, width, width};
  }
  // The rows of that panel that are not all zero.
  int64_t Top(int64_t first) const { return shape == Shape::kLower ? Min(first, depth) : 0; }
  int64_t Bottom(int64_t first) const {
    return shape == Shape::kUpper ? Min(depth, first + kGemmColumns<E>) : depth;
  }

 private:
  void Pack(View<const E> b, int64_t first) const {
    const Matrix<Packet> panel = PanelAt(first).Rows(Top(first), Bottom(first) - Top(first));
    const int64_t count = Min(kGemmColumns<E>, columns - first);
    MoveColumns(b.From(Top(first), first), count, panel);
  }

  const Memory memory_;
};

// The left factor: ±A or ±conj(A), for an A stored by rows or by columns.
template <class E>
struct LeftFactor {
  View<const E> a;
  Shape shape = Shape::kFull;
  bool negate = false, conjugate = false;
};

// C = AB or C += AB, a block of rows at a time.
template <class E>
class BlockGemm {
 public:
  using Packet = PacketOf<E>;

  explicit BlockGemm(Arena& arena)
      : a_(arena.Take<E>((kGemmRows<E> + kPad) * (kGemmDepth + kPad))),
        c_(arena.Take<Packet>(kGemmRows<E> * kTileColumns<Packet>)) {}

  // Rows `top` to `bottom` of C, at most kGemmRows<E>. Outside its `wanted` triangle C may be left
  // as it is.
  JAXHEAP_NOINLINE void Run(View<E> c, bool add, const LeftFactor<E>& left, const RightFactor<E>& b,
                            int64_t top, int64_t bottom, Shape wanted = Shape::kFull) const {
    const int64_t rows = bottom - top;
    const int64_t begin = left.shape == Shape::kUpper ? top : 0;
    const int64_t end = left.shape == Shape::kLower ? Min(bottom, b.depth) : b.depth;
    const int64_t step = CeilDiv(end - begin, CeilDiv(end - begin, kGemmDepth));
    for (int64_t l = begin; l < end; l += step, add = true) {
      const int64_t depth = Min(step, end - l);
      const View<const E> a = Block(left, top, rows, l, depth);
      // From the right, so that C may be A itself if B is upper triangular and at most kGemmDepth
      // deep.
      for (int64_t j = (b.columns - 1) / kWidth * kWidth; j >= 0; j -= kWidth) {
        const int64_t from = Max(l, b.Top(j)), to = Min(l + depth, b.Bottom(j));
        if (add && from >= to) continue;
        if (wanted == Shape::kLower && j >= bottom) continue;
        if (wanted == Shape::kUpper && j + kWidth <= top) continue;
        const int64_t columns = Min(kWidth, b.columns - j);
        const Matrix<Packet> panel = b.PanelAt(j), sums{c_, rows, panel.width, panel.width};
        const int64_t count = Max<int64_t>(to - from, 0), skipped = count ? from - l : 0;
        // Whole packets of real numbers need no packing.
        const bool direct = !kIsComplex<E> && columns % kLanes<RealOf<E>> == 0;
        const int64_t down = direct ? c.down * sizeof(E) : panel.width * sizeof(Packet);
        const LoosePackets target{
            direct ? reinterpret_cast<char*>(&c(top, j)) : reinterpret_cast<char*>(c_), down,
            sizeof(Packet)};
        if (add && !direct) LoadColumns(&c(top, j), c.down, columns, sums);
        GemmPanel<Packet>(target, add, a.From(0, skipped), panel.Rows(l + skipped, count), rows,
                          panel.width, count);
        if (!direct) StoreColumns(sums, columns, &c(top, j), c.down);
      }
    }
  }

 private:
  static constexpr int64_t kPad = 64 / sizeof(E), kWidth = kGemmColumns<E>;

  // A block of the left factor, copied if it needs signs or if its lines lie far apart.
  View<const E> Block(const LeftFactor<E>& left, int64_t i, int64_t rows, int64_t l,
                      int64_t depth) const {
    using T = RealOf<E>;
    const View<const E> a = left.a.From(i, l);
    const bool by_rows = a.across == 1, conjugate = kIsComplex<E> && left.conjugate;
    const int64_t pitch = by_rows ? a.down : a.across;
    if (!left.negate && !conjugate && pitch * sizeof(E) <= kAliasBytes) return a;

    const int64_t lines = by_rows ? rows : depth, length = by_rows ? depth : rows;
    const int64_t size = length * (sizeof(E) / sizeof(T)), own_pitch = length + kPad;
    Vector<T> signs = Splat<Vector<T>>(left.negate ? -1 : 1);
    for (int lane = 1; conjugate && lane < kLanes<T>; lane += 2) signs[lane] = -signs[lane];
    for (int64_t line = 0; line < lines; ++line) {
      const T* from = reinterpret_cast<const T*>(a.data + line * pitch);
      T* to = reinterpret_cast<T*>(a_ + line * own_pitch);
      int64_t at = 0;
      for (; at + kLanes<T> <= size; at += kLanes<T>) {
        StoreVector(LoadVector(from + at) * signs, to + at);
      }
      for (; at < size; ++at) to[at] = from[at] * signs[at % 2];
    }
    return by_rows ? View<const E>(a_, own_pitch, 1) : View<const E>(a_, 1, own_pitch);
  }

  E* const a_;
  Packet* const c_;
};

// Runs body(multiplier, top, bottom) on blocks that cover `rows` rows, and take `cycles` in all.
template <class E, class Body>
void ForEachRowBlock(int64_t rows, double cycles, const Pool& pool, const Body& body) {
  const int64_t blocks = CeilDiv(rows, kGemmRows<E>);
  const int64_t size = CeilDiv(CeilDiv(rows, blocks), 12) * 12;  // whole tiles
  ParallelFor(WorthWaking(pool, cycles), CeilDiv(rows, size), BytesFor<BlockGemm<E>>(),
              [&](int64_t block, char* scratch) {
                Arena arena(scratch);
                body(BlockGemm<E>(arena), block * size, Min(rows, (block + 1) * size));
              });
}

template <class E>
void Gemm(View<E> c, bool add, int64_t rows, const LeftFactor<E>& a, const RightFactor<E>& b,
          const Pool& pool, Shape wanted = Shape::kFull) {
  ForEachRowBlock<E>(rows, GemmCycles<E>(rows, b.columns, b.depth), pool,
                     [&](const BlockGemm<E>& gemm, int64_t top, int64_t bottom) {
                       gemm.Run(c, add, a, b, top, bottom, wanted);
                     });
}

// B = QᵀZ or QᴴZ, for a Z of n columns. A tall product is summed from parts, whose sizes depend on
// the shape alone.
template <class E>
void GemmTransposed(View<E> b, View<const E> q, bool conjugate, View<const E> z, int64_t m,
                    int64_t k, int64_t n, const Pool& pool) {
  const int64_t rows = Max<int64_t>(kPartAspect * k, kPartRows), parts = CeilDiv(m, rows);
  auto part = [&](View<E> result, int64_t top, const Pool& threads) {
    Gemm<E>(result, false, k, {q.From(top, 0).Transposed(), Shape::kFull, false, conjugate},
            {z.From(top, 0), Min(rows, m - top), n, Shape::kFull, threads}, threads);
  };
  if (parts == 1) return part(b, 0, pool);
  const Array<E> results(parts * k, n);
  const Pool across = WorthWaking(pool, GemmCycles<E>(k, n, m));
  Pool within = across;
  within.threads = Max<int64_t>(across.threads / parts, 1);
  ParallelFor(across, parts, 0,
              [&](int64_t i, char*) { part(results.From(i * k, 0), i * rows, within); });
  for (int64_t i = 0; i < parts * k; ++i) {
    E* row = &b(i % k, 0);
    for (int64_t j = 0; j < n; ++j) row[j] = i < k ? results(i, j) : Plus(row[j], results(i, j));
  }
}

}  // namespace jaxheap::JAXHEAP_ISA
