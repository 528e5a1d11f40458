// Choosing a layout for a batch, and sharing it among threads. On the weak path, Q and R have the
// same bits in both layouts. The solvers and the derivatives add their terms in another order in
// each, and agree only to rounding. So the choice must not depend on the pool.
#pragma once

#include "layout/matrix.h"
#include "layout/traits.h"

namespace jaxheap::JAXHEAP_ISA {

// The part of the pool that is worth waking for a job of about this many cycles.
inline Pool WorthWaking(Pool pool, double cycles) {
  pool.threads = Max<int64_t>(1, Min<double>(pool.threads, cycles / kCyclesPerThread));
  return pool;
}

// The threads that take whole matrices of a batch, and those that each of them may call on.
struct Team {
  Pool across, within;
};

// Threads share a matrix, which takes `cycles`, only when there are too few matrices to go round.
inline Team ShareOut(const Pool& pool, int64_t batch, double cycles) {
  Team team{WorthWaking(pool, batch * cycles),
            WorthWaking(pool, batch == 1 ? cycles : cycles / kMatricesPerThread)};
  const int64_t threads = team.across.threads;
  if (batch >= kMatricesPerThread * threads || batch % threads == 0) team.within.threads = 1;
  team.across.threads = CeilDiv(threads, team.within.threads);
  return team;
}

// Runs body(index, pool) on each matrix, which takes `cycles`.
template <class Body>
void ForEachMatrix(int64_t batch, const Pool& pool, double cycles, const Body& body) {
  const Team team = ShareOut(pool, batch, cycles);
  ParallelFor(team.across, batch, 0, [&](int64_t index, char*) { body(index, team.within); });
}

// Runs Work<N>(arena, problem).Run(group, pool) on each group, which takes `cycles`.
template <template <class> class Work, class N, class Problem>
void ForEachGroup(const Problem& p, const Pool& pool, double cycles) {
  constexpr int64_t kSize = kGroupSize<N>;
  const int64_t groups = CeilDiv(p.batch, kSize);
  const int64_t per_task = kSize * (1 + static_cast<int64_t>(kCyclesPerTask / cycles));
  const Team team = kBatched<N> ? Team{WorthWaking(pool, groups * cycles), Pool()}
                                : ShareOut(pool, groups, cycles);
  ParallelFor(team.across, CeilDiv(p.batch, per_task), BytesFor<Work<N>>(p),
              [&](int64_t task, char* scratch) {
                Arena arena(scratch);
                Work<N> work(arena, p);
                const int64_t end = Min(p.batch, (task + 1) * per_task);
                for (int64_t first = task * per_task; first < end; first += kSize) {
                  work.Run(Group{first, Min(kSize, end - first)}, team.within);
                }
              });
}

// The one choice between the layouts.
template <class E>
bool PrefersBatched(int64_t batch, const Cost& cost) {
  return cost.bytes < cost.room &&
         cost.group * CeilDiv(batch, kLanes<RealOf<E>>) < cost.matrix * batch;
}

// Runs Batched on groups, or for the single layout either Single or single(index, pool).
template <template <class> class Batched, template <class> class Single = Batched,
          template <class> class Problem, class E, class Function = std::nullptr_t>
void InBestLayout(const Problem<E>& p, const Pool& pool, Cost cost, const Function& single = {}) {
  if (cost.bytes == 0) cost.bytes = BytesFor<Batched<PacketOf<E>>>(p);
  if (PrefersBatched<E>(p.batch, cost)) {
    ForEachGroup<Batched, PacketOf<E>>(p, pool, cost.group);
  } else if constexpr (std::is_null_pointer_v<Function>) {
    ForEachGroup<Single, E>(p, pool, cost.matrix);
  } else {
    ForEachMatrix(p.batch, pool, cost.matrix, single);
  }
}

}  // namespace jaxheap::JAXHEAP_ISA
