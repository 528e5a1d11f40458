// The derivative of r_update, in O(kn²). _ops/update/r_update_kernels.py derives it.
#pragma once

#include "givens/hyperbolic.h"
#include "layout/rows.h"
#include "r_update/problem.h"

namespace jaxheap::JAXHEAP_ISA {

// `a_` and `b_` hold the tangents of R and of the rows, or the conjugates of their cotangents. Each
// step of the pullback is then the adjoint of one of the pushforward.
template <class N>
class RUpdateDerivative {
 public:
  JAXHEAP_LAYOUT_TYPES(N);

  RUpdateDerivative(Arena& arena, const RUpdateDerivativeProblem<E>& problem)
      : p_(problem), n_(p_.n), width_(WidthOf<N>(n_)) {
    for (auto* square : {&r_, &result_, &a_}) *square = TakeRows<N>(arena, n_, n_);
    for (auto* panel : {&rows_, &b_}) *panel = TakeRows<N>(arena, p_.k, n_);
    rotations_ = TakeRows<N>(arena, n_, 2 * p_.k + 1);
    loose_ = arena.Take<V>(width_), skip_ = arena.Take<V>(width_);
  }

  void Run(Group group, const Pool&) {
    LoadRows<N>(p_.result, group, n_, result_, 0);
    LoadRows<N>(p_.rotations, group, 2 * p_.k + 1, rotations_);
    LoadFlags(p_.loose, group, reinterpret_cast<R*>(loose_), n_);
    LoadFlags(p_.skip, group, reinterpret_cast<R*>(skip_), n_);
    for (plain_ = 0; plain_ < n_ && !Any(Loose(plain_)) && !Any(Skipped(plain_));) ++plain_;
    p_.result_dot ? Push(group) : Pull(group);
  }

 private:
  void Push(Group group) {
    LoadRows<N>(p_.r, group, n_, r_, 0);
    LoadRows<N>(p_.rows, group, n_, rows_);
    LoadRows<N>(p_.r_dot, group, n_, a_, plain_ < n_ ? n_ : 0);
    LoadRows<N>(p_.rows_dot, group, n_, b_);
    KeepLooseEntries();
    for (int64_t j = 0; j < n_; ++j) {
      RunStage(j, r_[j], rows_, PacketAt<N>(j));
      RunStage(j, a_[j], b_, PacketAt<N>(Min(j, plain_)));
      for (int64_t i = 0; i < p_.k; ++i) SetEntry(rows_[i], j, N());
      Correct(j, rows_, b_, !Skipped(j));
    }
    for (int64_t j = 0; j < n_; ++j) {
      Correct(j, Below(result_, j), Below(a_, j), Loose(j) & !Skipped(j));
      if constexpr (kIsComplex<N>) {
        N entry = GetEntry<N>(a_[j], j);
        N dphase = Select(Skipped(j), N(), N{R(), -entry.im / Pivot(j)});
        AddRow(dphase, result_[j], a_[j], PacketAt<N>(j), width_);
        SetEntry(a_[j], j, Select(Skipped(j), entry, FromReal<N>(entry.re)));
      }
    }
    StoreRows<N>(a_, n_, group, p_.result_dot);
  }

  void Pull(Group group) {
    if (p_.downdate) LoadRows<N>(p_.r, group, n_, r_, 0);
    LoadRows<N>(p_.result_bar, group, n_, a_);
    Conjugate(a_);
    rows_.Clear();
    b_.Clear();
    for (int64_t j = n_ - 1; j >= 0; --j) {
      if constexpr (kIsComplex<N>) {
        N entry = GetEntry<N>(a_[j], j);
        SetEntry(a_[j], j, FromReal<N>(entry.re));
        const R dphase = DotRows<N>(a_[j], result_[j], PacketAt<N>(j), width_).im / Pivot(j);
        SetEntry(a_[j], j, Select(Skipped(j), entry, N{entry.re, dphase}));
      }
      CorrectAdjoint(j, Below(result_, j), Below(a_, j), Loose(j) & !Skipped(j));
    }
    for (int64_t j = n_ - 1; j >= 0; --j) {
      CorrectAdjoint(j, rows_, b_, !Skipped(j));
      const int64_t first = PacketAt<N>(j), from = PacketAt<N>(Min(j, plain_));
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
    StoreRows<N>(a_, n_, group, p_.r_bar, plain_ < n_ ? n_ : 0);
    StoreRows<N>(b_, n_, group, p_.rows_bar);
  }

  enum class Way { kRotate, kUndo, kUnmix };
  JAXHEAP_NOINLINE void Rotate(Way way, const RealPivotRotation<N>& rotation, Packet* x, Packet* y,
                               int64_t first) const {
    if (way == Way::kUnmix) return UnmixRows(rotation, x + first, y + first, width_ - first);
    RotateRows(way == Way::kUndo ? rotation.Adjoint() : rotation, x + first, y + first,
               width_ - first);
  }

  JAXHEAP_INLINE void Rephase(N phase, Packet* row, int64_t first) const {
    if (Any(Magnitude(Minus(phase, One<N>())) != R())) ScaleRow(phase, row, first, width_);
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
      AddRow(Negative(angle), result_[j], tangents[i], PacketAt<N>(j), width_);
      AddRow(Signed(Conj(angle)), others[i], a_[j], PacketAt<N>(j), width_);
      SetEntry(tangents[i], j, Select(active, N(), entry));
    }
  }

  JAXHEAP_NOINLINE void CorrectAdjoint(int64_t j, Matrix<Packet> others, Matrix<Packet> tangents,
                                       Mask<R> active) const {
    for (int64_t i = 0; Any(active) && i < others.rows; ++i) {
      N entry = GetEntry<N>(tangents[i], j);
      SetEntry(tangents[i], j, N());
      N angle = Minus(Signed(DotRows<N>(a_[j], others[i], PacketAt<N>(j), width_)),
                      DotRows<N>(result_[j], tangents[i], PacketAt<N>(j), width_));
      SetEntry(tangents[i], j, Select(active, Over(angle, Pivot(j)), entry));
    }
  }

  JAXHEAP_NOINLINE void KeepLooseEntries() const {
    for (int64_t i = 1; plain_ < n_ && i < n_; ++i) {
      const int64_t whole = PacketAt<N>(i);
      for (int64_t c = 0; c < whole; ++c) {
        a_[i][c] = Select(loose_[c] != V(), a_[i][c], Packet());
      }
      for (int64_t j = whole * kColumnsPerPacket<N>; j < i; ++j) {
        SetEntry(a_[i], j, Select(Loose(j), GetEntry<N>(a_[i], j), N()));
      }
    }
  }

  Matrix<Packet> Below(Matrix<Packet> matrix, int64_t j) const {
    return matrix.Rows(j + 1, n_ - j - 1);
  }
  JAXHEAP_INLINE N Signed(N x) const { return p_.downdate ? Negative(x) : x; }
  JAXHEAP_INLINE Mask<R> Loose(int64_t j) const { return GetEntry<R>(loose_, j) != R(); }
  JAXHEAP_INLINE Mask<R> Skipped(int64_t j) const { return GetEntry<R>(skip_, j) != R(); }
  JAXHEAP_INLINE R Pivot(int64_t j) const { return Re(GetEntry<N>(result_[j], j)); }
  JAXHEAP_INLINE N PhaseOf(int64_t j) const { return GetEntry<N>(rotations_[j], 0); }
  JAXHEAP_INLINE RealPivotRotation<N> RotationAt(int64_t j, int64_t i) const {
    return {Re(GetEntry<N>(rotations_[j], 2 * i + 1)), GetEntry<N>(rotations_[j], 2 * i + 2)};
  }

  const RUpdateDerivativeProblem<E> p_;
  const int64_t n_, width_;
  int64_t plain_ = 0;  // the leading columns in which no tangent leaves the triangle
  Matrix<Packet> r_, rows_, result_, rotations_, a_, b_;
  V *loose_, *skip_;  // rows of flags
};

}  // namespace jaxheap::JAXHEAP_ISA
