
#include "qr/batched_narrow.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

// Stage k on kWidth columns, of which the first is its generator. Returns the unsafe lanes.
template <int kWidth, bool kCareful = false, class Cell, class V = RealOf<Cell>>
JAXHEAP_INLINE Mask<V> NarrowStage(Cell* data, int64_t stride, int64_t k, char kind,
                                   Stages<Cell>& stages) {
  V *weight = stages.weights() + k, *const end = stages.weights() + stages.rows();
  Step<Cell>* steps = stages.steps(k, k + 1);
  Cell *const heaps = data + k * stride, *row = heaps;
  Walk<Cell> walk(heaps[0], *weight);
  Cell sums[kWidth];
  JAXHEAP_UNROLL
  for (int c = 1; c < kWidth; ++c) sums[c] = Mul(walk.open(), heaps[c]);
  [[maybe_unused]] Cell highs[kWidth] = {};
  auto whole = [&](int c) JAXHEAP_LAMBDA { return kCareful ? Plus(highs[c], sums[c]) : sums[c]; };
  const auto lanes = AllLanes<Mask<V>>(kCareful);
  while (++weight < end) {
    if (kCareful && StartsRun(end - weight, 0)) {
      walk.EndRun(lanes);
      JAXHEAP_UNROLL
      for (int c = 1; c < kWidth; ++c) Carry(lanes, highs[c], sums[c]);
    }
    row += stride;
    Step<Cell> step = *steps++ = walk.template Next<kCareful>(row[0], *weight, *weight);
    JAXHEAP_UNROLL
    for (int c = 1; c < kWidth; ++c) {
      Cell w = row[c];
      row[c] = MulAdd<true>(step.spread, whole(c), w);
      sums[c] = MulAdd(step.gather, w, sums[c]);
    }
  }

  const V norm = walk.Norm();
  Cell phase = KindPhase(kind, heaps[0], stages.owed_phase());
  Cell close = Times(phase, walk.InverseNorm());
  stages[k] = {walk.open(), close, lanes, false, kCareful};
  heaps[0] = Times(phase, norm);
  JAXHEAP_UNROLL
  for (int c = 1; c < kWidth; ++c) heaps[c] = Mul(close, whole(c));
  return walk.Unsafe();
}

// The adjoint of a plain stage k on kWidth columns of Q. Its own column, which is the first, and
// its own row are not read: they are still those of the identity.
template <int kWidth, class Cell>
JAXHEAP_INLINE void NarrowAdjoint(Cell* data, int64_t stride, int64_t k,
                                  const Stages<Cell>& stages) {
  Cell sums[kWidth];
  JAXHEAP_UNROLL
  for (int c = 0; c < kWidth; ++c) sums[c] = c == 0 ? Conj(stages[k].close) : Cell();
  const Step<Cell>* steps = stages.steps(k, stages.rows());
  Cell* const heaps = data + k * stride;
  for (Cell* row = data + (stages.rows() - 1) * stride; row != heaps; row -= stride) {
    Step<Cell> step = *--steps;
    row[0] = MulAdd<false, true>(step.gather, sums[0], Cell());
    JAXHEAP_UNROLL
    for (int c = 1; c < kWidth; ++c) {
      Cell v = row[c];
      row[c] = MulAdd<false, true>(step.gather, sums[c], v);
      sums[c] = MulAdd<true, true>(step.spread, v, sums[c]);
    }
  }
  Cell open = Conj(stages[k].open);
  JAXHEAP_UNROLL
  for (int c = 0; c < kWidth; ++c) heaps[c] = Mul(open, sums[c]);
}

// Strips of any width share these.
template <int kWidth, bool kCareful = false, class Cell>
JAXHEAP_NOINLINE Mask<RealOf<Cell>> SharedStage(Cell* data, int64_t stride, int64_t k, char kind,
                                                Stages<Cell>& stages) {
  return NarrowStage<kWidth, kCareful>(data, stride, k, kind, stages);
}

template <int kWidth, class Cell>
JAXHEAP_NOINLINE void SharedAdjoint(Cell* data, int64_t stride, int64_t k,
                                    const Stages<Cell>& stages) {
  NarrowAdjoint<kWidth>(data, stride, k, stages);
}

// On a tiny matrix, loops over strips and stages would cost much of the time; and on
// kInlineColumns, even a call for each stage.
constexpr int kTinyColumns = kWidestStrip, kInlineColumns = 4;

template <class Cell>
JAXHEAP_INLINE bool IsTiny(const Matrix<Cell>& a) {
  return a.width <= kTinyColumns && a.rows <= kShortColumn && a.stride == a.width;
}

// A hasty EliminateLanes for a reduced R, which also gives up if a column needs scaling.
template <int kColumns, class Cell>
JAXHEAP_NOINLINE bool EliminateTiny(Cell* data, const char* kinds, Stages<Cell>& stages) {
  RealOf<Cell> largest[kColumns];
  FindLargest<kColumns>(Matrix<Cell>{data, stages.rows(), kColumns, kColumns}, largest);
  Mask<RealOf<Cell>> unsafe = {};
  WhileConstant<kColumns>([&](auto k) JAXHEAP_LAMBDA {
    unsafe |= NeedsScaling(largest[k]);
    const char kind = kinds ? kinds[k] : 'M';
    if constexpr (kColumns <= kInlineColumns) {
      unsafe |= NarrowStage<kColumns - k>(data + k, kColumns, k, kind, stages);
    } else {
      unsafe |= SharedStage<kColumns - k>(data + k, kColumns, k, kind, stages);
    }
    ClearCells(data + k * kColumns, k);
    return true;
  });
  return !Any(unsafe);
}

template <int kColumns, class Cell>
JAXHEAP_NOINLINE void FormTiny(Cell* data, const Stages<Cell>& stages) {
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

// One thread does all the strips in order, so the stages of earlier strips are always there.
struct InOrder {
  int64_t Await(int64_t, int64_t most) const { return most; }
  void Finish(int64_t) const {}
};

// Whether NarrowAdjoint can run these stages.
template <class Cell>
JAXHEAP_INLINE bool ArePlain(const Stages<Cell>& stages, int64_t begin, int64_t end) {
  bool plain = end <= stages.count() && stages.rows() <= kLongColumn;
  for (int64_t k = begin; plain && k < end; ++k) plain = !stages[k].rotates;
  return plain;
}

int64_t StripWidth(int64_t columns) {
  return columns <= kWidestStrip ? kWidestStrip : kStripCells<Floats>;
}

template <class Cell>
JAXHEAP_NOINLINE bool EliminateStrips(const Matrix<Cell>& a, int64_t r_rows, const char* kinds,
                                      Stages<Cell>& stages, const Matrix<Cell>& generators,
                                      bool hasty) {
  Mask<RealOf<Cell>> unsafe = {};
  auto shortcut = [&](int64_t k, char kind, Matrix<Cell> cells) JAXHEAP_LAMBDA {
    // On so few columns, a pass of its own for the generator would take much of the time.
    if (kSpecialCases && hasty && cells.width <= kInlineColumns &&
        AlwaysCareful(a.rows, stages.count(), k)) {
      WithConstant<kInlineColumns>(cells.width, [&](auto width) JAXHEAP_LAMBDA {
        unsafe |= SharedStage<width(), true>(cells.data, cells.stride, k, kind, stages);
      });
      return true;
    }
    if (!kSpecialCases || !hasty || stages.MayBeCareful(k)) return false;
    WithConstant<kWidestStrip>(cells.width, [&](auto width) JAXHEAP_LAMBDA {
      unsafe |= SharedStage<width()>(cells.data, cells.stride, k, kind, stages);
    });
    return true;
  };
  auto keep = [&](int64_t j, int64_t k, Cell entry) JAXHEAP_LAMBDA { generators[j][k] = entry; };
  auto eliminate = [&](Strip<Cell> strip) JAXHEAP_LAMBDA {
    InOrder progress;
    if (strip.first > 0 && Any(unsafe)) return;
    EliminateStrip(stages, strip, kinds, r_rows, progress, generators.rows ? &keep : nullptr,
                   shortcut);
  };
  ForEachStrip(a, eliminate, StripWidth(a.width));
  return !Any(unsafe);
}

template <class Cell>
JAXHEAP_NOINLINE void FormStrips(const Stages<Cell>& stages, const Matrix<Cell>& q) {
  auto form = [&](Strip<Cell> strip) JAXHEAP_LAMBDA {
    const Matrix<Cell> cells = strip.cells;
    const bool plain = kSpecialCases && ArePlain(stages, strip.first, strip.end);
    for (int64_t i = 0; i < (plain ? strip.first : cells.rows); ++i)
      ClearCells(cells[i], cells.width);
    if (!plain) return FormStrip(stages, strip);
    WhileConstant<kWidestStrip>([&](auto done) JAXHEAP_LAMBDA {
      const int64_t own = cells.width - 1 - done();
      SharedAdjoint<done() + 1>(cells.data + own, cells.stride, strip.first + own, stages);
      return own > 0;
    });
    if (strip.first > 0) Sweep<true>(stages, 0, strip.first, cells);
  };
  ForEachStrip(q, form, StripWidth(q.width));
}

}  // namespace

template <class Cell>
bool EliminateLanes(const Matrix<Cell>& a, int64_t r_rows, const char* kinds, Stages<Cell>& stages,
                    const Matrix<Cell>& generators, bool hasty) {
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
  return EliminateStrips(a, r_rows, kinds, stages, generators, hasty);
}

template <class Cell>
void FormLanes(const Stages<Cell>& stages, const Matrix<Cell>& q) {
  if constexpr (kSpecialCases) {
    if (IsTiny(q) && ArePlain(stages, 0, q.width)) {
      return WithConstant<kTinyColumns>(
          q.width, [&](auto n) JAXHEAP_LAMBDA { FormTiny<n()>(q.data, stages); });
    }
  }
  FormStrips(stages, q);
}

#define JAXHEAP_INSTANTIATE(Cell)                                                        \
  template bool EliminateLanes(const Matrix<Cell>&, int64_t, const char*, Stages<Cell>&, \
                               const Matrix<Cell>&, bool);                               \
  template void FormLanes(const Stages<Cell>&, const Matrix<Cell>&);
JAXHEAP_FOR_CELLS(JAXHEAP_INSTANTIATE)
#undef JAXHEAP_INSTANTIATE

}  // namespace jaxheap::JAXHEAP_ISA
