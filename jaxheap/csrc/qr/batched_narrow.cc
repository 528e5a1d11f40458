#include "qr/batched_narrow.h"

#include "qr/common.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

// Stage k on kWidth columns, of which the first is its generator. Returns the unsafe lanes.
template <int kWidth, bool kCompensated = false, bool kCompensatedNorm = kCompensated, class Packet,
          class V = RealOf<Packet>>
JAXHEAP_INLINE Mask<V> NarrowStage(Packet* data, int64_t stride, int64_t k, char kind,
                                   Stages<Packet>& stages) {
  V *weight = stages.weights() + k, *const end = stages.weights() + stages.rows();
  Step<Packet>* steps = stages.steps(k, k + 1);
  Packet *const heaps = data + k * stride, *row = heaps;
  FastGivens<Packet> givens(heaps[0], *weight);
  Packet sums[kWidth];
  JAXHEAP_UNROLL
  for (int c = 1; c < kWidth; ++c) sums[c] = Mul(givens.open(), heaps[c]);
  [[maybe_unused]] Packet highs[kWidth] = {};
  auto whole = [&](int c)
                   JAXHEAP_LAMBDA { return kCompensated ? Plus(highs[c], sums[c]) : sums[c]; };
  const auto lanes = AllLanes<Mask<V>>(kCompensated);
  while (++weight < end) {
    if (kCompensatedNorm && StartsRun(end - weight, 0)) {
      givens.EndRun(AllLanes<Mask<V>>(true));
      JAXHEAP_UNROLL
      for (int c = 1; c < (kCompensated ? kWidth : 1); ++c) Carry(highs[c], sums[c]);
    }
    row += stride;
    Step<Packet> step = *steps++ = givens.template Next<kCompensatedNorm>(row[0], *weight, *weight);
    JAXHEAP_UNROLL
    for (int c = 1; c < kWidth; ++c) step.Apply(sums[c], whole(c), row[c]);
  }

  const V norm = givens.Norm();
  Packet phase = KindPhase(kind, heaps[0], stages.deferred_phase());
  Packet close = Times(phase, givens.InverseNorm());
  stages[k] = {givens.open(), close, lanes, false, kCompensated};
  heaps[0] = Times(phase, norm);
  JAXHEAP_UNROLL
  for (int c = 1; c < kWidth; ++c) heaps[c] = Mul(close, whole(c));
  return givens.Unsafe();
}

// The adjoint of a plain stage k on kWidth columns of Q. Its own column, which is the first, and
// its own row are not read: they are still those of the identity.
template <int kWidth, class Packet>
JAXHEAP_INLINE void NarrowAdjoint(Packet* data, int64_t stride, int64_t k,
                                  const Stages<Packet>& stages) {
  Packet sums[kWidth];
  JAXHEAP_UNROLL
  for (int c = 0; c < kWidth; ++c) sums[c] = c == 0 ? Conj(stages[k].close) : Packet();
  const Step<Packet>* steps = stages.steps(k, stages.rows());
  Packet* const heaps = data + k * stride;
  for (Packet* row = data + (stages.rows() - 1) * stride; row != heaps; row -= stride) {
    Step<Packet> step = *--steps;
    row[0] = MulAdd<false, true>(step.gather, sums[0], Packet());
    JAXHEAP_UNROLL
    for (int c = 1; c < kWidth; ++c) step.template Apply<true>(sums[c], sums[c], row[c]);
  }
  Packet open = Conj(stages[k].open);
  JAXHEAP_UNROLL
  for (int c = 0; c < kWidth; ++c) heaps[c] = Mul(open, sums[c]);
}

// Panels of any width share these.
template <int kWidth, bool kCompensated = false, bool kCompensatedNorm = kCompensated, class Packet>
JAXHEAP_NOINLINE Mask<RealOf<Packet>> SharedStage(Packet* data, int64_t stride, int64_t k,
                                                  char kind, Stages<Packet>& stages) {
  const auto unsafe =
      NarrowStage<kWidth, kCompensated, kCompensatedNorm>(data, stride, k, kind, stages);
  if (stages.rows() > kSmoothColumn) stages.CompensateAdjoint(k);
  return unsafe;
}

template <int kWidth, class Packet>
JAXHEAP_NOINLINE void SharedAdjoint(Packet* data, int64_t stride, int64_t k,
                                    const Stages<Packet>& stages) {
  NarrowAdjoint<kWidth>(data, stride, k, stages);
}

// On a tiny matrix, loops over panels and stages would cost much of the time; and on
// kInlineColumns, even a call for each stage.
constexpr int kTinyColumns = kWidestPanel, kInlineColumns = 4;

template <class Packet>
JAXHEAP_INLINE bool IsTiny(const Matrix<Packet>& a) {
  return a.width <= kTinyColumns && a.rows <= kShortColumn && a.stride == a.width;
}

// A hasty EliminateBatched for a reduced R, which also gives up if a column needs scaling.
template <int kColumns, class Packet>
JAXHEAP_NOINLINE bool EliminateTiny(Packet* data, const char* kinds, Stages<Packet>& stages) {
  RealOf<Packet> largest[kColumns];
  FindLargest<kColumns>(Matrix<Packet>{data, stages.rows(), kColumns, kColumns}, largest);
  Mask<RealOf<Packet>> unsafe = {};
  WhileConstant<kColumns>([&](auto k) JAXHEAP_LAMBDA {
    unsafe |= NeedsScaling(largest[k]);
    const char kind = kinds ? kinds[k] : 'M';
    if constexpr (kColumns <= kInlineColumns) {
      unsafe |= NarrowStage<kColumns - k>(data + k, kColumns, k, kind, stages);
    } else {
      unsafe |= SharedStage<kColumns - k>(data + k, kColumns, k, kind, stages);
    }
    ClearPackets(data + k * kColumns, k);
    return true;
  });
  return !Any(unsafe);
}

template <int kColumns, class Packet>
JAXHEAP_NOINLINE void FormTiny(Packet* data, const Stages<Packet>& stages) {
  WhileConstant<kColumns>([&](auto done) JAXHEAP_LAMBDA {
    constexpr int k = kColumns - 1 - done;
    if constexpr (kColumns <= kInlineColumns) {
      NarrowAdjoint<done + 1>(data + k, kColumns, k, stages);
    } else {
      SharedAdjoint<done + 1>(data + k, kColumns, k, stages);
    }
    return true;
  });
}

// Whether NarrowAdjoint can run these stages.
template <class Packet>
JAXHEAP_INLINE bool ArePlain(const Stages<Packet>& stages, int64_t begin, int64_t end) {
  bool plain = end <= stages.count();
  for (int64_t k = begin; plain && k < end; ++k)
    plain = !stages[k].rescales && !stages[k].adjoint_compensated;
  return plain;
}

int64_t PanelWidth(int64_t columns) {
  return columns <= kWidestPanel ? kWidestPanel : kPanelPackets<Floats>;
}

template <class Packet>
JAXHEAP_NOINLINE bool EliminatePanels(const Matrix<Packet>& a, int64_t r_rows, const char* kinds,
                                      Stages<Packet>& stages, const Matrix<Packet>& generators,
                                      bool hasty) {
  Mask<RealOf<Packet>> unsafe = {};
  auto shortcut = [&](int64_t k, char kind, Matrix<Packet> packets) JAXHEAP_LAMBDA {
    // On so few columns, a pass of its own for the generator would take much of the time.
    if (kSpecialCases && hasty && packets.width <= kInlineColumns &&
        AlwaysCompensated(a.rows, stages.count(), k)) {
      WithConstant<kInlineColumns>(packets.width, [&](auto width) JAXHEAP_LAMBDA {
        unsafe |= SharedStage<width(), true>(packets.data, packets.stride, k, kind, stages);
      });
      return true;
    }
    if (!kSpecialCases || !hasty || stages.MayBeCompensated(k)) return false;
    WithConstant<kWidestPanel>(packets.width, [&](auto width) JAXHEAP_LAMBDA {
      const auto stage = CompensatesNorm(a.rows, k) ? SharedStage<width(), false, true, Packet>
                                                    : SharedStage<width(), false, false, Packet>;
      unsafe |= stage(packets.data, packets.stride, k, kind, stages);
    });
    return true;
  };
  const View<Packet> kept(generators.rows ? generators.data : nullptr, generators.stride, 1);
  auto eliminate = [&](Panel<Packet> panel) JAXHEAP_LAMBDA {
    if (panel.first > 0 && Any(unsafe)) return;
    EliminatePanel(stages, panel, kinds, r_rows, nullptr, kept, shortcut);
  };
  ForEachPanel(a, eliminate, PanelWidth(a.width));
  return !Any(unsafe);
}

template <class Packet>
JAXHEAP_NOINLINE void FormPanels(const Stages<Packet>& stages, const Matrix<Packet>& q) {
  auto form = [&](Panel<Packet> panel) JAXHEAP_LAMBDA {
    const Matrix<Packet> packets = panel;
    const bool plain = kSpecialCases && ArePlain(stages, panel.first, panel.end);
    for (int64_t i = 0; i < (plain ? panel.first : packets.rows); ++i)
      ClearPackets(packets[i], packets.width);
    if (!plain) return FormPanel(stages, panel);
    WhileConstant<kWidestPanel>([&](auto done) JAXHEAP_LAMBDA {
      const int64_t own = packets.width - 1 - done();
      SharedAdjoint<done() + 1>(packets.data + own, packets.stride, panel.first + own, stages);
      return own > 0;
    });
    if (panel.first > 0) ApplyStages<true>(stages, 0, panel.first, packets);
  };
  ForEachPanel(q, form, PanelWidth(q.width));
}

}  // namespace

template <class Packet>
bool EliminateBatched(const Matrix<Packet>& a, int64_t r_rows, const char* kinds,
                      Stages<Packet>& stages, const Matrix<Packet>& generators, bool hasty) {
  stages.Reset();
  if constexpr (kSpecialCases) {
    if (hasty && IsTiny(a) && r_rows == a.width && stages.count() == a.width && !generators.rows) {
      bool done = false;
      WithConstant<kTinyColumns>(a.width, [&](auto n) JAXHEAP_LAMBDA {
        done = EliminateTiny<n()>(a.data, kinds, stages);
      });
      return done;
    }
  }
  return EliminatePanels(a, r_rows, kinds, stages, generators, hasty);
}

template <class Packet>
void FormBatchedQ(const Stages<Packet>& stages, const Matrix<Packet>& q) {
  if constexpr (kSpecialCases) {
    if (IsTiny(q) && ArePlain(stages, 0, q.width)) {
      return WithConstant<kTinyColumns>(
          q.width, [&](auto n) JAXHEAP_LAMBDA { FormTiny<n()>(q.data, stages); });
    }
  }
  FormPanels(stages, q);
}

#define JAXHEAP_INSTANTIATE(Packet)                                                            \
  template bool EliminateBatched(const Matrix<Packet>&, int64_t, const char*, Stages<Packet>&, \
                                 const Matrix<Packet>&, bool);                                 \
  template void FormBatchedQ(const Stages<Packet>&, const Matrix<Packet>&);
JAXHEAP_FOR_PACKETS(JAXHEAP_INSTANTIATE)
#undef JAXHEAP_INSTANTIATE

}  // namespace jaxheap::JAXHEAP_ISA
