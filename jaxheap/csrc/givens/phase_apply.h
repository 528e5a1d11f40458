// Applying a stage in phase-factored form, or undoing it, on some packets of every row.
#pragma once

#include <initializer_list>

#include "givens/phase_stages.h"
#include "layout/rows.h"

namespace jaxheap::JAXHEAP_ISA {

// A coefficient of row j: the phase of a leaf is folded into the step that first touches it.
template <bool kLeaf, class N, class V>
JAXHEAP_INLINE auto WithPhase(V x, SplitArray<N> phase, int64_t j) {
  if constexpr (kLeaf) {
    return Times(Broadcast<PacketOf<N>>(phase[j]), x);
  } else {
    return x;
  }
}

// The step on rows i and j, or its inverse, as a function of one packet from each.
template <bool kUndo, bool kFirstLeaf, bool kSecondLeaf, class N>
JAXHEAP_INLINE auto StepOn(const PhaseFactoredStage<N>& stage, int64_t i, int64_t j) {
  using Packet = PacketOf<N>;
  using V = RealOf<Packet>;
  const V c = Splat<V>(stage.cosine[j]), s = Splat<V>(stage.sine[j]);
  auto ii = WithPhase<kFirstLeaf>(c, stage.phase, i), ji = WithPhase<kFirstLeaf>(s, stage.phase, i);
  auto ij = WithPhase<kSecondLeaf>(s, stage.phase, j),
       jj = WithPhase<kSecondLeaf>(c, stage.phase, j);
  return [=](Packet& first, Packet& second) JAXHEAP_LAMBDA {
    Packet x = first, y = second;
    if constexpr (kUndo) {
      first = MulAdd<true, true>(ji, y, Mul(Conj(ii), x));
      second = MulAdd<false, true>(ij, x, Mul(Conj(jj), y));
    } else {
      first = MulAdd(ij, y, Mul(ii, x));
      second = MulAdd<true>(ji, x, Mul(jj, y));
    }
  };
}

template <bool kUndo, bool kFirstLeaf, bool kSecondLeaf, class N, class Packet>
JAXHEAP_NOINLINE void RotateLegAs(const PhaseFactoredStage<N>& given, const Leg& steps,
                                  const Matrix<Packet>& matrix) {
  const PhaseFactoredStage<N> stage = given;
  const Leg leg = steps;
  const Matrix<Packet> packets = matrix;
  for (int64_t t = 0, i = leg.i, j = leg.j; t < leg.count; ++t, i += leg.di, j += leg.dj) {
    auto step = StepOn<kUndo, kFirstLeaf, kSecondLeaf>(stage, i, j);
    Packet *first = packets[i], *second = packets[j];
    for (int64_t w = 0; w < packets.width; ++w) step(first[w], second[w]);
  }
}

template <bool kUndo, class N, class Packet>
JAXHEAP_INLINE void RotateLeg(const PhaseFactoredStage<N>& stage, const Leg& leg,
                              const Matrix<Packet>& packets) {
  if (leg.first_leaf && leg.second_leaf) return RotateLegAs<kUndo, true, true>(stage, leg, packets);
  if (leg.first_leaf) return RotateLegAs<kUndo, true, false>(stage, leg, packets);
  if (leg.second_leaf) return RotateLegAs<kUndo, false, true>(stage, leg, packets);
  RotateLegAs<kUndo, false, false>(stage, leg, packets);
}

template <class N, class Packet>
JAXHEAP_INLINE void RephaseLone(const PhaseFactoredStage<N>& stage, bool undo,
                                const Matrix<Packet>& packets) {
  const int64_t j = stage.route.Lone();
  if (j >= 0) ScaleRow(undo ? Conj(stage.phase[j]) : stage.phase[j], packets[j], 0, packets.width);
}

// Two levels of the tree in one pass, which saves a third of the loads and stores. They work on
// every d-th row from `top` to `bottom`, four rows at a time.
template <bool kUndo, bool kLeaves, class N, class Packet>
JAXHEAP_NOINLINE void RotateFours(const PhaseFactoredStage<N>& given, const Matrix<Packet>& matrix,
                                  int64_t top, int64_t bottom, int64_t d) {
  const PhaseFactoredStage<N> stage = given;
  const Matrix<Packet> packets = matrix;
  int64_t i = top;
  for (; i + 3 * d < bottom; i += 4 * d) {
    auto upper = StepOn<kUndo, kLeaves, kLeaves>(stage, i, i + d);
    auto lower = StepOn<kUndo, kLeaves, kLeaves>(stage, i + 2 * d, i + 3 * d);
    auto both = StepOn<kUndo, false, false>(stage, i, i + 2 * d);
    const int64_t gap = d * packets.stride;
    for (Packet *at = packets[i], *const end = at + packets.width; at != end; ++at) {
      Packet a = at[0], b = at[gap], c = at[2 * gap], e = at[3 * gap];
      if (kUndo) both(a, c);
      upper(a, b), at[gap] = b;
      lower(c, e), at[3 * gap] = e;
      if (!kUndo) both(a, c);
      at[0] = a, at[2 * gap] = c;
    }
  }
  for (int64_t level : {kUndo, !kUndo}) {
    const int64_t j = i + (d << level);
    if (j < bottom) RotateLeg<kUndo>(stage, {i, j, 0, 0, 1, j == i + 1, j == i + 1}, packets);
  }
}

// The tree's lowest levels go one block of rows at a time, while that is in cache.
template <bool kUndo, class N, class Packet>
JAXHEAP_INLINE void RotateTree(const PhaseFactoredStage<N>& stage, const Matrix<Packet>& packets) {
  constexpr int64_t kBlock = 64;
  auto climb = [&](int64_t top, int64_t bottom, int64_t least) {
    int64_t most = least;
    while (4 * most < bottom - top) most *= 4;
    for (int64_t rising = least, falling = most; rising <= most; rising *= 4, falling /= 4) {
      const int64_t d = kUndo ? falling : rising;
      (d == 1 ? RotateFours<kUndo, true, N, Packet>
              : RotateFours<kUndo, false, N, Packet>)(stage, packets, top, bottom, d);
    }
  };
  if (kUndo) climb(0, packets.rows, kBlock);
  for (int64_t top = 0; top < packets.rows; top += kBlock)
    climb(top, Min(top + kBlock, packets.rows), 1);
  if (!kUndo) climb(0, packets.rows, kBlock);
}

// On the weak and strong paths one heap passes all the rows, and rounding it at each would add up.
constexpr int64_t kLongChain = 32, kChainPackets = 16;

// So a long chain keeps the heap as high + low, and adds to `low` only what a step changes:
// keep·h = h − h·take² / (1 + keep). A steep step, which forgets most of the heap, is taken
// plainly.
template <bool kUndo, class N, class Packet>
JAXHEAP_NOINLINE void RotateChain(const PhaseFactoredStage<N>& stage,
                                  const Matrix<Packet> packets) {
  using R = RealOf<N>;
  using V = RealOf<Packet>;
  const bool weak = stage.route.path == Path::kWeak;
  const int64_t n = stage.route.rows, lone = stage.route.Lone(), dj = weak != kUndo ? 1 : -1;
  const auto keeps = weak ? stage.cosine : stage.sine, takes = weak ? stage.sine : stage.cosine;
  const SplitArray<N> phase = stage.phase;
  const V side = Splat<V>(weak ? 1 : -1);
  Packet high[kChainPackets], low[kChainPackets];
  for (int64_t w = 0; w < packets.width; ++w)
    high[w] = packets[kUndo ? 0 : lone][w], low[w] = Packet();

  for (int64_t t = 1, j = dj > 0 ? 1 : n - 1; t < n; ++t, j += dj) {
    const int64_t leaf = j - !weak;
    const R keep = keeps[j], take = takes[j];
    const Mask<R> steep = keep < Splat<R>(0.75);
    const V slip = Splat<V>(steep ? keep : take * take / (Splat<R>(-1) - keep));
    Packet gather = WithPhase<true>(Splat<V>(take), phase, leaf);
    Packet stay = WithPhase<true>(side * keep, phase, leaf);
    const V spread = -side * take;
    const Packet* from = packets[kUndo ? j : leaf];
    Packet* to = packets[kUndo ? leaf : j];
    auto pass = [&](const auto& remember) JAXHEAP_LAMBDA {
      for (int64_t w = 0; w < packets.width; ++w) {
        Packet y = from[w], heap = Plus(high[w], low[w]), rest = remember(w);
        if constexpr (kUndo) {
          low[w] = MulAdd(slip, heap, MulAdd(spread, y, rest));
          to[w] = MulAdd(Conj(gather), heap, Mul(Conj(stay), y));
        } else {
          low[w] = MulAdd(slip, heap, MulAdd(gather, y, rest));
          to[w] = MulAdd(spread, heap, Mul(stay, y));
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
    if (t % kChainRun == 0) {
      for (int64_t w = 0; w < packets.width; ++w) Carry</*kFast=*/true>(high[w], low[w]);
    }
  }
  for (int64_t w = 0; w < packets.width; ++w) packets[kUndo ? lone : 0][w] = Plus(high[w], low[w]);
}

// Stage k on the rows from k down.
template <bool kUndo, class N, class Packet>
JAXHEAP_NOINLINE void RotateStage(const PhaseFactoredStages<N>& stages, int64_t k,
                                  const Matrix<Packet>& matrix) {
  const PhaseFactoredStage<N> stage = stages.Above(matrix.rows, k);
  const Matrix<Packet> packets = matrix.Rows(k, stage.route.rows);
  if (!kUndo) RephaseLone(stage, false, packets);
  if (kSpecialCases && stage.route.path == Path::kTree) {
    RotateTree<kUndo>(stage, packets);
  } else if (stage.route.path != Path::kTree && stage.route.rows > kLongChain) {
    for (int64_t c = 0; c < packets.width; c += kChainPackets) {
      RotateChain<kUndo>(stage, packets.Packets(c, Min(kChainPackets, packets.width - c)));
    }
  } else {
    stage.route.ForEachLeg(
        kUndo, [&](const Leg& leg) JAXHEAP_LAMBDA { RotateLeg<kUndo>(stage, leg, packets); });
  }
  if (kUndo) RephaseLone(stage, true, packets);
}

}  // namespace jaxheap::JAXHEAP_ISA
