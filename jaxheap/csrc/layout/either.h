// Running a workspace that is written once, over the entry type of layout/rows.h, in the best
// layout.
#pragma once

#include "layout/chooser.h"

namespace jaxheap::JAXHEAP_ISA {

// What one matrix takes: entries read or written, steps that each work on a pair of rows, and the
// pairs of entries in all those rows.
struct Effort {
  double entries, steps, pairs;
};

// Workspace<N>(arena, problem).Run(group, pool) on the whole batch. The layout does not depend on
// the pool.
template <template <class> class Workspace, class E, class Problem>
void InEitherLayout(const Problem& p, const Pool& pool, Effort effort) {
  constexpr int64_t kSize = kLanes<RealOf<E>>, kParts = kIsComplex<E> ? 2 : 1;
  const double arithmetic = (kIsComplex<E> ? 7 : 2.5) * effort.pairs;
  const double group = 3.0 * kParts * effort.entries + 30 * effort.steps + arithmetic + 200;
  const double matrix = (1.5 * kParts * effort.entries + arithmetic) / kSize + 60 * effort.steps;
  if (group * CeilDiv(p.batch, kSize) < matrix * p.batch &&
      BytesFor<Workspace<PacketOf<E>>>(p) < 1e6) {
    return ForEachGroup<Workspace<PacketOf<E>>, PacketOf<E>>(p, pool, group);
  }
  const Team team = ShareOut(pool, p.batch, matrix);
  ParallelFor(team.across, p.batch, BytesFor<Workspace<E>>(p), [&](int64_t index, char* scratch) {
    Arena arena(scratch);
    Workspace<E>(arena, p).Run(Group{index, 1}, team.within);
  });
}

}  // namespace jaxheap::JAXHEAP_ISA
