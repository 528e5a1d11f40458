// Choosing a layout. On the weak path, Q and R have the same bits in both. The solvers and the
// derivatives add their terms in another order in each, and agree only to rounding.
#pragma once

#include "ffi/threads.h"
#include "layout/packing.h"

namespace jaxheap::JAXHEAP_ISA {

// Runs Workspace(arena, problem).Run(group) on every group of the batch. A group takes `cycles`.
template <class Workspace, class Packet, class Problem>
void ForEachGroup(const Problem& problem, const Pool& pool, double cycles) {
  constexpr int64_t kSize = kLanes<ScalarOf<RealOf<Packet>>>;
  constexpr double kCyclesPerTask = 40e3;
  const int64_t per_task = kSize * (1 + static_cast<int64_t>(kCyclesPerTask / cycles));
  ParallelFor(WorthWaking(pool, cycles * CeilDiv(problem.batch, kSize)),
              CeilDiv(problem.batch, per_task), BytesFor<Workspace>(problem),
              [&](int64_t task, char* scratch) {
                Arena arena(scratch);
                Workspace workspace(arena, problem);
                const int64_t end = Min(problem.batch, (task + 1) * per_task);
                for (int64_t first = task * per_task; first < end; first += kSize) {
                  workspace.Run(Group{first, Min(kSize, end - first)});
                }
              });
}

// Rough counts of cycles for a problem with this many steps, each applied to so many columns.
template <class E>
struct Costs {
  static constexpr int64_t kSize = kLanes<RealOf<E>>;
  static constexpr double kPerPacket = kIsComplex<E> ? 4 : 1.2;
  double group, matrix;
  bool prefer_lanes;

  Costs(int64_t batch, int64_t m, int64_t k, double columns) {
    const double steps = k * (m - 0.5 * (k - 1));
    group = 100.0 * k + steps * (15 + kPerPacket * columns);
    matrix = 100.0 * k + steps * (15 + kPerPacket * columns / kSize);
    const bool fits_cache = (2 * steps + m * columns) * sizeof(PacketOf<E>) < 1.5e6;
    prefer_lanes = fits_cache && group * CeilDiv(batch, kSize) < matrix * batch;
  }
};

// Runs Workspace on groups or large(index, pool) on matrices, whichever takes fewer cycles.
template <class Workspace, class E, class Problem, class Large>
void LanesOrLarge(const Problem& p, const Pool& pool, double group, double matrix,
                  const Large& large) {
  const bool fits_cache = BytesFor<Workspace>(p) < 1.5e6;
  if (fits_cache && group * CeilDiv(p.batch, Costs<E>::kSize) < matrix * p.batch) {
    return ForEachGroup<Workspace, PacketOf<E>>(p, pool, group);
  }
  const Team team = ShareOut(pool, p.batch, matrix);
  ParallelFor(team.across, p.batch, 0, [&](int64_t index, char*) { large(index, team.within); });
}

}  // namespace jaxheap::JAXHEAP_ISA
