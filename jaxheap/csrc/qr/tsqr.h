// The reduced QR of a very tall matrix, as a batch of blocks of rows. That keeps the work in cache,
// shares it among threads, and spares all stages but the first from being compensated.
//
// Each block gives a Q and a triangle. The QR of the stacked triangles, with the leftover rows
// below them, gives R. Each block's Q, times its part of the stack's Q, gives its rows of Q. The
// blocks depend on the shape alone, so the result does not depend on the threads.
#pragma once

#include "blas/gemm.h"
#include "qr/direct.h"
#include "qr/phases.h"

namespace jaxheap::JAXHEAP_ISA {

// The choice among all routes, in kernel.cc. Blocks start only at multiples of `period` rows.
template <class E>
void Qr(const QrProblem<E>& p, const Pool& pool, int64_t period = 1);

// The pivots, and so the phases of diag(R) under T and G, depend on the top square of A alone.
// Moves those phases from the positive Q into R.
template <class E>
void ImposeKinds(const QrProblem<E>& p, const E* a, E* q, int64_t q_rows, E* r, const Pool& pool) {
  const int64_t n = p.n;
  const Array<E> square(n, n);
  E* top = square.data;
  DirectQr<E>({.batch = 1, .m = n, .n = n, .r_rows = n, .kinds = p.kinds, .a = a, .r = top}, pool);
  for (int64_t i = 0; i < n; ++i) top[i] = Phase(top[i * n + i]);
  ImposePhases(top, q, r, q_rows, n, n, pool);
}

template <class E>
struct Blocks {
  int64_t batch, rows, n;
  E* q;
  Strides strides;
  const E* stack_q;
};

// GemmBlocks for rows that would fill their packets badly.
template <class N>
class BatchedBlockGemm {
 public:
  JAXHEAP_LAYOUT_TYPES(N);

  BatchedBlockGemm(Arena& arena, const Blocks<E>& blocks)
      : p_(blocks),
        q_(arena.TakeMatrix<Packet>(p_.rows, p_.n)),
        part_(arena.TakeMatrix<Packet>(p_.n, p_.n)) {}

  void Run(Group group, const Pool&) {
    MoveGroup<const E>(p_.q, p_.strides, group, q_);
    LoadGroup(p_.stack_q, group, part_);
    for (int64_t end = p_.n; end > 0; end -= kTileColumns<Packet>) {
      const int64_t first = Max<int64_t>(end - kTileColumns<Packet>, 0);
      GemmPanel<Packet, Packet>(View<Packet>(q_).From(0, first), false, q_,
                                View<Packet>(part_).From(0, first), p_.rows, end - first, end);
    }
    MoveGroup(p_.q, p_.strides, group, q_);
  }

 private:
  const Blocks<E> p_;
  const Matrix<Packet> q_, part_;
};

// Multiplies each block of q, in place, by its n × n part of the stack's Q. That part is upper
// triangular, as a stage does not touch a row whose generator entry is zero.
template <class E>
void GemmBlocks(E* q, const Strides& strides, const E* stack_q, int64_t blocks, int64_t rows,
                int64_t n, const Pool& pool) {
  if (n < kNarrowColumns &&
      (kIsComplex<E> || 2 * n < kNarrowColumns || n % kLanes<RealOf<E>> != 0)) {
    const double cycles = BlockGemmCycles<E>(rows, n);
    return ForEachGroup<BatchedBlockGemm, PacketOf<E>>(
        Blocks<E>{
            .batch = blocks, .rows = rows, .n = n, .q = q, .strides = strides, .stack_q = stack_q},
        pool, cycles);
  }
  const bool by_rows = strides.across == 1;
  const size_t block_bytes = by_rows && n > kGemmDepth ? rows * n * sizeof(E) : 0;
  ParallelFor(WorthWaking(pool, blocks * GemmCycles<E>(rows, n, n)), blocks, block_bytes,
              [&](int64_t block, char* scratch) {
                const View<const E> part = MatrixIn(stack_q, block, n, n);
                if (!by_rows) {
                  // The transposed product, whose columns may come in either order.
                  const View<E> own(q + block * strides.matrix - (strides.down > 0 ? 0 : rows - 1),
                                    strides.across, 1);
                  return Gemm<E>(own, false, n, {part.Transposed(), Shape::kLower},
                                 {own, n, rows, Shape::kFull, Pool()}, Pool());
                }
                E* own = q + block * strides.matrix;
                const E* copy =
                    block_bytes ? static_cast<E*>(std::memcpy(scratch, own, block_bytes)) : own;
                Gemm<E>({own, n, 1}, false, rows, {{copy, n, 1}},
                        {part, n, n, Shape::kUpper, Pool()}, Pool());
              });
}

// The stacks of a group of matrices make one batch.
template <class E>
void Tsqr(const QrProblem<E>& p, Group group, int64_t block_rows, const Pool& pool) {
  const int64_t n = p.n, blocks = p.m / block_rows;
  const int64_t in_blocks = blocks * block_rows, leftover = p.m - in_blocks;
  const int64_t in_triangles = blocks * n, stack_rows = in_triangles + leftover;
  auto a = [&](int64_t i) { return AOf(p, group.first + i); };
  auto q = [&](int64_t i) { return QOf(p, group.first + i); };
  auto below_triangles = [&](E* stack) { return View<E>(stack + in_triangles * n, n, 1); };
  const Strides q_blocks = BlocksOf(q(0), block_rows);
  E* r = p.r + group.first * n * n;

  const Array<E> stacks((p.q ? 2 : 1) * group.count, stack_rows * n);
  auto stack_q = [&](int64_t i) { return p.q ? &stacks(group.count + i, 0) : nullptr; };
  for (int64_t i = 0; i < group.count; ++i) {
    DirectQr<E>({.batch = blocks,
                 .m = block_rows,
                 .n = n,
                 .r_rows = n,
                 .a = a(i).data,
                 .r = &stacks(i, 0),
                 .q = q(i).data,
                 .a_strides = BlocksOf(a(i), block_rows),
                 .q_strides = q_blocks},
                pool);
    if (leftover) CopyEntries(a(i).From(in_blocks, 0), below_triangles(&stacks(i, 0)), leftover, n);
  }
  // A stack's own blocks have pivots if they start at a triangle's top.
  Qr<E>({.batch = group.count,
         .m = stack_rows,
         .n = n,
         .r_rows = n,
         .a = stacks.data,
         .r = r,
         .q = stack_q(0),
         .r_strides = p.r_strides},
        pool, n);
  for (int64_t i = 0; i < group.count; ++i) {
    if (p.kinds) ImposeKinds(p, a(i).data, stack_q(i), stack_rows, r + i * n * n, pool);
    if (!p.q) continue;
    GemmBlocks(q(i).data, q_blocks, stack_q(i), blocks, block_rows, n, pool);
    if (leftover) CopyEntries<E>(below_triangles(stack_q(i)), q(i).From(in_blocks, 0), leftover, n);
  }
}

inline int64_t BlockRows(int64_t m, int64_t n, int64_t period) {
  if (n <= kNarrowColumns && m < kFewBlocksRows) return m / (kFewBlocks * period) * period;
  // An odd multiple of n, so that blocks do not lie a large power of two apart.
  return n * (Max(kBlockRows / n, kBlockAspect) | 1);
}

template <class E>
void QrByRows(const QrProblem<E>& p, const Pool& pool, int64_t period) {
  if (p.generators || p.r_rows != p.n || !IsVeryTall(p.m, p.n)) return DirectQr<E>(p, pool);
  constexpr int64_t kSize = kLanes<RealOf<E>>;
  const bool grouped = p.batch >= 2 * kSize && p.m * p.n * sizeof(PacketOf<E>) < kLightGroupBytes;
  const int64_t size = grouped ? kSize : 1, groups = CeilDiv(p.batch, size);
  const double cycles = size * TsqrCycles<E>(p.m, p.n);
  ForEachMatrix(groups, pool, cycles, [&](int64_t index, const Pool& threads) {
    const Group group{index * size, Min(size, p.batch - index * size)};
    Tsqr<E>(p, group, BlockRows(p.m, p.n, period), threads);
  });
}

}  // namespace jaxheap::JAXHEAP_ISA
