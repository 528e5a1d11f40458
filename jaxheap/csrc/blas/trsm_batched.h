// Triangular solves in the batched layout.
#pragma once

#include "blas/microkernels.h"
#include "blas/problem.h"
#include "layout/packing.h"

namespace jaxheap::JAXHEAP_ISA {

// B ← R⁻¹B or R⁻ᴴB; R is spoilt. Transposed, both are divisions from the right: by Rᵀ, which is
// lower triangular, or by conj(R), which is so when its rows and columns are read backwards.
template <class Cell>
void Substitute(Matrix<Cell> r, Matrix<Cell> b, bool adjoint, Reciprocal<Cell>* reciprocals) {
  const int64_t k = r.rows;
  r.Update([&](Cell x) JAXHEAP_LAMBDA { return Negative(adjoint ? Conj(x) : x); });
  View<Cell> negated = View<Cell>(r).Transposed(), y = View<Cell>(b).Transposed();
  if (adjoint) {
    negated = {r[k - 1] + k - 1, -r.stride, -1};
    y = {b[k - 1], 1, -b.stride};
  }
  for (int64_t j = 0; j < k; ++j) reciprocals[j] = Reciprocal<Cell>::Of(Negative(negated(j, j)));
  DivideByLower(y, b.width, negated, k, reciprocals);
}

template <class Cell>
class LanesTriangular {
 public:
  LanesTriangular(Arena& arena, const TriangularProblem& problem)
      : p_(problem),
        r_(arena.TakeMatrix<Cell>(p_.k, p_.k)),
        b_(arena.TakeMatrix<Cell>(p_.k, p_.columns)),
        reciprocals_(arena.Take<Reciprocal<Cell>>(p_.k)) {}

  void Run(Group group) {
    LoadGroup(p_.r, group, r_);
    LoadGroup(p_.b, group, b_);
    Substitute(r_, b_, p_.adjoint, reciprocals_);
    StoreGroup(b_, group, p_.result);
  }

 private:
  const TriangularProblem p_;
  const Matrix<Cell> r_, b_;
  Reciprocal<Cell>* const reciprocals_;
};

}  // namespace jaxheap::JAXHEAP_ISA
