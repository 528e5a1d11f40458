// Solving linear systems in the lanes layout.
#pragma once

#include "blas/trsm_batched.h"
#include "lstsq/equilibration.h"
#include "lstsq/problem.h"
#include "qr/batched.h"
#include "rank/batched.h"

namespace jaxheap::JAXHEAP_ISA {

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
    Eliminate(group);
    const Matrix<Cell> x = b_.Rows(0, p_.n);
    Divide(a_.Rows(0, p_.n), x, false);
    StoreGroup(x, group, p_.result);
  }

 protected:
  // Takes A to R and B to QᴴB.
  JAXHEAP_NOINLINE void Eliminate(Group group) {
    const int64_t n = p_.n;
    auto load = [&] {
      LoadGroup(p_.a, group, a_);
      LoadGroup(p_.b, group, b_);
      if (p_.m != n) return;
      FindEquationScales<Cell>(View<Cell>(a_), n, exponents_, scales_);
      ScaleRows(a_), ScaleRows(b_);
    };
    EliminateGroup(load, a_, n, nullptr, stages_);
    ForEachStrip(b_, [&](Strip<Cell> strip)
                         JAXHEAP_LAMBDA { ApplyToStrip(stages_, strip.cells, /*adjoint=*/true); });
    singular_ = test_.Run(a_.Rows(0, n), p_.m, scratch_.Rows(0, n), scratch_.Rows(n, n));
  }

  JAXHEAP_INLINE void Divide(Matrix<Cell> r, Matrix<Cell> y, bool adjoint) const {
    Substitute(r, y, adjoint, reciprocals_);
    if (!Any(singular_)) return;
    Cell nan = FromReal<Cell>(Splat<V>(std::numeric_limits<double>::quiet_NaN()));
    y.Update([&](Cell entry) JAXHEAP_LAMBDA { return Select(singular_, nan, entry); });
  }

  JAXHEAP_INLINE void ScaleRows(Matrix<Cell> cells) const {
    for (int64_t i = 0; i < p_.n; ++i) {
      const V scale = scales_[i];
      cells.Rows(i, 1).Update([&](Cell entry) JAXHEAP_LAMBDA { return Times(entry, scale); });
    }
  }

  const SolveProblem p_;
  Stages<Cell> stages_;
  const Matrix<Cell> a_, b_, scratch_;
  Reciprocal<Cell>* const reciprocals_;
  Bits<V>* const exponents_;
  V* const scales_;
  RankTest<Cell> test_;
  Mask<V> singular_{};
};

// A small matrix is factorised again sooner than its factors are stored and loaded. With G for the
// conjugate of X̄, and the residual S = B − AX:
//
//     V = Q·R⁻ᴴG,    U = R⁻¹R⁻ᴴG,    Ā = conj(S·Uᴴ − V·Xᴴ),    B̄ = conj(V).
template <class Cell>
class LanesSolvePullback : LanesSolve<Cell> {
 public:
  LanesSolvePullback(Arena& arena, const SolvePullbackProblem& p)
      : LanesSolve<Cell>(arena, {p.batch, p.m, p.n, p.columns, p.a, p.b, nullptr}),
        p_(p),
        left_(arena.TakeMatrix<Cell>(p.m, (p.m > p.n ? 2 : 1) * p.columns)),
        right_(arena.TakeMatrix<Cell>(p.n, left_.width)) {}

  void Run(Group group) {
    const int64_t m = p_.m, n = p_.n, columns = p_.columns;
    const Matrix<Cell> b = this->b_, w = b.Rows(0, n), v = left_.Cells(0, columns);
    this->Eliminate(group);
    left_.Clear();
    Copy(w, right_, [](Cell x) JAXHEAP_LAMBDA { return Negative(x); });
    LoadGroup(p_.x_bar, group, w);
    w.Update([](Cell x) JAXHEAP_LAMBDA { return Conj(x); });
    Divide(w, true);
    Copy(w, v, kSame);
    if (m > n) {
      // U is divided by R twice, and could leave the range of floats where S·Uᴴ does not.
      const auto scale = MiddleScale();
      Copy(w, right_.Cells(columns, columns),
           [&](Cell x) JAXHEAP_LAMBDA { return Times(x, scale.unit); });
      Copy(b.Rows(n, m - n), left_.Rows(n, m - n).Cells(columns, columns),
           [&](Cell x) JAXHEAP_LAMBDA { return Times(x, scale.inverse); });
    }
    Divide(right_, false);                                       // [−X U]
    ForEachStrip(left_, [&](Strip<Cell> strip) JAXHEAP_LAMBDA {  // [V S]
      ApplyToStrip(this->stages_, strip.cells, /*adjoint=*/false);
    });
    left_.Update([](Cell x) JAXHEAP_LAMBDA { return Conj(x); });
    if (m == n) this->ScaleRows(v);
    AddProduct<Cell>(this->a_, false, left_, View<Cell>(right_).Transposed(), m, n, left_.width);
    StoreGroup(this->a_, group, p_.a_bar);
    Copy(v, b, kSame);
    StoreGroup(b, group, p_.b_bar);
  }

 private:
  static constexpr auto kSame = [](Cell x) JAXHEAP_LAMBDA { return x; };

  template <class Function>
  static JAXHEAP_INLINE void Copy(Matrix<Cell> from, Matrix<Cell> to, const Function& function) {
    for (int64_t i = 0; i < from.rows; ++i) {
      for (int64_t j = 0; j < from.width; ++j) to[i][j] = function(from[i][j]);
    }
  }

  // The power of two halfway between the extremes of diag(R).
  Scale<RealOf<Cell>> MiddleScale() const {
    RealOf<Cell> least = Re(this->a_[0][0]), largest = least;
    for (int64_t i = 1; i < p_.n; ++i) {
      least = Min(least, Re(this->a_[i][i])), largest = Max(largest, Re(this->a_[i][i]));
    }
    return ScaleOf(Sqrt(least) * Sqrt(largest));
  }

  void Divide(Matrix<Cell> y, bool adjoint) const {
    const Matrix<Cell> r = this->scratch_.Rows(0, p_.n);
    Copy(this->a_.Rows(0, p_.n), r, kSame);
    LanesSolve<Cell>::Divide(r, y, adjoint);
  }

  const SolvePullbackProblem p_;
  const Matrix<Cell> left_, right_;
};

}  // namespace jaxheap::JAXHEAP_ISA
