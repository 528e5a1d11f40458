// QR by phase-factored stages. A thread takes a panel, applies all the earlier stages to it while
// it is in cache, and then adds the panel's own.
#pragma once

#include "givens/phase_apply.h"
#include "layout/panels.h"
#include "qr/problem.h"

namespace jaxheap::JAXHEAP_ISA {

// The widest panel, in packets, for a matrix of this shape: several panels, for the threads, that
// fit the second-level cache, but each wide enough to pay for fetching a step.
template <class N>
int64_t PanelPackets(int64_t rows, int64_t columns) {
  const int64_t least = kPathPackets<N>, fitting = kPathPanelBytes / sizeof(PacketOf<N>) / rows;
  return Max(least,
             Min(Min(columns / kColumnsPerPacket<N> / 4, Max(fitting, 2 * least)), 4 * least));
}

// Generates the stages of a panel. `ready` counts the stages generated. apply(k, c) takes the
// packets from c on through stage k, and built(k) is told of each new stage. Leaves rounding noise
// below the diagonal.
template <class N, class Packet, class Apply, class Built>
JAXHEAP_INLINE void Eliminate(const PhaseFactoredStages<N>& stages, const char* kinds,
                              Panel<Packet> panel, std::atomic<int64_t>& ready, const Apply& apply,
                              const Built& built) {
  for (int64_t k = 0, known = 0; k < Min(panel.first, stages.count); ++k) {
    if (k >= known) known = WaitFor(ready, k + 1);
    apply(k, 0);
  }
  for (int64_t k = panel.first; k < Min(panel.end, stages.count); ++k) {
    const int64_t own = k - panel.first;
    const RealOf<N> norm = stages.Generate(
        k, kinds[k], [=](int64_t j) JAXHEAP_LAMBDA { return GetEntry<N>(panel[k + j], own); });
    built(k);
    ready.store(k + 1, std::memory_order_release);
    if (k + 1 < panel.end) apply(k, (own + 1) / kColumnsPerPacket<N>);
    SetEntry(panel[k], own, FromReal<N>(norm));
  }
}

template <class N, class Packet>
JAXHEAP_NOINLINE void ClearBelowDiagonal(Panel<Packet> panel) {
  for (int64_t i = panel.first + 1; i < Min(panel.end, panel.rows); ++i) {
    for (int64_t j = 0; j < i - panel.first; ++j) SetEntry(panel[i], j, N());
  }
  if (panel.end < panel.rows) panel.Rows(panel.end, panel.rows - panel.end).Clear();
}

// A panel of the matrix that the undone stages take to Q.
template <class N, class Packet>
JAXHEAP_NOINLINE void StartQ(const PhaseFactoredStages<N>& stages, Panel<Packet> panel) {
  panel.Clear();
  for (int64_t j = panel.first; j < panel.end; ++j)
    SetEntry(panel[j], j - panel.first, Conj(stages.Deferred(j)));
}

template <class N, class Packet>
JAXHEAP_INLINE void FormQ(const PhaseFactoredStages<N>& stages, Panel<Packet> panel) {
  StartQ(stages, panel);
  // A stage leaves the columns before its own alone.
  for (int64_t k = Min(panel.end, stages.count) - 1; k >= 0; --k) {
    const int64_t c = Max<int64_t>(k - panel.first, 0) / kColumnsPerPacket<N>;
    RotateStage<true>(stages, k, panel.From(c));
  }
}

template <class N>
class PathQr {
 public:
  JAXHEAP_LAYOUT_TYPES(N);

  PathQr(Arena& arena, const PathQrProblem<E>& problem)
      : p_(problem),
        stages_(arena, p_.path, p_.m, Min(p_.m, p_.n), false, p_.phases_only),
        a_(p_.m, p_.n, PanelPackets<N>(p_.m, p_.n)),
        q_(p_.m, p_.q ? p_.r_rows : 0, PanelPackets<N>(p_.m, p_.r_rows)) {}

  void Run(Group group, const Pool& pool) const {
    stages_.Reset();
    alignas(64) std::atomic<int64_t> ready{0};
    const size_t bytes = (Max(a_.Packets(), q_.Packets()) + 2 * a_.width) * sizeof(Packet);
    ParallelFor(pool, a_.count + q_.count, bytes, [&](int64_t task, char* scratch) {
      if (task < a_.count) return FormR(group, task, scratch, ready);
      // The last panels of Q take the longest.
      const int64_t index = a_.count + q_.count - 1 - task;
      const Panel<Packet> panel = q_.In(scratch, index);
      WaitFor(ready, stages_.count);
      FormQ(stages_, panel);
      StorePanel<N>(panel, q_.columns, group, p_.q);
    });
  }

 private:
  void FormR(Group group, int64_t index, char* scratch, std::atomic<int64_t>& ready) const {
    const Panel<Packet> panel = a_.In(scratch, index), r = panel.Top(p_.r_rows);
    V* units = reinterpret_cast<V*>(panel.data + a_.Packets());
    LoadPanel<N>(p_.a, group, a_.columns, panel);
    EquilibrateColumns(panel, ScaleTo::kHeadroom, units, units + panel.width);
    auto apply = [&](int64_t k, int64_t c)
                     JAXHEAP_LAMBDA { RotateStage<false>(stages_, k, panel.From(c)); };
    Eliminate(stages_, p_.kinds, panel, ready, apply, [](int64_t) {});
    const int64_t heaps = Min(panel.end, stages_.count);
    for (int64_t i = 0; i < heaps; ++i) ScaleRow(stages_.Deferred(i), r[i], 0, r.width);
    ScaleColumns(r.Rows(0, heaps), units);
    ClearBelowDiagonal<N>(r);
    StorePanel<N>(r, a_.columns, group, p_.r);
  }

  const PathQrProblem<E> p_;
  const PhaseFactoredStages<N> stages_;
  const Panels<N> a_, q_;
};

}  // namespace jaxheap::JAXHEAP_ISA
