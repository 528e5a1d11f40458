// Applying stages, or their adjoints, to a strip: a few cells of every row. Nearly all the time
// goes here. The running sums of the strip stay in registers while the rows pass by.
#pragma once

#include "heap/stages.h"

namespace jaxheap::JAXHEAP_ISA {

// Six vectors of sums hide the latency of a multiply-add, and leave room in 16 registers.
template <class Cell>
constexpr int kStripCells = kIsComplex<Cell> ? 3 : 6;

// One stage on real cells is limited by its stores, and on a narrow strip by latency. So three
// stages share a pass where they can, over half as many cells or fewer.
constexpr int kFusedStages = 3;
template <class Cell>
constexpr int kFusedCells = kStripCells<Cell> / 2;

// kDepth stages from k, on kWidth cells of the rows from `top` to `bottom`. Those rows include the
// heaps' rows or lie wholly below them; the heaps' rows hold the sums between calls. The adjoint
// runs upwards, with gather and spread conjugated and exchanged.
template <bool kAdjoint, bool kRotates, int kDepth, int kWidth, class N, class Cell>
JAXHEAP_NOINLINE void SweepRows(const Stages<N>& stages, int64_t k, Cell* data, int64_t stride,
                                int64_t top, int64_t bottom) {
  constexpr int kDirection = kAdjoint ? -1 : 1;
  const bool at_top = top <= k, at_bottom = bottom == stages.rows();
  top = Max(top, k + kDepth);
  Cell sums[kDepth][kWidth];
  const Step<N>* steps[kDepth];
  [[maybe_unused]] const auto* gains = stages.gains(k, top);

  auto copy = [](const Cell* from, Cell* to) JAXHEAP_LAMBDA {
    JAXHEAP_UNROLL
    for (int c = 0; c < kWidth; ++c) to[c] = from[c];
  };
  auto multiply = [](N factor, Cell* cells) JAXHEAP_LAMBDA {
    Cell cell = Broadcast<Cell>(kAdjoint ? Conj(factor) : factor);
    JAXHEAP_UNROLL
    for (int c = 0; c < kWidth; ++c) cells[c] = Mul(cell, cells[c]);
  };
  // Takes row top + i through the first `depth` stages.
  auto pass = [&](int64_t i, int depth, const Cell* from, Cell* to) JAXHEAP_LAMBDA {
    Cell row[kWidth];
    JAXHEAP_UNROLL
    for (int n = 0; n < depth; ++n) {
      const int d = kAdjoint ? depth - 1 - n : n;
      Cell in = Broadcast<Cell>(kAdjoint ? steps[d][i].spread : steps[d][i].gather);
      Cell out = Broadcast<Cell>(kAdjoint ? steps[d][i].gather : steps[d][i].spread);
      JAXHEAP_UNROLL
      for (int c = 0; c < kWidth; ++c) {
        Cell entry = n == 0 ? from[c] : row[c];
        Cell kept_entry = entry, kept_sum = sums[d][c];
        if constexpr (kRotates) {
          kept_entry = Times(kept_entry, Splat<RealOf<Cell>>(gains[i].row));
          kept_sum = Times(kept_sum, Splat<RealOf<Cell>>(gains[i].heap));
        }
        (n == depth - 1 ? to : row)[c] = MulAdd<!kAdjoint, kAdjoint>(out, sums[d][c], kept_entry);
        sums[d][c] = MulAdd<kAdjoint, kAdjoint>(in, entry, kept_sum);
      }
    }
  };

  JAXHEAP_UNROLL
  for (int d = 0; d < kDepth; ++d) {
    steps[d] = stages.steps(k + d, top);
    copy(data + (k + d) * stride, sums[d]);
    if (kAdjoint && at_bottom) multiply(stages[k + d].close, sums[d]);
    if (!kAdjoint && at_top) {
      pass(d - kDepth, d, sums[d], sums[d]);
      multiply(stages[k + d].open, sums[d]);
    }
  }

  // A tile's steps are too short a run for the hardware to fetch ahead, so fetch the next stages'.
  const int64_t ahead = kDirection * kDepth * (stages.rows() - k - 2) * int64_t{sizeof(Step<N>)};
  const int64_t first = kAdjoint ? bottom - top - 1 : 0, end = kAdjoint ? -1 : bottom - top;
  for (int64_t i = first, at = (top + first) * stride; i != end;
       i += kDirection, at += kDirection * stride) {
    if constexpr (!std::is_same_v<N, Cell>) {
      JAXHEAP_UNROLL
      for (int d = 0; d < kDepth; ++d) Prefetch(steps[d] + i, ahead);
    }
    pass(i, kDepth, data + at, data + at);
  }

  JAXHEAP_UNROLL
  for (int d = kDepth - 1; d >= 0; --d) {
    if (!kAdjoint && at_bottom) multiply(stages[k + d].close, sums[d]);
    if (kAdjoint && at_top) {
      multiply(stages[k + d].open, sums[d]);
      pass(d - kDepth, d, sums[d], sums[d]);
    }
    copy(sums[d], data + (k + d) * stride);
  }
}

// Stage k on the rows from `top` to `bottom`.
template <bool kAdjoint, class N, class Cell>
JAXHEAP_INLINE void SweepOne(const Stages<N>& stages, int64_t k, Matrix<Cell> strip, int64_t top,
                             int64_t bottom) {
  WithConstant<kStripCells<Cell>>(strip.width, [&](auto width) JAXHEAP_LAMBDA {
    if (__builtin_expect(stages[k].rotates, false)) {
      SweepRows<kAdjoint, true, 1, width()>(stages, k, strip.data, strip.stride, top, bottom);
    } else {
      SweepRows<kAdjoint, false, 1, width()>(stages, k, strip.data, strip.stride, top, bottom);
    }
  });
}

// The stages from `begin` to `end`, or their adjoints in reverse order. All of them pass over a
// tile of rows while it is in the first-level cache.
template <bool kAdjoint, class N, class Cell>
JAXHEAP_NOINLINE void Sweep(const Stages<N>& stages, int64_t begin, int64_t end,
                            const Matrix<Cell>& cells) {
  constexpr int64_t kTile = kFusedStages * 1024 / JAXHEAP_VECTOR_BYTES;
  const Matrix<Cell> strip = cells;
  const int64_t rows = stages.rows(), tiles = CeilDiv(rows - begin, kTile);
  const bool fuse = !kIsComplex<Cell> || strip.width == 1;
  for (int64_t t = 0; t < tiles; ++t) {
    const int64_t top = begin + (kAdjoint ? tiles - 1 - t : t) * kTile;
    const int64_t bottom = Min(top + kTile, rows), last = Min(end, bottom);
    const int64_t groups = CeilDiv(last - begin, kFusedStages);
    for (int64_t g = 0; g < groups; ++g) {
      const int64_t k = begin + (kAdjoint ? groups - 1 - g : g) * kFusedStages;
      const int64_t count = Min<int64_t>(kFusedStages, last - k);
      if (fuse && count == kFusedStages &&
          !(stages[k].rotates || stages[k + 1].rotates || stages[k + 2].rotates)) {
        for (int64_t c = 0; c < strip.width; c += kFusedCells<Cell>) {
          WithConstant<kFusedCells<Cell>>(strip.width - c, [&](auto width) JAXHEAP_LAMBDA {
            SweepRows<kAdjoint, false, kFusedStages, width()>(stages, k, strip.data + c,
                                                              strip.stride, top, bottom);
          });
        }
      } else {
        for (int64_t i = 0; i < count; ++i) {
          SweepOne<kAdjoint>(stages, k + (kAdjoint ? count - 1 - i : i), strip, top, bottom);
        }
      }
    }
  }
}

}  // namespace jaxheap::JAXHEAP_ISA
