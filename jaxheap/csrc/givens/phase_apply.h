// Applying a stage in polar form, or undoing it, on some cells of every row.
#pragma once

#include <initializer_list>

#include "givens/phase_stages.h"

namespace jaxheap::JAXHEAP_ISA {

// factor·x and factor·x + sum, for a factor that is real or a cell.
template <class Factor, class Cell>
JAXHEAP_INLINE Cell Scaled(Factor factor, Cell x) {
  if constexpr (kIsComplex<Factor>) {
    return Mul(factor, x);
  } else {
    return Times(x, factor);
  }
}
template <bool kNegate = false, bool kConjugate = false, class Factor, class Cell>
JAXHEAP_INLINE Cell AddScaled(Factor factor, Cell x, Cell sum) {
  if constexpr (kIsComplex<Factor>) {
    return MulAdd<kNegate, kConjugate>(factor, x, sum);
  } else {
    return PartByPart([&](auto a, auto b) JAXHEAP_LAMBDA { return Fma<kNegate>(factor, a, b); }, x,
                      sum);
  }
}

template <class N>
JAXHEAP_NOINLINE void ScaleRow(N factor, CellFor<N>* row, int64_t width) {
  CellFor<N> cell = Broadcast<CellFor<N>>(factor);
  for (int64_t c = 0; c < width; ++c) row[c] = Mul(cell, row[c]);
}

// A coefficient of row j: the phase of a leaf is folded into the step that first touches it.
template <bool kLeaf, class N, class V>
JAXHEAP_INLINE auto WithPhase(V x, SplitArray<N> phase, int64_t j) {
  if constexpr (kLeaf) {
    return Times(Broadcast<CellFor<N>>(phase[j]), x);
  } else {
    return x;
  }
}

// The step on rows i and j, or its inverse, as a function of one cell from each.
template <bool kUndo, bool kFirstLeaf, bool kSecondLeaf, class N>
JAXHEAP_INLINE auto StepOn(const PolarStage<N>& stage, int64_t i, int64_t j) {
  using Cell = CellFor<N>;
  using V = RealOf<Cell>;
  const V c = Splat<V>(stage.cosine[j]), s = Splat<V>(stage.sine[j]);
  auto ii = WithPhase<kFirstLeaf>(c, stage.phase, i), ji = WithPhase<kFirstLeaf>(s, stage.phase, i);
  auto ij = WithPhase<kSecondLeaf>(s, stage.phase, j),
       jj = WithPhase<kSecondLeaf>(c, stage.phase, j);
  return [=](Cell& first, Cell& second) JAXHEAP_LAMBDA {
    Cell x = first, y = second;
    if constexpr (kUndo) {
      first = AddScaled<true, true>(ji, y, Scaled(Conj(ii), x));
      second = AddScaled<false, true>(ij, x, Scaled(Conj(jj), y));
    } else {
      first = AddScaled(ij, y, Scaled(ii, x));
      second = AddScaled<true>(ji, x, Scaled(jj, y));
    }
  };
}

template <bool kUndo, bool kFirstLeaf, bool kSecondLeaf, class N, class Cell>
JAXHEAP_NOINLINE void TurnLegAs(const PolarStage<N>& given, const Leg& steps,
                                const Matrix<Cell>& matrix) {
  const PolarStage<N> stage = given;
  const Leg leg = steps;
  const Matrix<Cell> cells = matrix;
  for (int64_t t = 0, i = leg.i, j = leg.j; t < leg.count; ++t, i += leg.di, j += leg.dj) {
    auto step = StepOn<kUndo, kFirstLeaf, kSecondLeaf>(stage, i, j);
    Cell *first = cells[i], *second = cells[j];
    for (int64_t w = 0; w < cells.width; ++w) step(first[w], second[w]);
  }
}

template <bool kUndo, class N, class Cell>
JAXHEAP_INLINE void TurnLeg(const PolarStage<N>& stage, const Leg& leg, const Matrix<Cell>& cells) {
  if (leg.first_leaf && leg.second_leaf) return TurnLegAs<kUndo, true, true>(stage, leg, cells);
  if (leg.first_leaf) return TurnLegAs<kUndo, true, false>(stage, leg, cells);
  if (leg.second_leaf) return TurnLegAs<kUndo, false, true>(stage, leg, cells);
  TurnLegAs<kUndo, false, false>(stage, leg, cells);
}

template <class N, class Cell>
JAXHEAP_INLINE void TurnLone(const PolarStage<N>& stage, bool undo, const Matrix<Cell>& cells) {
  const int64_t j = stage.route.Lone();
  if (j >= 0) ScaleRow(undo ? Conj(stage.phase[j]) : stage.phase[j], cells[j], cells.width);
}

// Two levels of the tree in one pass, which saves a third of the loads and stores. They work on
// every d-th row from `top` to `bottom`, four rows at a time.
template <bool kUndo, bool kLeaves, class N, class Cell>
JAXHEAP_NOINLINE void TurnFours(const PolarStage<N>& given, const Matrix<Cell>& matrix, int64_t top,
                                int64_t bottom, int64_t d) {
  const PolarStage<N> stage = given;
  const Matrix<Cell> cells = matrix;
  int64_t i = top;
  for (; i + 3 * d < bottom; i += 4 * d) {
    auto upper = StepOn<kUndo, kLeaves, kLeaves>(stage, i, i + d);
    auto lower = StepOn<kUndo, kLeaves, kLeaves>(stage, i + 2 * d, i + 3 * d);
    auto both = StepOn<kUndo, false, false>(stage, i, i + 2 * d);
    const int64_t gap = d * cells.stride;
    for (Cell *at = cells[i], *const end = at + cells.width; at != end; ++at) {
      Cell a = at[0], b = at[gap], c = at[2 * gap], e = at[3 * gap];
      if (kUndo) both(a, c);
      upper(a, b), at[gap] = b;
      lower(c, e), at[3 * gap] = e;
      if (!kUndo) both(a, c);
      at[0] = a, at[2 * gap] = c;
    }
  }
  for (int64_t level : {kUndo, !kUndo}) {
    const int64_t j = i + (d << level);
    if (j < bottom) TurnLeg<kUndo>(stage, {i, j, 0, 0, 1, j == i + 1, j == i + 1}, cells);
  }
}

// The tree's lowest levels go one block of rows at a time, while that is in cache.
template <bool kUndo, class N, class Cell>
JAXHEAP_INLINE void TurnTree(const PolarStage<N>& stage, const Matrix<Cell>& cells) {
  constexpr int64_t kBlock = 64;
  auto climb = [&](int64_t top, int64_t bottom, int64_t least) {
    int64_t most = least;
    while (4 * most < bottom - top) most *= 4;
    for (int64_t rising = least, falling = most; rising <= most; rising *= 4, falling /= 4) {
      const int64_t d = kUndo ? falling : rising;
      (d == 1 ? TurnFours<kUndo, true, N, Cell> : TurnFours<kUndo, false, N, Cell>)(stage, cells,
                                                                                    top, bottom, d);
    }
  };
  if (kUndo) climb(0, cells.rows, kBlock);
  for (int64_t top = 0; top < cells.rows; top += kBlock)
    climb(top, Min(top + kBlock, cells.rows), 1);
  if (!kUndo) climb(0, cells.rows, kBlock);
}

// On the weak and strong paths one heap passes all the rows, and rounding it at each would add up.
constexpr int64_t kLongChain = 32, kChainCells = 16;

// So a long chain keeps the heap as high + low, and adds to `low` only what a step changes:
// keep·h = h − h·take² / (1 + keep). A steep step, which forgets most of the heap, is taken
// plainly.
template <bool kUndo, class N, class Cell>
JAXHEAP_NOINLINE void TurnChain(const PolarStage<N>& stage, const Matrix<Cell> cells) {
  using R = RealOf<N>;
  using V = RealOf<Cell>;
  const bool weak = stage.route.path == Path::kWeak;
  const int64_t n = stage.route.rows, lone = stage.route.Lone(), dj = weak != kUndo ? 1 : -1;
  const auto keeps = weak ? stage.cosine : stage.sine, takes = weak ? stage.sine : stage.cosine;
  const SplitArray<N> phase = stage.phase;
  const V side = Splat<V>(weak ? 1 : -1);
  Cell high[kChainCells], low[kChainCells];
  for (int64_t w = 0; w < cells.width; ++w) high[w] = cells[kUndo ? 0 : lone][w], low[w] = Cell();

  for (int64_t t = 1, j = dj > 0 ? 1 : n - 1; t < n; ++t, j += dj) {
    const int64_t leaf = j - !weak;
    const R keep = keeps[j], take = takes[j];
    const Mask<R> steep = keep < Splat<R>(0.75);
    const V slip = Splat<V>(steep ? keep : take * take / (Splat<R>(-1) - keep));
    Cell gather = WithPhase<true>(Splat<V>(take), phase, leaf);
    Cell stay = WithPhase<true>(side * keep, phase, leaf);
    const V spread = -side * take;
    const Cell* from = cells[kUndo ? j : leaf];
    Cell* to = cells[kUndo ? leaf : j];
    auto pass = [&](const auto& remember) JAXHEAP_LAMBDA {
      for (int64_t w = 0; w < cells.width; ++w) {
        Cell y = from[w], heap = Plus(high[w], low[w]), rest = remember(w);
        if constexpr (kUndo) {
          low[w] = AddScaled(slip, heap, AddScaled(spread, y, rest));
          to[w] = AddScaled(Conj(gather), heap, Scaled(Conj(stay), y));
        } else {
          low[w] = AddScaled(slip, heap, AddScaled(gather, y, rest));
          to[w] = AddScaled(spread, heap, Scaled(stay, y));
        }
      }
    };
    if (__builtin_expect(Any(steep), false)) {
      const V kept = Splat<V>(steep ? R() : Splat<R>(1));
      pass([&](int64_t w) JAXHEAP_LAMBDA {
        high[w] = Times(high[w], kept);
        return Times(low[w], kept);
      });
    } else {
      pass([&](int64_t w) JAXHEAP_LAMBDA { return low[w]; });
    }
    if (t % kFoldEvery == 0) {
      for (int64_t w = 0; w < cells.width; ++w) Fold(high[w], low[w]);
    }
  }
  for (int64_t w = 0; w < cells.width; ++w) cells[kUndo ? lone : 0][w] = Plus(high[w], low[w]);
}

// Stage k on the rows from k down.
template <bool kUndo, class N, class Cell>
JAXHEAP_NOINLINE void Turn(const PolarStages<N>& stages, int64_t k, const Matrix<Cell>& matrix) {
  const PolarStage<N> stage = stages.Above(matrix.rows, k);
  const Matrix<Cell> cells = matrix.Rows(k, stage.route.rows);
  if (!kUndo) TurnLone(stage, false, cells);
  if (kSpecialCases && stage.route.path == Path::kTree) {
    TurnTree<kUndo>(stage, cells);
  } else if (stage.route.path != Path::kTree && stage.route.rows > kLongChain) {
    for (int64_t c = 0; c < cells.width; c += kChainCells) {
      TurnChain<kUndo>(stage, cells.Cells(c, Min(kChainCells, cells.width - c)));
    }
  } else {
    stage.route.ForEachLeg(
        kUndo, [&](const Leg& leg) JAXHEAP_LAMBDA { TurnLeg<kUndo>(stage, leg, cells); });
  }
  if (kUndo) TurnLone(stage, true, cells);
}

}  // namespace jaxheap::JAXHEAP_ISA
