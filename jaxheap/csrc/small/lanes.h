// The lanes layout, for batches of small matrices: each lane of a vector has a matrix of its own.
#pragma once

#include "problems/qr.h"
#include "small/narrow.h"
#include "small/tiles.h"

namespace jaxheap::JAXHEAP_ISA {

// Runs Workspace(arena, problem).Run(group) on every group of the batch. A group takes `cycles`.
template <class Workspace, class Cell, class Problem>
void ForEachGroup(const Problem& problem, const Pool& pool, double cycles) {
  constexpr int64_t kSize = kLanes<ScalarOf<RealOf<Cell>>>;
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

template <class Cell, class Body>
JAXHEAP_INLINE void ForEachStrip(Matrix<Cell> matrix, const Body& body) {
  const Partition<Cell, Cell> partition(matrix.width);
  for (int64_t i = 0; i < partition.count; ++i) {
    const int64_t first = partition.First(i), end = partition.First(i + 1);
    body(Strip<Cell>{matrix.Cells(first, end - first), first, end});
  }
}

// One thread does all the strips in order, so the stages of earlier strips are always there.
struct InOrder {
  int64_t Await(int64_t, int64_t most) const { return most; }
  void Finish(int64_t) const {}
};

// Calls load() to fill `a`, and takes it to R in its first `r_rows` rows. Keeps the generators
// unless they have no rows. Returns whether the narrow code did it.
template <class Cell, class Load>
JAXHEAP_INLINE bool EliminateGroup(const Load& load, Matrix<Cell> a, int64_t r_rows,
                                   const char* kinds, Stages<Cell>& stages,
                                   Matrix<Cell> generators = {}) {
  load();
  if (a.width <= kNarrowColumns && r_rows == a.width && a.stride == a.width &&
      a.rows <= kLongColumn) {
    if (NarrowQr(a, kinds, stages, generators.rows ? generators.data : nullptr)) return true;
    load();
  }
  stages.Reset();
  InOrder progress;
  auto keep = [&](int64_t j, int64_t k, Cell entry) JAXHEAP_LAMBDA { generators[j][k] = entry; };
  ForEachStrip(a, [&](Strip<Cell> strip) JAXHEAP_LAMBDA {
    EliminateStrip(stages, strip, kinds, r_rows, progress, generators.rows ? &keep : nullptr);
  });
  return false;
}

template <class Cell>
class LanesQr {
 public:
  LanesQr(Arena& arena, const QrProblem& problem)
      : p_(problem), stages_(arena, p_.m, Min(p_.m, p_.n)) {
    generators_ = arena.TakeMatrix<Cell>(p_.generators ? p_.m : 0, stages_.count());
    // Q takes the place of A once R has been stored.
    Arena other = arena;
    a_ = arena.TakeMatrix<Cell>(p_.m, p_.n);
    q_ = other.TakeMatrix<Cell>(p_.m, p_.r_rows);
    arena.Cover(other);
  }

  void Run(Group group) {
    const bool narrow = EliminateGroup([&] { LoadGroup(p_.a, group, a_); }, a_, p_.r_rows, p_.kinds,
                                       stages_, generators_);
    StoreGroup(a_.Rows(0, p_.r_rows), group, p_.r);
    if (p_.generators) StoreGroup(generators_, group, p_.generators);
    if (!p_.q) return;
    if (narrow) {
      NarrowQ(Matrix<Cell>{q_.data, p_.m, p_.n, p_.n}, stages_);
    } else {
      q_.Clear();
      ForEachStrip(q_, [&](Strip<Cell> strip) JAXHEAP_LAMBDA { FormStrip(stages_, strip); });
    }
    StoreGroup(q_, group, p_.q);
  }

 private:
  const QrProblem p_;
  Stages<Cell> stages_;
  Matrix<Cell> generators_, a_, q_;
};

// The reduced QR by tiles. LanesQr redoes a group that needs plain rotations, in the same memory.
template <class Cell>
class LanesTiledQr {
 public:
  LanesTiledQr(Arena& arena, const QrProblem& problem)
      : p_(problem),
        other_(arena),
        general_(other_, p_),
        tiled_(arena, p_.m, p_.n),
        data_(arena.Take<Cell>(p_.m * p_.n)) {
    arena.Cover(other_);
  }

  void Run(Group group) {
    const Matrix<Cell> a{data_, p_.m, p_.n, p_.n}, q{data_, p_.m, p_.r_rows, p_.r_rows};
    LoadGroup(p_.a, group, a);
    if (!tiled_.Eliminate(a, p_.kinds)) return general_.Run(group);
    StoreGroup(a.Rows(0, p_.r_rows), group, p_.r);
    if (!p_.q) return;
    tiled_.FormQ(q);
    StoreGroup(q, group, p_.q);
  }

 private:
  const QrProblem p_;
  Arena other_;
  LanesQr<Cell> general_;
  TiledQr<Cell> tiled_;
  Cell* const data_;
};

}  // namespace jaxheap::JAXHEAP_ISA
