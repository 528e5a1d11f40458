// Triangular solves in the batched layout.
#pragma once

#include "blas/microkernels.h"
#include "blas/problem.h"
#include "layout/packing.h"

namespace jaxheap::JAXHEAP_ISA {

// B ← R⁻¹B or R⁻ᴴB; R is spoilt. Transposed, both are divisions from the right, by Rᵀ or conj(R).
// That is lower triangular, or is so when its rows and columns are read backwards.
template <class Packet>
void TrsmInLanes(Matrix<Packet> r, Matrix<Packet> b, bool adjoint, Reciprocal<Packet>* reciprocals,
                 bool lower = false, bool unit = false, bool conjugate = false) {
  const int64_t k = r.rows;
  r.Update([&](Packet x) JAXHEAP_LAMBDA { return Negative(adjoint != conjugate ? Conj(x) : x); });
  View<Packet> negated = adjoint ? r : View<Packet>(r).Transposed();
  View<Packet> y = View<Packet>(b).Transposed();
  if (adjoint != lower) {
    negated = {&negated(k - 1, k - 1), -negated.down, -negated.across};
    y = {b[k - 1], 1, -b.stride};
  }
  for (int64_t j = 0; j < k; ++j) {
    reciprocals[j] = Reciprocal<Packet>::Of(unit ? One<Packet>() : Negative(negated(j, j)));
  }
  TrsmRightLower(y, b.width, negated, k, reciprocals);
}

template <class N>
class BatchedTrsm {
 public:
  JAXHEAP_LAYOUT_TYPES(N);

  BatchedTrsm(Arena& arena, const SolveTriangularProblem<E>& problem)
      : p_(problem),
        r_(arena.TakeMatrix<Packet>(p_.k, p_.k)),
        b_(arena.TakeMatrix<Packet>(p_.k, p_.columns)),
        reciprocals_(arena.Take<Reciprocal<Packet>>(p_.k)) {}

  void Run(Group group, const Pool&) {
    LoadGroup(p_.r, group, r_);
    LoadGroup(p_.b, group, b_);
    TrsmInLanes(r_, b_, p_.adjoint, reciprocals_, p_.lower, p_.unit, p_.conjugate);
    StoreGroup(b_, group, p_.result);
  }

 private:
  const SolveTriangularProblem<E> p_;
  const Matrix<Packet> r_, b_;
  Reciprocal<Packet>* const reciprocals_;
};

}  // namespace jaxheap::JAXHEAP_ISA
