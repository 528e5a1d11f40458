// qr of one matrix that stays in cache, a stage at a time. Its time would go to the latency of
// generating each stage, so the pass that generates a step also applies it.

#include <algorithm>

#include "qr/common.h"
#include "qr/operands.h"
#include "qr/single_routes.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

template <class E>
class SmallQr {
 public:
  using Packet = PacketOf<E>;
  using T = RealOf<E>;
  using V = RealOf<Packet>;

  SmallQr(Arena& arena, const QrProblem<E>& problem)
      : p_(problem),
        stages_(arena, p_.m, Min(p_.m, p_.n)),
        bottoms_(arena.Take<int64_t>(stages_.count())),
        units_(arena.Take<V>(2 * WidthOf<E>(p_.n))),
        data_(arena.Take<Packet>(p_.m * WidthOf<E>(Max(p_.n, p_.r_rows)))) {}

  void Run(int64_t index) {
    const View<const E> a = AOf(p_, index);
    const Matrix<Packet> work = WithColumns(p_.n);
    for (bool hasty = true;; hasty = false) {
      MoveColumns(a, p_.n, work);
      if (hasty) FindBottoms(work);
      if (Eliminate(work, MatrixIn(p_.generators, index, p_.m, stages_.count()), hasty)) break;
    }
    MoveColumns(ROf(p_, index), p_.n, work.Rows(0, p_.r_rows));
    if (!p_.q) return;
    const Matrix<Packet> q = WithColumns(p_.r_rows);
    Form(q);
    MoveColumns(QOf(p_, index), p_.r_rows, q);
  }

 private:
  static constexpr int kMost = kPanelPackets<Packet>;

  Matrix<Packet> WithColumns(int64_t columns) const {
    return {data_, p_.m, WidthOf<E>(columns), WidthOf<E>(columns)};
  }

  // NaN is not zero, though Magnitude may lose it.
  template <class N>
  static JAXHEAP_INLINE bool IsZero(N x) {
    if constexpr (kIsComplex<N>) {
      return IsZero(x.re) && IsZero(x.im);
    } else {
      return !Any(x != N());
    }
  }

  // For each stage, the row from which its generator is zero, as in a stack of triangles. Those
  // steps are the identity. On a long column SmoothLanes reads them, so none is skipped there.
  void FindBottoms(const Matrix<Packet> a) const {
    int64_t unknown = stages_.count();
    for (int64_t i = p_.m - 1; unknown > 0; --i) {
      int64_t zeros = 0;
      const int64_t most = p_.m > kSmoothColumn ? 0 : Min(unknown, i);
      while (zeros + kLanes<T> <= most && IsZero(a[i][PacketAt<E>(zeros)])) zeros += kLanes<T>;
      while (zeros < most && IsZero(GetEntry<E>(a[i], zeros))) ++zeros;
      while (unknown > zeros) bottoms_[--unknown] = i + 1;
    }
  }

  // False if it was hasty, and a stage turned out to be unsafe.
  bool Eliminate(const Matrix<Packet> a, View<E> kept, bool hasty) {
    stages_.Reset();
    mixed_ = 0;
    const bool scaled = EquilibrateColumns(a, ScaleTo::kHeadroomIfNeeded, units_, units_ + a.width);
    for (int64_t k = 0; k < stages_.count(); ++k) {
      const Column<E> column{a.data, a.stride, k};
      const char kind = p_.kinds ? p_.kinds[k] : 'M';
      KeepGenerator(stages_, k, column, kept);
      Matrix<Packet> rest = a.From(PacketAt<E>(k));
      if (hasty && IsPlain(k, column(k))) {
        const int64_t width = rest.width / CeilDiv(rest.width, kMost);
        bool unsafe = false;
        WithConstant<kMost>(width, [&](auto width) JAXHEAP_LAMBDA {
          unsafe = GenerateAndApply<width()>(k, kind, rest[k], a.stride);
        });
        if (unsafe) return false;
        if (p_.m > kSmoothColumn) stages_.CompensateAdjoint(k);
        Apply</*kAdjoint=*/false>(k, rest.From(width));
      } else {
        E diagonal = stages_.Generate(k, kind, column);
        if (stages_[k].rescales) mixed_ = 0;
        Apply</*kAdjoint=*/false>(k, rest);
        for (int64_t j = k - k % kLanes<T>; j < k; ++j) SetEntry(a[k], j, E());
        SetEntry(a[k], k, diagonal);
      }
      for (int64_t c = 0; c < PacketAt<E>(k); c += kWidestPanel) {
        ClearPackets(a[k] + c, PacketAt<E>(k) - c);
      }
    }
    if (scaled) ScaleColumns(a.Rows(0, stages_.count()), units_);
    if (p_.r_rows > stages_.count()) a.Rows(stages_.count(), p_.r_rows - stages_.count()).Clear();
    return true;
  }

  // Whether stage k needs no compensation, and its pivot no rescaling.
  JAXHEAP_INLINE bool IsPlain(int64_t k, E pivot) {
    mixed_ = Max<int64_t>(mixed_ - 1, 0);
    if (FastGivens<E>(pivot, stages_.weights()[k]).Unsafe() || CompensatesNorm(p_.m, k) ||
        AlwaysCompensated(p_.m, stages_.count(), k)) {
      return false;
    }
    // Only many rows with a weight of 1 call for compensation, and only those above the bottom.
    // Rows that were found mixed stay so, until they become heaps.
    if (bottoms_[k] - k - mixed_ <= kShortColumn) return true;
    const T* const weights = stages_.weights();
    mixed_ = std::count_if(weights + k, weights + bottoms_[k], [](T x) { return x != 1; });
    return bottoms_[k] - k - mixed_ <= kShortColumn;
  }

  // Stage k on kWidth packets, of which the first holds its generator. True if it was unsafe.
  // All lanes compute each step: that takes no longer than one would, and spares broadcasting it.
  template <int kWidth>
  JAXHEAP_NOINLINE bool GenerateAndApply(int64_t k, char kind, Packet* heaps, int64_t stride) {
    const uint64_t lane = k % kLanes<T>;
    T *weight = stages_.weights() + k, *const end = stages_.weights() + bottoms_[k];
    Step<E>* steps = stages_.steps(k, k + 1);
    E pivot = GetEntry<E>(heaps, lane);
    FastGivens<Packet> givens(Broadcast<Packet>(pivot), Splat<V>(*weight));
    Packet sums[kWidth];
    JAXHEAP_UNROLL
    for (int c = 0; c < kWidth; ++c) sums[c] = Mul(givens.open(), heaps[c]);
    for (Packet* row = heaps + stride; ++weight < end; row += stride) {
      V lighter;
      Packet y =
          PartByPart([](T x) JAXHEAP_LAMBDA { return OpaqueSplat(x); }, GetEntry<E>(row, lane));
      Step<Packet> step = givens.Next(y, OpaqueSplat(*weight), lighter);
      *weight = lighter[0];
      *steps++ = {FirstLane(step.gather), FirstLane(step.spread)};
      JAXHEAP_UNROLL
      for (int c = 0; c < kWidth; ++c) step.Apply(sums[c], sums[c], row[c]);
    }

    Packet phase = Broadcast<Packet>(KindPhase(kind, pivot, stages_.deferred_phase()));
    Packet close = Times(phase, givens.InverseNorm());
    stages_[k] = {FirstLane(givens.open()), FirstLane(close), false, false, false};
    const V place = LaneNumbers<T>() - static_cast<T>(lane);
    heaps[0] = Select(place > 0, Mul(close, sums[0]),
                      Select(place == 0, Times(phase, givens.Norm()), Packet()));
    JAXHEAP_UNROLL
    for (int c = 1; c < kWidth; ++c) heaps[c] = Mul(close, sums[c]);
    return Any(givens.Unsafe());
  }

  // Stage k or its adjoint, on pieces of about equal width.
  template <bool kAdjoint>
  JAXHEAP_INLINE void Apply(int64_t k, Matrix<Packet> rest) const {
    const Stage<E>& stage = stages_[k];
    const bool plain =
        !stage.rescales && !(kAdjoint ? stage.adjoint_compensated : stage.compensated);
    for (int64_t pieces = CeilDiv(rest.width, kMost); pieces > 0; --pieces) {
      const int64_t width = pieces == 1 ? rest.width : rest.width / pieces;
      if (plain) {
        WithConstant<kMost>(width, [&](auto width) JAXHEAP_LAMBDA {
          ApplyPlain<kAdjoint, width()>(k, rest[k], rest.stride);
        });
      } else {
        ApplyOneStage<kAdjoint>(stages_, k, rest.Packets(0, width));
      }
      rest = rest.From(width);
    }
  }

  template <bool kAdjoint, int kWidth>
  JAXHEAP_NOINLINE void ApplyPlain(int64_t k, Packet* heaps, int64_t stride) const {
    const Stage<E>& stage = stages_[k];
    const Step<E>* const steps = stages_.steps(k, k + 1);
    const int64_t count = bottoms_[k] - k - 1;
    Packet sums[kWidth], first = Broadcast<Packet>(kAdjoint ? Conj(stage.close) : stage.open);
    JAXHEAP_UNROLL
    for (int c = 0; c < kWidth; ++c) sums[c] = Mul(first, heaps[c]);
    for (int64_t done = 0; done < count; ++done) {
      const int64_t i = kAdjoint ? count - 1 - done : done;
      Step<Packet> step = steps[i].template Spread<Packet>();
      Packet* const row = heaps + (i + 1) * stride;
      JAXHEAP_UNROLL
      for (int c = 0; c < kWidth; ++c) step.template Apply<kAdjoint>(sums[c], sums[c], row[c]);
    }
    Packet last = Broadcast<Packet>(kAdjoint ? Conj(stage.open) : stage.close);
    JAXHEAP_UNROLL
    for (int c = 0; c < kWidth; ++c) heaps[c] = Mul(last, sums[c]);
  }

  void Form(const Matrix<Packet> q) const {
    q.Clear();
    StartPanel(stages_, Panel<Packet>{q, 0, p_.r_rows});
    for (int64_t k = stages_.count() - 1; k >= 0; --k) {
      Apply</*kAdjoint=*/true>(k, q.From(PacketAt<E>(k)));
    }
  }

  const QrProblem<E>& p_;
  Stages<E> stages_;
  int64_t* const bottoms_;
  V* const units_;  // of the columns, and then their inverses
  Packet* const data_;
  int64_t mixed_ = 0;  // at least so many rows of the last stage had a weight other than 1
};

}  // namespace

template <class E>
void FactorSmall(const QrProblem<E>& p, int64_t index) {
  if constexpr (kSpecialCases) {
    WithWorkspace<SmallQr<E>>(p, [&](SmallQr<E>& work) { work.Run(index); });
  }
}

#define JAXHEAP_INSTANTIATE(E) template void FactorSmall(const QrProblem<E>&, int64_t);
JAXHEAP_FOR_ELEMENTS(JAXHEAP_INSTANTIATE)
#undef JAXHEAP_INSTANTIATE

}  // namespace jaxheap::JAXHEAP_ISA
