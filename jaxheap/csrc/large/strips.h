// The strips layout, for larger matrices: a vector holds neighbouring columns. A thread takes a
// strip, applies all the earlier stages to it while it is in cache, and then adds the strip's own.
#pragma once

#include "heap/decompose.h"
#include "problems/qr.h"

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
Strip<CellOf<E>> StripIn(char* scratch, int64_t rows, const Partition<E, CellOf<E>>& partition,
                         int64_t index) {
  const int64_t first = partition.First(index), end = partition.First(index + 1);
  const int64_t width = CeilDiv(end - first, kLanes<RealOf<E>>);
  return {{reinterpret_cast<CellOf<E>*>(scratch), rows, width, width}, first, end};
}

template <class E>
void StripsQr(const QrProblem& p, const Pool& pool, double cycles) {
  using Cell = CellOf<E>;
  const int64_t k = Min(p.m, p.n);
  const Partition<E, Cell> a_strips(p.n), q_strips(p.q ? p.r_rows : 0);
  const size_t bytes = p.m * Max(a_strips.width, q_strips.width) * sizeof(Cell);

  auto one = [&](int64_t index, Stages<E>& stages, const Pool& threads) {
    SharedProgress progress;
    auto keep = [&](int64_t j, int64_t stage, E entry) JAXHEAP_LAMBDA {
      static_cast<E*>(p.generators)[(index * p.m + j) * k + stage] = entry;
    };
    ParallelFor(threads, a_strips.count + q_strips.count, bytes, [&](int64_t task, char* scratch) {
      if (task < a_strips.count) {
        const Strip<Cell> strip = StripIn(scratch, p.m, a_strips, task);
        const int64_t columns = strip.end - strip.first;
        const E* a = static_cast<const E*>(p.a) + index * p.m * p.n;
        E* r = static_cast<E*>(p.r) + index * p.r_rows * p.n;
        LoadStrip(a + strip.first, p.n, columns, strip.cells);
        EliminateStrip(stages, strip, p.kinds, p.r_rows, progress, p.generators ? &keep : nullptr);
        StoreStrip(strip.cells.Rows(0, p.r_rows), columns, r + strip.first, p.n);
      } else {
        const Strip<Cell> strip = StripIn(scratch, p.m, q_strips, task - a_strips.count);
        E* q = static_cast<E*>(p.q) + index * p.m * p.r_rows;
        progress.Await(Min(strip.end, k), k);
        strip.cells.Clear();
        FormStrip(stages, strip);
        StoreStrip(strip.cells, strip.end - strip.first, q + strip.first, p.r_rows);
      }
    });
  };
  ForEachMatrix<E>(p.batch, p.m, k, pool, cycles, one);
}

}  // namespace jaxheap::JAXHEAP_ISA
