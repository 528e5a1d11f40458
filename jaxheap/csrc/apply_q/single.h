// An implicit Q in the single layout. The steps of a prepared Q are used where they lie.
#pragma once

#include "apply_q/prepared.h"
#include "qr/single.h"

namespace jaxheap::JAXHEAP_ISA {

template <class E>
void Regenerate(Stages<E>& stages, const void* buffer, int64_t index) {
  const int64_t m = stages.rows(), k = stages.count();
  const E* generators = static_cast<const E*>(buffer) + index * m * k;
  // One packet at a time: the pass down a column then skips the least memory.
  const Array<PacketOf<E>> packets(m, 1);
  for (int64_t first = 0; first < k; first += kLanes<RealOf<E>>) {
    const Panel<PacketOf<E>> panel{
        {packets.data, m, 1, 1}, first, Min(first + kLanes<RealOf<E>>, k)};
    LoadPanel(generators + first, k, panel.end - first, panel.packets);
    RegeneratePanel(stages, panel);
  }
}

template <class E>
void SinglePrepareQ(const PrepareQProblem& p, const Pool& pool, double cycles) {
  ForEachMatrix<E>(p.batch, p.m, p.k, pool, cycles, [&](int64_t index, Stages<E>& stages, Pool) {
    const PreparedQ<E> prepared(static_cast<E*>(p.prepared) + index * PreparedSize(p.m, p.k),
                                stages);
    Regenerate(stages, p.generators, index);
    prepared.Write();
  });
}

template <class E>
void SingleApplyQ(const ApplyQProblem& p, const Pool& pool, double cycles) {
  using Packet = PacketOf<E>;
  const Partition<E, Packet> panels(p.columns);

  auto one = [&](int64_t index, Stages<E>& stages, const Pool& threads) {
    if (ArePrepared<E>(p, {index, 1})) {
      const E* numbers = static_cast<const E*>(p.prepared) + index * PreparedSize(p.m, p.k);
      PreparedQ<E>(const_cast<E*>(numbers), stages).Read();
    } else {
      Regenerate(stages, p.generators, index);
    }
    const E* b = static_cast<const E*>(p.b) + index * p.m * p.columns;
    E* result = static_cast<E*>(p.result) + index * p.m * p.columns;
    ParallelFor(threads, panels.count, p.m * panels.width * sizeof(Packet),
                [&](int64_t task, char* scratch) {
                  const Panel<Packet> panel = PanelIn(scratch, p.m, panels, task);
                  const int64_t columns = panel.end - panel.first;
                  LoadPanel(b + panel.first, p.columns, columns, panel.packets);
                  ApplyToPanel(stages, panel.packets, p.adjoint);
                  StorePanel(panel.packets, columns, result + panel.first, p.columns);
                });
  };
  ForEachMatrix<E>(p.batch, p.m, p.k, pool, cycles, one);
}

}  // namespace jaxheap::JAXHEAP_ISA
