// The lanes layout, for batches of small matrices: each lane of a vector has a matrix of its own.
#pragma once

#include "qr/batched_narrow.h"
#include "qr/batched_tiles.h"
#include "qr/problem.h"

namespace jaxheap::JAXHEAP_ISA {

// Calls load() to fill `a`, perhaps twice, and takes it to R as EliminateLanes does.
template <class Cell, class Load>
JAXHEAP_INLINE void EliminateGroup(const Load& load, const Matrix<Cell>& a, int64_t r_rows,
                                   const char* kinds, Stages<Cell>& stages,
                                   const Matrix<Cell>& generators = {}) {
  for (bool hasty = true;; hasty = false) {
    load();
    if (EliminateLanes(a, r_rows, kinds, stages, generators, hasty)) return;
  }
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
    EliminateGroup([&] { LoadGroup(p_.a, group, a_); }, a_, p_.r_rows, p_.kinds, stages_,
                   generators_);
    StoreGroup(a_.Rows(0, p_.r_rows), group, p_.r);
    if (p_.generators) StoreGroup(generators_, group, p_.generators);
    if (!p_.q) return;
    FormLanes(stages_, q_);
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
