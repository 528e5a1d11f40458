// The derivative of r_update, in O(kn²). _ops/update/r_update.py derives it.
#pragma once

#include "ffi/threads.h"
#include "givens/real_pivot.h"
#include "layout/rows.h"
#include "r_update/problem.h"

namespace jaxheap::JAXHEAP_ISA {

// `a_` and `b_` hold the tangents of R and of the rows, or the conjugates of their cotangents. Each
// step of the pullback is then the adjoint of one of the pushforward.
template <class N>
class RUpdateDerivative : Rows<N> {
 public:
  using Base = Rows<N>;
  using typename Base::Packet;
  using typename Base::R;

  template <class Problem>
  RUpdateDerivative(Arena& arena, const Problem& problem) : RUpdateDerivative(arena, problem, 0) {
    if constexpr (std::is_same_v<Problem, RUpdatePullbackProblem>) {
      backward_ = &problem;
    } else {
      forward_ = &problem;
    }
  }

  void Run(Group group, const Pool& = {}) {
    Base::Load(p_.result, group, n_, result_, 0);
    Base::Load(p_.rotations, group, 2 * p_.k + 1, rotations_);
    Base::Load(p_.loose, group, n_, flags_.Rows(0, 1));
    Base::Load(p_.skip, group, n_, flags_.Rows(1, 1));
    for (plain_ = 0; plain_ < n_ && !Any(Loose(plain_)) && !Any(Skipped(plain_));) ++plain_;
    forward_ ? Push(group) : Pull(group);
  }

 private:
  RUpdateDerivative(Arena& arena, const RUpdatePoint& problem, int)
      : p_(problem), n_(p_.n), width_(Base::Width(n_)) {
    for (auto* square : {&r_, &result_, &a_}) *square = Base::Take(arena, n_, n_);
    for (auto* panel : {&rows_, &b_}) *panel = Base::Take(arena, p_.k, n_);
    rotations_ = Base::Take(arena, n_, 2 * p_.k + 1);
    flags_ = Base::Take(arena, 2, n_);
  }

  void Push(Group group) {
    Base::Load(p_.r, group, n_, r_, 0);
    Base::Load(p_.rows, group, n_, rows_);
    Base::Load(forward_->r_dot, group, n_, a_, plain_ < n_ ? n_ : 0);
    Base::Load(forward_->rows_dot, group, n_, b_);
    KeepLooseEntries();
    for (int64_t j = 0; j < n_; ++j) {
      RunStage(j, r_[j], rows_, Base::PacketAt(j));
      RunStage(j, a_[j], b_, Base::PacketAt(Min(j, plain_)));
      for (int64_t i = 0; i < p_.k; ++i) SetEntry(rows_[i], j, N());
      Correct(j, rows_, b_, !Skipped(j));
    }
    for (int64_t j = 0; j < n_; ++j) {
      Correct(j, Below(result_, j), Below(a_, j), Loose(j) & !Skipped(j));
      if constexpr (kIsComplex<N>) {
        N entry = GetEntry<N>(a_[j], j);
        N dphase = Select(Skipped(j), N(), N{R(), -entry.im / Pivot(j)});
        Base::Add(dphase, result_[j], a_[j], Base::PacketAt(j), width_);
        SetEntry(a_[j], j, Select(Skipped(j), entry, FromReal<N>(entry.re)));
      }
    }
    Base::Store(a_, n_, group, forward_->result_dot);
  }

  void Pull(Group group) {
    if (p_.downdate) Base::Load(p_.r, group, n_, r_, 0);
    Base::Load(backward_->result_bar, group, n_, a_);
    Conjugate(a_);
    rows_.Clear();
    b_.Clear();
    for (int64_t j = n_ - 1; j >= 0; --j) {
      if constexpr (kIsComplex<N>) {
        N entry = GetEntry<N>(a_[j], j);
        SetEntry(a_[j], j, FromReal<N>(entry.re));
        const R dphase = Base::Dot(a_[j], result_[j], Base::PacketAt(j), width_).im / Pivot(j);
        SetEntry(a_[j], j, Select(Skipped(j), entry, N{entry.re, dphase}));
      }
      CorrectAdjoint(j, Below(result_, j), Below(a_, j), Loose(j) & !Skipped(j));
    }
    for (int64_t j = n_ - 1; j >= 0; --j) {
      CorrectAdjoint(j, rows_, b_, !Skipped(j));
      const int64_t first = Base::PacketAt(j), from = Base::PacketAt(Min(j, plain_));
      // The rows as the stage found them, by orthogonal steps from whichever triangle is larger.
      Packet* heap = p_.downdate ? r_[j] : result_[j];
      if (p_.downdate) Rephase(Conj(PhaseOf(j)), heap, first);
      for (int64_t step = 0; step < p_.k; ++step) {
        const int64_t back = p_.k - 1 - step, i = p_.downdate ? step : back;
        Rotate(Way::kUndo, RotationAt(j, i), heap, rows_[i], first);
        // A hyperbolic rotation is its own adjoint.
        Rotate(p_.downdate ? Way::kUnmix : Way::kUndo, RotationAt(j, back), a_[j], b_[back], from);
      }
      Rephase(PhaseOf(j), a_[j], from);
    }
    KeepLooseEntries();
    Conjugate(a_);
    Conjugate(b_);
    Base::Store(a_, n_, group, backward_->r_bar, plain_ < n_ ? n_ : 0);
    Base::Store(b_, n_, group, backward_->rows_bar);
  }

  enum class Way { kRotate, kUndo, kUnmix };
  JAXHEAP_NOINLINE void Rotate(Way way, const RealPivotRotation<N>& rotation, Packet* x, Packet* y,
                               int64_t first) const {
    if (way == Way::kUnmix) return UnmixRows(rotation, x + first, y + first, width_ - first);
    RotateRows(way == Way::kUndo ? rotation.Adjoint() : rotation, x + first, y + first,
               width_ - first);
  }

  JAXHEAP_INLINE void Rephase(N phase, Packet* row, int64_t first) const {
    if (Any(Magnitude(Minus(phase, One<N>())) != R())) Base::Scale(phase, row, first, width_);
  }

  JAXHEAP_NOINLINE void RunStage(int64_t j, Packet* row, Matrix<Packet> others,
                                 int64_t first) const {
    Rephase(Conj(PhaseOf(j)), row, first);
    for (int64_t i = 0; i < p_.k; ++i) {
      Rotate(p_.downdate ? Way::kUnmix : Way::kRotate, RotationAt(j, i), row, others[i], first);
    }
  }

  // Rotates row j against each of the `others`, just enough to clear column j of their tangents.
  JAXHEAP_NOINLINE void Correct(int64_t j, Matrix<Packet> others, Matrix<Packet> tangents,
                                Mask<R> active) const {
    for (int64_t i = 0; Any(active) && i < others.rows; ++i) {
      N entry = GetEntry<N>(tangents[i], j), angle = Select(active, Over(entry, Pivot(j)), N());
      Base::Add(Negative(angle), result_[j], tangents[i], Base::PacketAt(j), width_);
      Base::Add(Signed(Conj(angle)), others[i], a_[j], Base::PacketAt(j), width_);
      SetEntry(tangents[i], j, Select(active, N(), entry));
    }
  }

  JAXHEAP_NOINLINE void CorrectAdjoint(int64_t j, Matrix<Packet> others, Matrix<Packet> tangents,
                                       Mask<R> active) const {
    for (int64_t i = 0; Any(active) && i < others.rows; ++i) {
      N entry = GetEntry<N>(tangents[i], j);
      SetEntry(tangents[i], j, N());
      N angle = Minus(Signed(Base::Dot(a_[j], others[i], Base::PacketAt(j), width_)),
                      Base::Dot(result_[j], tangents[i], Base::PacketAt(j), width_));
      SetEntry(tangents[i], j, Select(active, Over(angle, Pivot(j)), entry));
    }
  }

  JAXHEAP_NOINLINE void KeepLooseEntries() const {
    using V = RealOf<Packet>;
    for (int64_t i = 1; plain_ < n_ && i < n_; ++i) {
      const int64_t whole = Base::PacketAt(i);
      for (int64_t c = 0; c < whole; ++c) {
        a_[i][c] = Select(Re(flags_[0][c]) != V(), a_[i][c], Packet());
      }
      for (int64_t j = whole * Base::kSpan; j < i; ++j) {
        SetEntry(a_[i], j, Select(Loose(j), GetEntry<N>(a_[i], j), N()));
      }
    }
  }

  static JAXHEAP_NOINLINE void Conjugate(Matrix<Packet> matrix) {
    if constexpr (kIsComplex<N>) matrix.Update([](Packet x) JAXHEAP_LAMBDA { return Conj(x); });
  }

  Matrix<Packet> Below(Matrix<Packet> matrix, int64_t j) const {
    return matrix.Rows(j + 1, n_ - j - 1);
  }
  JAXHEAP_INLINE N Signed(N x) const { return p_.downdate ? Negative(x) : x; }
  JAXHEAP_INLINE Mask<R> Loose(int64_t j) const { return Re(GetEntry<N>(flags_[0], j)) != R(); }
  JAXHEAP_INLINE Mask<R> Skipped(int64_t j) const { return Re(GetEntry<N>(flags_[1], j)) != R(); }
  JAXHEAP_INLINE R Pivot(int64_t j) const { return Re(GetEntry<N>(result_[j], j)); }
  JAXHEAP_INLINE N PhaseOf(int64_t j) const { return GetEntry<N>(rotations_[j], 0); }
  JAXHEAP_INLINE RealPivotRotation<N> RotationAt(int64_t j, int64_t i) const {
    return {Re(GetEntry<N>(rotations_[j], 2 * i + 1)), GetEntry<N>(rotations_[j], 2 * i + 2)};
  }

  const RUpdatePoint p_;
  const RUpdatePushforwardProblem* forward_ = nullptr;
  const RUpdatePullbackProblem* backward_ = nullptr;
  const int64_t n_, width_;
  int64_t plain_ = 0;  // the leading columns in which no tangent leaves the triangle
  Matrix<Packet> r_, rows_, result_, rotations_, flags_, a_, b_;
};

}  // namespace jaxheap::JAXHEAP_ISA
