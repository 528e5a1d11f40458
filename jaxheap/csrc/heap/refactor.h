// Restoring a factorisation after a change of rank p. _engines/refactor.py gives the method.
#pragma once

#include "heap/basis.h"

namespace jaxheap::JAXHEAP_ISA {

template <class N>
class Refactor : Rows<N> {
 public:
  using Base = Rows<N>;
  using typename Base::Cell;
  using typename Base::R;

  // R has a last row of zeros, like the basis.
  Refactor(Arena& arena, const RefactorProblem& problem)
      : p_(problem),
        size_(p_.size()),
        basis_(arena, p_),
        r_(Base::Take(arena, size_ + 1, p_.n)),
        vh_(Base::Take(arena, p_.vh ? p_.p : 0, p_.n)),
        w_(arena.TakeMatrix<N>(p_.ut ? p_.p : 0, size_)),
        planes_(arena.Take<Plane<N>>(2 * p_.p * size_)) {}

  void Run(Group group, const Pool& pool = {}) {
    count_ = 0;
    basis_.Open(group, pool);
    for (int64_t s = 0; s < w_.rows; ++s) basis_.Express(s, w_[s]);
    Base::Load(p_.r, group, p_.n, r_.Rows(0, p_.k), p_.change == Change::kBand ? p_.p : 0);
    r_.Rows(p_.k, size_ + 1 - p_.k).Clear();
    for (int64_t s = 0; s < w_.rows; ++s) Heap(s);
    if (p_.vh) Base::Load(p_.vh, group, p_.n, vh_);
    for (int64_t s = 0; s < vh_.rows; ++s) {
      for (int64_t i = 0; i <= s; ++i) Base::Add(w_[s][i], vh_[s], r_[i], 0, r_.width);
    }
    for (int64_t j = 0; j < Min(p_.n, size_ - p_.first()); ++j) Stage(j);
    Base::Store(r_.Rows(p_.first(), p_.keep), p_.n, group, p_.new_r, 0);
    basis_.Rotate(planes_, count_);
  }

 private:
  // Heaps the coordinates of column s of U in row s, along the strong path.
  void Heap(int64_t s) {
    for (int64_t i = size_ - 1; i > s; --i) {
      Rotation<N> rotation = Turn(w_[s][i - 1], w_[s][i], i - 1, i, i - 1 - s);
      for (int64_t t = s + 1; t < w_.rows; ++t) rotation.Apply(w_[t][i - 1], w_[t][i]);
    }
  }

  // Heaps column j of the band in its diagonal entry, along the weak path.
  void Stage(int64_t j) {
    const int64_t top = p_.first() + j, last = Min(j + p_.p, size_ - 1);
    N heap = GetEntry<N>(r_[top], j);
    if (last <= top) Turn(heap, N(), top, size_, j);
    for (int64_t i = top + 1; i <= last; ++i) Turn(heap, GetEntry<N>(r_[i], j), top, i, j);
    SetEntry(r_[top], j, heap);
  }

  // Gathers q into `heap`, and rotates two rows of R likewise, from `column` on.
  JAXHEAP_NOINLINE Rotation<N> Turn(N& heap, N q, int64_t first, int64_t second, int64_t column) {
    R norm;
    Rotation<N> rotation = RotationOf(heap, q, norm);
    heap = FromReal<N>(norm);
    const R distance = Magnitude(rotation.sine) + Magnitude(Minus(rotation.cosine, One<N>()));
    if (!Any(distance != R())) return rotation;
    const int64_t cell = Min(Base::CellAt(column), r_.width);
    RotateRows(rotation, r_[first] + cell, r_[second] + cell, r_.width - cell);
    planes_[count_++] = {rotation, first, second};
    return rotation;
  }

  const RefactorProblem p_;
  const int64_t size_;
  Basis<N> basis_;
  const Matrix<Cell> r_, vh_;
  const Matrix<N> w_;  // a row of coordinates for each column of U
  Plane<N>* const planes_;
  int64_t count_ = 0;
};

}  // namespace jaxheap::JAXHEAP_ISA
