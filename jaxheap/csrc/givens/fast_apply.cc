

#include "givens/fast_apply.h"

#include "layout/scaling.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

// One stage on real packets is limited by its stores, and on a narrow panel by latency. So three
// stages share a pass where they can, over half as many packets if registers are few.
constexpr int kFusedStages = 3;
template <class Packet>
constexpr int kFusedPackets = kPanelPackets<Packet> / (kManyRegisters ? 1 : 2);

static_assert(kTileStages % kFusedStages == 0 && kTileRows % kFusedStages == 0);

enum class Form { kPlain, kCompensated, kRescaling };

// kDepth stages from k, on kWidth packets of the rows from `top` to `bottom`. Those rows include
// the heaps' rows or lie wholly below them. Between calls the heaps' rows hold the sums, and
// `highs` their high parts. The adjoint runs upwards, with gather and spread conjugated and
// exchanged.
template <bool kAdjoint, Form kForm, int kDepth, int kWidth, class N, class Packet>
JAXHEAP_NOINLINE void ApplyToRows(const Stages<N>& stages, int64_t k, Packet* data, int64_t stride,
                                  int64_t top, int64_t bottom, [[maybe_unused]] Packet* highs) {
  using V = RealOf<Packet>;
  constexpr int kDirection = kAdjoint ? -1 : 1;
  constexpr bool kSplit = kForm != Form::kPlain;
  const int64_t rows = stages.rows();
  const bool at_top = top <= k, at_bottom = bottom == rows;
  top = Max(top, k + kDepth);
  Packet sums[kDepth][kWidth];
  [[maybe_unused]] Packet high[kWidth];
  const Step<N>* steps[kDepth];
  [[maybe_unused]] const auto* gains = stages.gains(k, top);

  auto each = [](const auto& body) JAXHEAP_LAMBDA {
    JAXHEAP_UNROLL
    for (int c = 0; c < kWidth; ++c) body(c);
  };
  auto multiply = [&](N factor, Packet* packets) JAXHEAP_LAMBDA {
    Packet packet = Broadcast<Packet>(kAdjoint ? Conj(factor) : factor);
    each([&](int c) JAXHEAP_LAMBDA { packets[c] = Mul(packet, packets[c]); });
  };
  // Takes row top + i through the first `depth` stages.
  auto pass = [&](int64_t i, int depth, const Packet* from, Packet* to) JAXHEAP_LAMBDA {
    Packet row[kWidth];
    JAXHEAP_UNROLL
    for (int n = 0; n < depth; ++n) {
      const int d = kAdjoint ? depth - 1 - n : n;
      Packet in = Broadcast<Packet>(kAdjoint ? steps[d][i].spread : steps[d][i].gather);
      Packet out = Broadcast<Packet>(kAdjoint ? steps[d][i].gather : steps[d][i].spread);
      JAXHEAP_UNROLL
      for (int c = 0; c < kWidth; ++c) {
        Packet entry = n == 0 ? from[c] : row[c];
        Packet kept_entry = entry, kept_sum = sums[d][c], whole = kept_sum;
        if constexpr (kSplit) whole = Plus(high[c], whole);
        if constexpr (kForm == Form::kRescaling) {
          kept_entry = Times(kept_entry, Splat<V>(gains[i].row));
          kept_sum = Times(kept_sum, Splat<V>(gains[i].heap));
          high[c] = Times(high[c], Splat<V>(gains[i].heap));
        }
        (n == depth - 1 ? to : row)[c] = MulAdd<!kAdjoint, kAdjoint>(out, whole, kept_entry);
        sums[d][c] = MulAdd<kAdjoint, kAdjoint>(in, entry, kept_sum);
      }
    }
  };

  const bool starts = kAdjoint ? at_bottom : at_top, ends = kAdjoint ? at_top : at_bottom;
  if constexpr (kSplit) each([&](int c) JAXHEAP_LAMBDA { high[c] = starts ? Packet() : highs[c]; });
  JAXHEAP_UNROLL
  for (int d = 0; d < kDepth; ++d) {
    steps[d] = stages.steps(k + d, top);
    each([&](int c) JAXHEAP_LAMBDA { sums[d][c] = data[(k + d) * stride + c]; });
    if (starts && !kAdjoint) pass(d - kDepth, d, sums[d], sums[d]);
    if (starts) multiply(kAdjoint ? stages[k + d].close : stages[k + d].open, sums[d]);
  }

  // A tile's steps are too short a run for the hardware to fetch ahead, so fetch the next stages'.
  const int64_t ahead = kDirection * kDepth * (rows - k - 2) * int64_t{sizeof(Step<N>)};
  const int64_t first = kAdjoint ? bottom - top - 1 : 0, end = kAdjoint ? -1 : bottom - top;
  for (int64_t i = first, at = (top + first) * stride; i != end;
       i += kDirection, at += kDirection * stride) {
    if constexpr (!std::is_same_v<N, Packet>) {
      JAXHEAP_UNROLL
      for (int d = 0; d < kDepth; ++d) Prefetch(steps[d] + i, ahead);
    }
    if constexpr (kSplit) {
      if (StartsRun(rows, top + i)) {
        const auto lanes =
            AllLanes<Mask<V>>(kAdjoint ? stages[k].adjoint_lanes : stages[k].compensated_lanes);
        each([&](int c) JAXHEAP_LAMBDA { Carry(lanes, high[c], sums[0][c]); });
      }
    }
    pass(i, kDepth, data + at, data + at);
  }

  if constexpr (kSplit) {
    each([&](int c) JAXHEAP_LAMBDA {
      highs[c] = high[c];
      if (ends) sums[0][c] = Plus(high[c], sums[0][c]);
    });
  }
  JAXHEAP_UNROLL
  for (int d = kDepth - 1; d >= 0; --d) {
    if (ends) multiply(kAdjoint ? stages[k + d].open : stages[k + d].close, sums[d]);
    if (ends && kAdjoint) pass(d - kDepth, d, sums[d], sums[d]);
    each([&](int c) JAXHEAP_LAMBDA { data[(k + d) * stride + c] = sums[d][c]; });
  }
}

// ApplyToRows across a panel, kMost packets at a time.
template <bool kAdjoint, Form kForm, int kDepth, int kMost, class N, class Packet>
JAXHEAP_INLINE void ApplyAcross(const Stages<N>& stages, int64_t k, const Matrix<Packet>& panel,
                                int64_t top, int64_t bottom, Packet* highs) {
  for (int64_t c = 0; c < panel.width; c += kMost) {
    WithConstant<kMost>(panel.width - c, [&](auto width) JAXHEAP_LAMBDA {
      ApplyToRows<kAdjoint, kForm, kDepth, width()>(stages, k, panel.data + c, panel.stride, top,
                                                    bottom, highs + c);
    });
  }
}

template <bool kAdjoint, class N>
JAXHEAP_INLINE bool IsPlain(const Stages<N>& stages, int64_t k) {
  return !stages[k].rescales && !(kAdjoint ? stages[k].adjoint_compensated : stages[k].compensated);
}

template <bool kAdjoint, class N, class Packet>
JAXHEAP_INLINE void ApplyStageToRows(const Stages<N>& stages, int64_t k,
                                     const Matrix<Packet>& panel, int64_t top, int64_t bottom,
                                     Packet* highs) {
  if (__builtin_expect(IsPlain<kAdjoint>(stages, k), true)) {
    ApplyAcross<kAdjoint, Form::kPlain, 1, kPanelPackets<Packet>>(stages, k, panel, top, bottom,
                                                                  highs);
  } else if (stages[k].rescales) {
    ApplyAcross<kAdjoint, Form::kRescaling, 1, kIsComplex<Packet> ? 1 : 2>(stages, k, panel, top,
                                                                           bottom, highs);
  } else {
    ApplyAcross<kAdjoint, Form::kCompensated, 1, kIsComplex<Packet> ? 2 : 3>(stages, k, panel, top,
                                                                             bottom, highs);
  }
}

template <bool kAdjoint, class N, class Packet>
JAXHEAP_INLINE void ApplyByTiles(const Stages<N>& stages, int64_t begin, int64_t end,
                                 const Matrix<Packet> panel) {
  Packet highs[kTileStages][kWidestPanel];
  const int64_t rows = stages.rows(), tiles = CeilDiv(rows - begin, kTileRows);
  const bool fuse = kManyRegisters || !kIsComplex<Packet> || panel.width == 1;
  for (int64_t t = 0; t < tiles; ++t) {
    const int64_t top = begin + (kAdjoint ? tiles - 1 - t : t) * kTileRows;
    const int64_t bottom = Min(top + kTileRows, rows), last = Min(end, bottom);
    const int64_t groups = CeilDiv(last - begin, kFusedStages);
    for (int64_t g = 0; g < groups; ++g) {
      const int64_t k = begin + (kAdjoint ? groups - 1 - g : g) * kFusedStages;
      const int64_t count = Min<int64_t>(kFusedStages, last - k);
      if (kSpecialCases && fuse && count == kFusedStages && IsPlain<kAdjoint>(stages, k) &&
          IsPlain<kAdjoint>(stages, k + 1) && IsPlain<kAdjoint>(stages, k + 2)) {
        ApplyAcross<kAdjoint, Form::kPlain, kFusedStages, kFusedPackets<Packet>>(
            stages, k, panel, top, bottom, highs[0]);
        continue;
      }
      for (int64_t i = 0; i < count; ++i) {
        const int64_t own = k + (kAdjoint ? count - 1 - i : i);
        ApplyStageToRows<kAdjoint>(stages, own, panel, top, bottom, highs[own - begin]);
      }
    }
  }
}

}  // namespace

template <bool kAdjoint, class N, class Packet>
void ApplyStages(const Stages<N>& stages, int64_t begin, int64_t end, const Matrix<Packet>& panel) {
  assert(0 <= begin && end <= stages.count() && panel.width <= kWidestPanel);
  const int64_t pieces = CeilDiv(end - begin, kTileStages);
  for (int64_t i = 0; i < pieces; ++i) {
    const int64_t first = begin + (kAdjoint ? pieces - 1 - i : i) * kTileStages;
    ApplyByTiles<kAdjoint>(stages, first, Min(first + kTileStages, end), panel);
  }
}

template <bool kAdjoint, class N, class Packet>
void ApplyOneStage(const Stages<N>& stages, int64_t k, const Matrix<Packet>& panel) {
  assert(k < stages.count() && panel.width <= kWidestPanel);
  Packet highs[kWidestPanel];
  ApplyStageToRows<kAdjoint>(stages, k, panel, k, stages.rows(), highs);
}

#define JAXHEAP_INSTANTIATE_FOR(kAdjoint, N)                              \
  template void ApplyStages<kAdjoint>(const Stages<N>&, int64_t, int64_t, \
                                      const Matrix<PacketOf<N>>&);        \
  template void ApplyOneStage<kAdjoint>(const Stages<N>&, int64_t, const Matrix<PacketOf<N>>&);
#define JAXHEAP_INSTANTIATE(N) JAXHEAP_INSTANTIATE_FOR(false, N) JAXHEAP_INSTANTIATE_FOR(true, N)
JAXHEAP_FOR_ELEMENTS(JAXHEAP_INSTANTIATE)
JAXHEAP_FOR_PACKETS(JAXHEAP_INSTANTIATE)
#undef JAXHEAP_INSTANTIATE

}  // namespace jaxheap::JAXHEAP_ISA
