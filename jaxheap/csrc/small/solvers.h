// Solving linear systems in the lanes layout.
#pragma once

#include "heap/equations.h"
#include "problems/solvers.h"
#include "small/lanes.h"
#include "small/rank.h"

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

template <class Cell>
class LanesSingular {
 public:
  LanesSingular(Arena& arena, const SingularProblem& problem)
      : p_(problem),
        r_(arena.TakeMatrix<Cell>(p_.k, p_.k)),
        lower_(arena.TakeMatrix<Cell>(p_.k, p_.k)),
        test_(arena, p_.k) {}

  void Run(Group group) {
    LoadGroup(p_.r, group, r_);
    Cell result = Select(test_.Run(r_, p_.rows, lower_, r_), One<Cell>(), Cell());
    StoreGroup(Matrix<Cell>{&result, 1, 1, 1}, group, p_.result);
  }

 private:
  const SingularProblem p_;
  const Matrix<Cell> r_, lower_;
  RankTest<Cell> test_;
};

// All the steps of solve_at_once in _engines/systems.py, while the group is in cache.
template <class Cell>
class LanesSolve {
 public:
  using V = RealOf<Cell>;

  LanesSolve(Arena& arena, const SolveProblem& problem)
      : p_(problem),
        stages_(arena, p_.m, p_.n),
        a_(arena.TakeMatrix<Cell>(p_.m, p_.n)),
        b_(arena.TakeMatrix<Cell>(p_.m, p_.columns)),
        scratch_(arena.TakeMatrix<Cell>(2 * p_.n, p_.n)),
        reciprocals_(arena.Take<Reciprocal<Cell>>(p_.n)),
        exponents_(arena.Take<Bits<V>>(4 * p_.n)),
        scales_(arena.Take<V>(p_.n)),
        test_(arena, p_.n) {}

  void Run(Group group) {
    const int64_t n = p_.n;
    auto load = [&] {
      LoadGroup(p_.a, group, a_);
      LoadGroup(p_.b, group, b_);
      if (p_.m == n) ScaleEquations();
    };
    EliminateGroup(load, a_, n, nullptr, stages_);
    ForEachStrip(b_, [&](Strip<Cell> strip)
                         JAXHEAP_LAMBDA { ApplyToStrip(stages_, strip.cells, /*adjoint=*/true); });
    const Matrix<Cell> r = a_.Rows(0, n), x = b_.Rows(0, n);
    const Mask<V> singular = test_.Run(r, p_.m, scratch_.Rows(0, n), scratch_.Rows(n, n));
    Substitute(r, x, false, reciprocals_);
    Cell nan = FromReal<Cell>(Splat<V>(std::numeric_limits<double>::quiet_NaN()));
    x.Update([&](Cell entry) JAXHEAP_LAMBDA { return Select(singular, nan, entry); });
    StoreGroup(x, group, p_.result);
  }

 private:
  void ScaleEquations() const {
    FindEquationScales<Cell>(View<Cell>(a_), p_.n, exponents_, scales_);
    for (int64_t i = 0; i < p_.n; ++i) {
      const V scale = scales_[i];
      auto rescale = [&](Cell entry) JAXHEAP_LAMBDA { return Times(entry, scale); };
      a_.Rows(i, 1).Update(rescale);
      b_.Rows(i, 1).Update(rescale);
    }
  }

  const SolveProblem p_;
  Stages<Cell> stages_;
  const Matrix<Cell> a_, b_, scratch_;
  Reciprocal<Cell>* const reciprocals_;
  Bits<V>* const exponents_;
  V* const scales_;
  RankTest<Cell> test_;
};

}  // namespace jaxheap::JAXHEAP_ISA
