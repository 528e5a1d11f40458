// lstsq in the batched layout.
#pragma once

#include "blas/trsm_batched.h"
#include "lstsq/equilibration.h"
#include "lstsq/problem.h"
#include "qr/batched.h"
#include "qr/common.h"
#include "rank/batched.h"

namespace jaxheap::JAXHEAP_ISA {

// All the steps of the fused driver in _ops/solve/lstsq.py, while the group is in cache.
template <class N>
class BatchedLstsq {
 public:
  JAXHEAP_LAYOUT_TYPES(N);

  BatchedLstsq(Arena& arena, const LstsqProblem<E>& problem)
      : p_(problem),
        stages_(arena, p_.m, p_.n),
        a_(arena.TakeMatrix<Packet>(p_.m, p_.n)),
        b_(arena.TakeMatrix<Packet>(p_.m, p_.columns)),
        scratch_(arena.TakeMatrix<Packet>(2 * p_.n, p_.n)),
        reciprocals_(arena.Take<Reciprocal<Packet>>(p_.n)),
        exponents_(arena.Take<Bits<V>>(4 * p_.n)),
        scales_(arena.Take<V>(p_.n)),
        test_(arena, p_.n) {}

  void Run(Group group, const Pool&) {
    Eliminate(group);
    const Matrix<Packet> x = b_.Rows(0, p_.n);
    Trsm(a_.Rows(0, p_.n), x, false);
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
      EquilibrateRows<Packet>(View<Packet>(a_), n, exponents_, scales_);
      Equilibrate(a_), Equilibrate(b_);
    };
    EliminateGroup(load, a_, n, nullptr, stages_);
    ApplyQToPanel(stages_, b_, /*adjoint=*/true);
    singular_ = test_.Run(a_.Rows(0, n), p_.m, scratch_.Rows(0, n), scratch_.Rows(n, n));
  }

  JAXHEAP_INLINE void Trsm(Matrix<Packet> r, Matrix<Packet> y, bool adjoint) const {
    TrsmInLanes(r, y, adjoint, reciprocals_);
    if (!Any(singular_)) return;
    Packet nan = NotANumber<Packet>();
    y.Update([&](Packet entry) JAXHEAP_LAMBDA { return Select(singular_, nan, entry); });
  }

  JAXHEAP_INLINE void Equilibrate(Matrix<Packet> packets) const {
    for (int64_t i = 0; i < p_.n; ++i) ScaleRows(packets.Rows(i, 1), scales_[i]);
  }

  const LstsqProblem<E> p_;
  Stages<Packet> stages_;
  const Matrix<Packet> a_, b_, scratch_;
  Reciprocal<Packet>* const reciprocals_;
  Bits<V>* const exponents_;
  V* const scales_;
  RankTest<Packet> test_;
  Mask<V> singular_{};
};

// A small matrix is factorised again sooner than its factors are stored and loaded. With G for the
// conjugate of X̄, and the residual S = B − AX:
//
//     V = Q·R⁻ᴴG,    U = R⁻¹R⁻ᴴG,    Ā = conj(S·Uᴴ − V·Xᴴ),    B̄ = conj(V).
template <class N>
class BatchedLstsqPullback : BatchedLstsq<N> {
 public:
  JAXHEAP_LAYOUT_TYPES(N);

  BatchedLstsqPullback(Arena& arena, const LstsqPullbackProblem<E>& p)
      : BatchedLstsq<Packet>(arena, p),
        p_(p),
        left_(arena.TakeMatrix<Packet>(p.m, (p.m > p.n ? 2 : 1) * p.columns)),
        right_(arena.TakeMatrix<Packet>(p.n, left_.width)) {}

  void Run(Group group, const Pool&) {
    const int64_t m = p_.m, n = p_.n, columns = p_.columns;
    const Matrix<Packet> b = this->b_, w = b.Rows(0, n), v = left_.Packets(0, columns);
    this->Eliminate(group);
    left_.Clear();
    Copy(w, right_, [](Packet x) JAXHEAP_LAMBDA { return Negative(x); });
    LoadGroup(p_.x_bar, group, w);
    Conjugate(w);
    Trsm(w, true);
    Copy(w, v, kSame);
    if (m > n) {
      // U is divided by R twice, and could leave the range of floats where S·Uᴴ does not.
      const auto scale = MiddleScale();
      Copy(w, right_.Packets(columns, columns),
           [&](Packet x) JAXHEAP_LAMBDA { return Times(x, scale.unit); });
      Copy(b.Rows(n, m - n), left_.Rows(n, m - n).Packets(columns, columns),
           [&](Packet x) JAXHEAP_LAMBDA { return Times(x, scale.inverse); });
    }
    Trsm(right_, false);                                     // [−X U]
    ApplyQToPanel(this->stages_, left_, /*adjoint=*/false);  // [V S]
    Conjugate(left_);
    if (m == n) this->Equilibrate(v);
    GemmInLanes<Packet>(this->a_, false, left_, View<Packet>(right_).Transposed(), m, n,
                        left_.width);
    StoreGroup(this->a_, group, p_.a_bar);
    Copy(v, b, kSame);
    StoreGroup(b, group, p_.b_bar);
  }

 private:
  static constexpr auto kSame = [](Packet x) JAXHEAP_LAMBDA { return x; };

  template <class Function>
  static JAXHEAP_INLINE void Copy(Matrix<Packet> from, Matrix<Packet> to,
                                  const Function& function) {
    for (int64_t i = 0; i < from.rows; ++i) {
      for (int64_t j = 0; j < from.width; ++j) to[i][j] = function(from[i][j]);
    }
  }

  // The power of two halfway between the extremes of diag(R).
  Scale<RealOf<Packet>> MiddleScale() const {
    RealOf<Packet> least = Re(this->a_[0][0]), largest = least;
    for (int64_t i = 1; i < p_.n; ++i) {
      least = Min(least, Re(this->a_[i][i])), largest = Max(largest, Re(this->a_[i][i]));
    }
    return ScaleOf(Sqrt(least) * Sqrt(largest));
  }

  void Trsm(Matrix<Packet> y, bool adjoint) const {
    const Matrix<Packet> r = this->scratch_.Rows(0, p_.n);
    Copy(this->a_.Rows(0, p_.n), r, kSame);
    BatchedLstsq<Packet>::Trsm(r, y, adjoint);
  }

  const LstsqPullbackProblem<E> p_;
  const Matrix<Packet> left_, right_;
};

}  // namespace jaxheap::JAXHEAP_ISA
