// QR by phase-factored stages. A thread takes a panel, applies all the earlier stages to it while
// it is in cache, and then adds the panel's own.
#pragma once

#include "givens/phase_apply.h"
#include "qr/problem.h"

namespace jaxheap::JAXHEAP_ISA {

// The widest panel, in packets, for a matrix of this shape: several panels, for the threads, that
// fit the second-level cache, but each wide enough to pay for fetching a step.
template <class N>
int64_t PanelPackets(int64_t rows, int64_t columns) {
  const int64_t least = kIsComplex<N> ? 2 : 4, fitting = 300'000 / sizeof(PacketFor<N>) / rows;
  return Max(least, Min(Min(columns / kPerPacket<N> / 4, Max(fitting, 2 * least)), 4 * least));
}

// Generates the stages of the panel that has the columns from `first` to `end`. `ready` counts the
// stages generated. apply(k, c) takes the packets from c on through stage k, and built(k) is told
// of each new stage. Leaves rounding noise below the diagonal.
template <class N, class Packet, class Apply, class Built>
JAXHEAP_INLINE void Eliminate(const PhaseFactoredStages<N>& stages, const char* kinds,
                              Matrix<Packet> packets, int64_t first, int64_t end,
                              std::atomic<int64_t>& ready, const Apply& apply, const Built& built) {
  for (int64_t k = 0, known = 0; k < Min(first, stages.count); ++k) {
    if (k >= known) known = WaitFor(ready, k + 1);
    apply(k, 0);
  }
  for (int64_t k = first; k < Min(end, stages.count); ++k) {
    const int64_t own = k - first;
    const RealOf<N> norm = stages.Generate(
        k, kinds[k], [=](int64_t j) JAXHEAP_LAMBDA { return GetEntry<N>(packets[k + j], own); });
    built(k);
    ready.store(k + 1, std::memory_order_release);
    if (k + 1 < end) apply(k, (own + 1) / kPerPacket<N>);
    SetEntry(packets[k], own, FromReal<N>(norm));
  }
}

template <class N, class Packet>
JAXHEAP_NOINLINE void ClearBelowDiagonal(Matrix<Packet> packets, int64_t first, int64_t end) {
  for (int64_t i = first + 1; i < Min(end, packets.rows); ++i) {
    for (int64_t j = 0; j < i - first; ++j) SetEntry(packets[i], j, N());
  }
  if (end < packets.rows) packets.Rows(end, packets.rows - end).Clear();
}

// The columns from `first` to `end` of the matrix that the undone stages take to Q.
template <class N, class Packet>
JAXHEAP_NOINLINE void StartQ(const PhaseFactoredStages<N>& stages, Matrix<Packet> packets,
                             int64_t first, int64_t end) {
  packets.Clear();
  for (int64_t j = first; j < end; ++j) SetEntry(packets[j], j - first, Conj(stages.Deferred(j)));
}

template <class N, class Packet>
JAXHEAP_INLINE void FormQ(const PhaseFactoredStages<N>& stages, Matrix<Packet> packets,
                          int64_t first, int64_t end) {
  StartQ(stages, packets, first, end);
  // A stage leaves the columns before its own alone.
  for (int64_t k = Min(end, stages.count) - 1; k >= 0; --k) {
    const int64_t c = Max<int64_t>(k - first, 0) / kPerPacket<N>;
    RotateStage<true>(stages, k, packets.Packets(c, packets.width - c));
  }
}

template <class N>
class PathQr {
 public:
  using Packet = PacketFor<N>;
  using V = RealOf<Packet>;

  PathQr(Arena& arena, const PathQrProblem& problem)
      : p_(problem),
        stages_(arena, p_.path, p_.m, Min(p_.m, p_.n), false, p_.phases_only),
        a_(p_.m, p_.n, PanelPackets<N>(p_.m, p_.n)),
        q_(p_.m, p_.q ? p_.r_rows : 0, PanelPackets<N>(p_.m, p_.r_rows)) {}

  void Run(Group unit, const Pool& pool) const {
    stages_.Reset();
    alignas(64) std::atomic<int64_t> ready{0};
    const size_t bytes = (Max(a_.Packets(), q_.Packets()) + 2 * a_.width) * sizeof(Packet);
    ParallelFor(pool, a_.count + q_.count, bytes, [&](int64_t task, char* scratch) {
      if (task < a_.count) return FormR(unit, task, scratch, ready);
      // The last panels of Q take the longest.
      const int64_t index = a_.count + q_.count - 1 - task;
      const Matrix<Packet> packets = q_.In(scratch, index);
      WaitFor(ready, stages_.count);
      FormQ(stages_, packets, q_.First(index), q_.First(index + 1));
      MovePanel<false>(p_.q, unit, q_, index, packets);
    });
  }

 private:
  void FormR(Group unit, int64_t index, char* scratch, std::atomic<int64_t>& ready) const {
    const Matrix<Packet> packets = a_.In(scratch, index), r = packets.Rows(0, p_.r_rows);
    const int64_t first = a_.First(index), end = a_.First(index + 1);
    V* units = reinterpret_cast<V*>(packets.data + a_.Packets());
    MovePanel<true>(p_.a, unit, a_, index, packets);
    Balance<kHeadroom<V>>(packets, units, units + packets.width);
    auto apply = [&](int64_t k, int64_t c) JAXHEAP_LAMBDA {
      RotateStage<false>(stages_, k, packets.Packets(c, packets.width - c));
    };
    Eliminate(stages_, p_.kinds, packets, first, end, ready, apply, [](int64_t) {});
    const int64_t heaps = Min(end, stages_.count);
    for (int64_t i = 0; i < heaps; ++i) ScaleRow(stages_.Deferred(i), r[i], r.width);
    ScaleColumns(r.Rows(0, heaps), units);
    ClearBelowDiagonal<N>(r, first, end);
    MovePanel<false>(p_.r, unit, a_, index, r);
  }

  const PathQrProblem p_;
  const PhaseFactoredStages<N> stages_;
  const Panels<N> a_, q_;
};

// The steps of the first k stages on m rows.
inline double StepsOf(int64_t m, int64_t k) { return k * (m - 0.5 * (k + 1)); }

}  // namespace jaxheap::JAXHEAP_ISA
