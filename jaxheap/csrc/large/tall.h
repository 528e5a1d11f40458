// The reduced QR of a very tall matrix, as a batch of blocks of rows. That keeps the work in cache,
// shares it among threads, and spares all stages but the first from being careful.
//
// Each block gives a Q and a triangle. The QR of the stacked triangles, with the leftover rows
// below them, gives R. Each block's Q, times its part of the stack's Q, gives its rows of Q. The
// blocks depend on the shape alone, so the result does not depend on the batch or the threads.
#pragma once

#include "large/layouts.h"
#include "large/multiply.h"

namespace jaxheap::JAXHEAP_ISA {

template <class E>
void Qr(const QrProblem& p, const Pool& pool);

// The pivots, and so the phases of diag(R) under T and G, depend on the top square of A alone.
// Moves those phases from the positive Q into R.
template <class E>
void ImposeKinds(const QrProblem& p, const E* a, E* q, int64_t q_rows, E* r, const Pool& pool) {
  const int64_t n = p.n;
  const Array<E> square(n, n);
  E* top = square.data;
  DirectQr<E>({1, n, n, n, p.kinds, a, top, nullptr, nullptr}, pool);
  for (int64_t i = 0; i < n; ++i) {
    top[i] = Phase(top[i * n + i]);
    for (int64_t j = i; j < n; ++j) r[i * n + j] = Mul(top[i], r[i * n + j]);
  }
  for (int64_t i = 0; i < q_rows; ++i) {
    for (int64_t j = 0; j < n; ++j) q[i * n + j] = Mul(Conj(top[j]), q[i * n + j]);
  }
}

template <class E>
struct Blocks {
  int64_t batch, rows, n;
  E* q;
  const E* stack_q;
};

// MultiplyBlocks for rows that would fill their cells badly.
template <class E, class Cell = CellOf<E>>
class LanesBlocks {
 public:
  LanesBlocks(Arena& arena, const Blocks<E>& blocks)
      : p_(blocks),
        q_(arena.TakeMatrix<Cell>(p_.rows, p_.n)),
        part_(arena.TakeMatrix<Cell>(p_.n, p_.n)) {}

  void Run(Group group) {
    LoadGroup(p_.q, group, q_);
    LoadGroup(p_.stack_q, group, part_);
    for (int64_t end = p_.n; end > 0; end -= kTileColumns<Cell>) {
      const int64_t first = Max<int64_t>(end - kTileColumns<Cell>, 0);
      AddPanel<Cell, Cell>(View<Cell>(q_).From(0, first), false, q_,
                           View<Cell>(part_).From(0, first), p_.rows, end - first, end);
    }
    StoreGroup(q_, group, p_.q);
  }

 private:
  const Blocks<E> p_;
  const Matrix<Cell> q_, part_;
};

// Multiplies each block of q, in place, by its n × n part of the stack's Q. That part is upper
// triangular, as a stage does not touch a row whose generator entry is zero.
template <class E>
void MultiplyBlocks(E* q, const E* stack_q, int64_t blocks, int64_t rows, int64_t n,
                    const Pool& pool) {
  if (n < 16 && (kIsComplex<E> || n % kLanes<RealOf<E>> != 0)) {
    const double cycles = Costs<E>::kPerCell * rows * n * (5 + 0.3 * n);
    return ForEachGroup<LanesBlocks<E>, CellOf<E>>(Blocks<E>{blocks, rows, n, q, stack_q}, pool,
                                                   cycles);
  }
  const size_t block_bytes = n > Multiplier<E>::kDepth ? rows * n * sizeof(E) : 0;
  ParallelFor(WorthWaking(pool, blocks * ProductCycles<E>(rows, n, n)), blocks, block_bytes,
              [&](int64_t block, char* scratch) {
                E* own = q + block * rows * n;
                const E* copy =
                    block_bytes ? static_cast<E*>(std::memcpy(scratch, own, block_bytes)) : own;
                Multiply<E>({own, n, 1}, false, rows, {{copy, n, 1}},
                            {{stack_q + block * n * n, n, 1}, n, n, Shape::kUpper, Pool()}, Pool());
              });
}

template <class E>
void TallQr(const QrProblem& p, int64_t index, int64_t block_rows, const Pool& pool) {
  const int64_t n = p.n, blocks = p.m / block_rows;
  const int64_t in_blocks = blocks * block_rows * n, leftover = p.m * n - in_blocks;
  const int64_t in_triangles = blocks * n * n, stack_rows = (in_triangles + leftover) / n;
  const E* a = static_cast<const E*>(p.a) + index * p.m * n;
  E* r = static_cast<E*>(p.r) + index * n * n;
  E* q = p.q ? static_cast<E*>(p.q) + index * p.m * n : nullptr;

  const Array<E> stacks((q ? 2 : 1) * stack_rows, n);
  E* stack = stacks.data;
  E* stack_q = q ? stack + stack_rows * n : nullptr;
  DirectQr<E>({blocks, block_rows, n, n, nullptr, a, stack, q, nullptr}, pool);
  std::memcpy(stack + in_triangles, a + in_blocks, leftover * sizeof(E));
  Qr<E>({1, stack_rows, n, n, nullptr, stack, r, stack_q, nullptr}, pool);
  if (p.kinds) ImposeKinds(p, a, stack_q, q ? stack_rows : 0, r, pool);
  if (!q) return;
  MultiplyBlocks(q, stack_q, blocks, block_rows, n, pool);
  std::memcpy(q + in_blocks, stack_q + in_triangles, leftover * sizeof(E));
}

template <class E>
void Qr(const QrProblem& p, const Pool& pool) {
  // A multiple of n, so that the blocks of a stack start at a triangle's top and have pivots. An
  // odd one, so that blocks do not lie a large power of two apart.
  const int64_t block_rows = p.n * (Max<int64_t>(224 / p.n, 7) | 1);
  if (p.generators || p.r_rows != p.n || !IsVeryTall(p.m, p.n)) return DirectQr<E>(p, pool);
  const Team team = ShareOut(pool, p.batch, ProductCycles<E>(p.m, p.n, 4 * p.n));
  ParallelFor(team.across, p.batch, 0,
              [&](int64_t index, char*) { TallQr<E>(p, index, block_rows, team.within); });
}

}  // namespace jaxheap::JAXHEAP_ISA
