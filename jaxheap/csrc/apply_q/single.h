// A stored Q in the strips layout. A table's steps are used where they lie.
#pragma once

#include "apply_q/prepared.h"
#include "qr/single.h"

namespace jaxheap::JAXHEAP_ISA {

template <class E>
void Regenerate(Stages<E>& stages, const void* buffer, int64_t index) {
  const int64_t m = stages.rows(), k = stages.count();
  const E* generators = static_cast<const E*>(buffer) + index * m * k;
  // One cell at a time: the walk down a column then skips the least memory.
  const Array<CellOf<E>> cells(m, 1);
  for (int64_t first = 0; first < k; first += kLanes<RealOf<E>>) {
    const Strip<CellOf<E>> strip{{cells.data, m, 1, 1}, first, Min(first + kLanes<RealOf<E>>, k)};
    LoadStrip(generators + first, k, strip.end - first, strip.cells);
    RegenerateStrip(stages, strip);
  }
}

template <class E>
void StripsTabulate(const TabulateProblem& p, const Pool& pool, double cycles) {
  ForEachMatrix<E>(p.batch, p.m, p.k, pool, cycles, [&](int64_t index, Stages<E>& stages, Pool) {
    const Table<E> table(static_cast<E*>(p.table) + index * TableSize(p.m, p.k), stages);
    Regenerate(stages, p.generators, index);
    table.Write();
  });
}

template <class E>
void StripsApply(const ApplyProblem& p, const Pool& pool, double cycles) {
  using Cell = CellOf<E>;
  const Partition<E, Cell> strips(p.columns);

  auto one = [&](int64_t index, Stages<E>& stages, const Pool& threads) {
    if (HaveTables<E>(p, {index, 1})) {
      const E* numbers = static_cast<const E*>(p.table) + index * TableSize(p.m, p.k);
      Table<E>(const_cast<E*>(numbers), stages).Read();
    } else {
      Regenerate(stages, p.generators, index);
    }
    const E* b = static_cast<const E*>(p.b) + index * p.m * p.columns;
    E* result = static_cast<E*>(p.result) + index * p.m * p.columns;
    ParallelFor(threads, strips.count, p.m * strips.width * sizeof(Cell),
                [&](int64_t task, char* scratch) {
                  const Strip<Cell> strip = StripIn(scratch, p.m, strips, task);
                  const int64_t columns = strip.end - strip.first;
                  LoadStrip(b + strip.first, p.columns, columns, strip.cells);
                  ApplyToStrip(stages, strip.cells, p.adjoint);
                  StoreStrip(strip.cells, columns, result + strip.first, p.columns);
                });
  };
  ForEachMatrix<E>(p.batch, p.m, p.k, pool, cycles, one);
}

}  // namespace jaxheap::JAXHEAP_ISA
