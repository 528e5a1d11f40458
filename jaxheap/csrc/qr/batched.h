// qr in the batched layout.
#pragma once

#include "layout/strided.h"
#include "qr/batched_narrow.h"
#include "qr/batched_tiles.h"
#include "qr/problem.h"

namespace jaxheap::JAXHEAP_ISA {

// Calls load() to fill `a`, perhaps twice, and takes it to R as EliminateBatched does.
template <class Packet, class Load>
JAXHEAP_INLINE void EliminateGroup(const Load& load, const Matrix<Packet>& a, int64_t r_rows,
                                   const char* kinds, Stages<Packet>& stages,
                                   const Matrix<Packet>& generators = {}) {
  for (bool hasty = true;; hasty = false) {
    load();
    if (EliminateBatched(a, r_rows, kinds, stages, generators, hasty)) return;
  }
}

template <class N>
class BatchedQr {
 public:
  JAXHEAP_LAYOUT_TYPES(N);

  BatchedQr(Arena& arena, const QrProblem<E>& problem)
      : p_(problem), stages_(arena, p_.m, Min(p_.m, p_.n)) {
    generators_ = arena.TakeMatrix<Packet>(p_.generators ? p_.m : 0, stages_.count());
    // Q takes the place of A once R has been stored.
    Arena other = arena;
    a_ = arena.TakeMatrix<Packet>(p_.m, p_.n);
    q_ = other.TakeMatrix<Packet>(p_.m, p_.r_rows);
    arena.Cover(other);
  }

  void Run(Group group, const Pool&) {
    EliminateGroup([&] { MoveGroup(p_.a, p_.a_strides, group, a_); }, a_, p_.r_rows, p_.kinds,
                   stages_, generators_);
    MoveGroup(p_.r, p_.r_strides, group, a_.Rows(0, p_.r_rows));
    if (p_.generators) StoreGroup(generators_, group, p_.generators);
    if (!p_.q) return;
    FormBatchedQ(stages_, q_);
    MoveGroup(p_.q, p_.q_strides, group, q_);
  }

 private:
  const QrProblem<E> p_;
  Stages<Packet> stages_;
  Matrix<Packet> generators_, a_, q_;
};

// The reduced QR by tiles. BatchedQr redoes a group whose stages rescale, in the same memory.
template <class N>
class BatchedTiledQr {
 public:
  JAXHEAP_LAYOUT_TYPES(N);

  BatchedTiledQr(Arena& arena, const QrProblem<E>& problem)
      : p_(problem),
        other_(arena),
        general_(other_, p_),
        tiled_(arena, p_.m, p_.n),
        data_(arena.Take<Packet>(p_.m * p_.n)) {
    arena.Cover(other_);
  }

  void Run(Group group, const Pool&) {
    const Matrix<Packet> a{data_, p_.m, p_.n, p_.n}, q{data_, p_.m, p_.r_rows, p_.r_rows};
    MoveGroup(p_.a, p_.a_strides, group, a);
    if (!tiled_.Eliminate(a, p_.kinds)) return general_.Run(group, {});
    MoveGroup(p_.r, p_.r_strides, group, a.Rows(0, p_.r_rows));
    if (!p_.q) return;
    tiled_.FormQ(q);
    MoveGroup(p_.q, p_.q_strides, group, q);
  }

 private:
  const QrProblem<E> p_;
  Arena other_;
  BatchedQr<Packet> general_;
  TiledQr<Packet> tiled_;
  Packet* const data_;
};

}  // namespace jaxheap::JAXHEAP_ISA
