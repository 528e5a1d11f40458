// qr in the single layout. A thread takes a
// panel, applies all the earlier stages to it while it is in cache, and then adds the panel's own.
#pragma once

#include "qr/common.h"
#include "qr/problem.h"

namespace jaxheap::JAXHEAP_ISA {

// The number of stages that have been generated, shared by the threads on one matrix.
class SharedProgress {
 public:
  int64_t Await(int64_t least, int64_t most) const { return Min(WaitFor(ready_, least), most); }
  void Finish(int64_t count) { ready_.store(count, std::memory_order_release); }

 private:
  alignas(64) std::atomic<int64_t> ready_{0};
};

// Runs body(index, stages, pool) on each matrix, which takes `cycles`.
template <class E, class Body>
void ForEachMatrix(int64_t batch, int64_t rows, int64_t count, const Pool& pool, double cycles,
                   const Body& body) {
  const Team team = ShareOut(pool, batch, cycles);
  ParallelFor(team.across, batch, BytesFor<Stages<E>>(rows, count),
              [&](int64_t index, char* scratch) {
                Arena arena(scratch);
                Stages<E> stages(arena, rows, count);
                stages.Reset();
                body(index, stages, team.within);
              });
}

template <class E>
Panel<PacketOf<E>> PanelIn(char* scratch, int64_t rows, const Partition<E, PacketOf<E>>& partition,
                           int64_t index) {
  const int64_t first = partition.First(index), end = partition.First(index + 1);
  const int64_t width = CeilDiv(end - first, kLanes<RealOf<E>>);
  return {{reinterpret_cast<PacketOf<E>*>(scratch), rows, width, width}, first, end};
}

// Factorises matrix `index` of the batch. If `upside_down`, the stages take the rows in reverse
// order, Q is turned the right way up again, and the caller may still read the stages.
template <class E>
void SingleQr(const QrProblem& p, int64_t index, Stages<E>& stages, const Pool& pool,
              bool upside_down = false);

}  // namespace jaxheap::JAXHEAP_ISA
