// The derivative of r_update, in O(kn²). _ops/update/r_update_derivative.py derives it.
#pragma once

#include "r_update/stage.h"

namespace jaxheap::JAXHEAP_ISA {

// `a_` and `b_` hold the tangents of R and of the rows, or the conjugates of their cotangents. Each
// step of the pullback is then the adjoint of one of the pushforward.
template <class N>
class RUpdateDerivative {
 public:
  JAXHEAP_LAYOUT_TYPES(N);

  RUpdateDerivative(Arena& arena, const RUpdateDerivativeProblem<E>& problem)
      : p_(problem), n_(p_.n), width_(WidthOf<N>(n_)) {
    for (auto* square : {&start_, &result_, &a_}) *square = TakeRows<N>(arena, n_, n_);
    for (auto* panel : {&rows_, &b_}) *panel = TakeRows<N>(arena, p_.k, n_);
    contraction_ = TakeRows<N>(arena, p_.downdate ? n_ : 0, n_);
    stages_ = TakeRows<N>(arena, n_, StageLength(p_.k));
    for (V** row : {&loose_, &skip_, &sizes_}) *row = arena.Take<V>(WidthOf<N>(n_ + 1));
  }

  void Run(Group group, const Pool&) {
    LoadTriangles(group);
    LoadRows<N>(p_.stages, group, StageLength(p_.k), stages_);
    LoadFlags(p_.loose, group, reinterpret_cast<R*>(loose_), n_ + 1);
    LoadFlags(p_.skip, group, reinterpret_cast<R*>(skip_), n_ + 1);
    shifted_ = Mask<R>();
    if (p_.downdate && AnyShifted(group)) FindContraction(group);
    plain_ = 0;
    while (plain_ < n_ && !Any(shifted_) && !Any(Loose(plain_)) && !Any(Skipped(plain_))) ++plain_;
    p_.result_dot ? Push(group) : Pull(group);
  }

 private:
  void LoadTriangles(Group group) {
    if (p_.result_dot || p_.downdate) LoadRows<N>(p_.start, group, n_, start_, 0);
    LoadRows<N>(p_.result, group, n_, result_, 0);
  }

  void Push(Group group) {
    LoadRows<N>(p_.rows, group, n_, rows_);
    LoadRows<N>(p_.r_dot, group, n_, a_, plain_ < n_ ? n_ : 0);
    LoadRows<N>(p_.rows_dot, group, n_, b_);
    KeepBelowDiagonal([](auto loose, auto) JAXHEAP_LAMBDA { return loose != 0; });
    if (Any(shifted_)) Contract<true>();
    for (int64_t j = 0; j < n_; ++j) {
      RunStage(j, start_[j], rows_, PacketAt<N>(j));
      RunStage(j, a_[j], b_, PacketAt<N>(Min(j, plain_)));
      for (int64_t i = 0; i < p_.k; ++i) SetEntry(rows_[i], j, N());
      Correct(j, rows_, b_, !Skipped(j), p_.downdate);
    }
    for (int64_t j = 0; j < n_; ++j) {
      Correct(j, Below(result_, j), Below(a_, j), (Loose(j) | shifted_) & !Skipped(j));
      if constexpr (kIsComplex<N>) {
        N entry = GetEntry<N>(a_[j], j);
        N dphase = Select(Skipped(j), N(), N{R(), -entry.im / Pivot(j)});
        AddRow(dphase, result_[j], a_[j], PacketAt<N>(j), width_);
        SetEntry(a_[j], j, Select(Skipped(j), entry, FromReal<N>(entry.re)));
      }
    }
    StoreRows<N>(a_, n_, group, p_.result_dot);
  }

  // Noise is dropped from all the terms of a matrix or from none: their errors cancel each other.
  void Pull(Group group) {
    drops_ = all_noise_ = MayDrop();
    Retrace(group);
    if (Any(drops_ != all_noise_)) {
      drops_ = all_noise_;
      LoadTriangles(group);
      Retrace(group);
    }
    StoreRows<N>(a_, n_, group, p_.r_bar, plain_ < n_ ? n_ : 0);
    StoreRows<N>(b_, n_, group, p_.rows_bar);
  }

  // As Record.may_drop in _ops/update/r_update_derivative.py.
  Mask<R> MayDrop() const {
    const R level = GetEntry<R>(skip_, n_);
    if (!p_.downdate || !Any(level > R())) return level > R();
    R gain = PowerOfTwo<R, kFractionBits<R> / 3>();
    for (T i = 0; Any(level > Splat<R>(i)); ++i) gain = level > Splat<R>(i) ? 16 * gain : gain;
    for (int64_t j = 0; j < n_; ++j) {
      for (int64_t i = 0; i < p_.k; ++i) {
        gain *= Abs2(RecordedRotation<HyperbolicRotation, N>(stages_[j], i).cosine);
      }
    }
    return (level > R()) & (gain > Splat<R>(1));
  }

  JAXHEAP_NOINLINE void Retrace(Group group) {
    const R before = GetEntry<R>(loose_, n_), after = GetEntry<R>(skip_, n_);  // the levels
    if (Any(before > R()) || Any(after > R())) plain_ = 0;
    LoadRows<N>(p_.result_bar, group, n_, a_, plain_ < n_ ? n_ : 0);
    KeepBelowDiagonal([&](auto loose, auto entry) JAXHEAP_LAMBDA {
      return (Splat<decltype(loose)>(after) > 0) & (Abs2(Minus(entry, entry)) == 0);
    });
    if (Any(drops_)) MeasureColumns();
    Conjugate(a_);
    rows_.Clear();
    b_.Clear();
    const Mask<R> complete = (before > after) | shifted_;
    for (int64_t j = n_ - 1; j >= 0; --j) {
      if constexpr (kIsComplex<N>) PhaseAdjoint(j);
      CorrectAdjoint(j, Below(result_, j), Below(a_, j), (Loose(j) | complete) & !Skipped(j));
    }
    for (int64_t j = n_ - 1; j >= 0; --j) {
      CorrectAdjoint(j, rows_, b_, !Skipped(j), p_.downdate);
      const int64_t first = PacketAt<N>(j), from = PacketAt<N>(Min(j, plain_));
      for (int64_t i = p_.k - 1; i >= 0; --i) Rotate<true>(j, i, a_[j], b_[i], from);
      // The rows as the stage found them, by orthogonal steps from whichever triangle is larger.
      Packet* heap = p_.downdate ? start_[j] : result_[j];
      if (p_.downdate) Rephase(Conj(PhaseOf(j)), heap, first);
      if constexpr (kIsComplex<N>) {
        if (p_.downdate) RemovePhaseCotangent(j);
      }
      for (int64_t step = 0; step < p_.k; ++step) {
        const int64_t i = p_.downdate ? step : p_.k - 1 - step;
        const auto rotation = RecordedRotation<IncrementalRotation, N>(stages_[j], i);
        RotateRows(RealPivotRotation<N>{rotation.cosine, rotation.sine}.Adjoint(), heap + first,
                   rows_[i] + first, width_ - first);
      }
      Rephase(PhaseOf(j), a_[j], from);
    }
    if (Any(shifted_)) Contract<false>();
    KeepBelowDiagonal([&](auto loose, auto) JAXHEAP_LAMBDA {
      return (loose != 0) | (Splat<decltype(loose)>(before) > 0);
    });
    Conjugate(a_);
    Conjugate(b_);
  }

  // Rotation i of stage j.
  template <bool kAdjoint>
  JAXHEAP_INLINE void Rotate(int64_t j, int64_t i, Packet* x, Packet* y, int64_t first) const {
    const auto apply = [&](auto rotation) JAXHEAP_LAMBDA {
      RotateRows(kAdjoint ? rotation.Adjoint() : rotation, x + first, y + first, width_ - first);
    };
    p_.downdate ? apply(RecordedRotation<HyperbolicRotation, N>(stages_[j], i))
                : apply(RecordedRotation<IncrementalRotation, N>(stages_[j], i));
  }

  JAXHEAP_INLINE void Rephase(N phase, Packet* row, int64_t first) const {
    if (Any(Magnitude(Minus(phase, One<N>())) != R())) ScaleRow(phase, row, first, width_);
  }

  JAXHEAP_NOINLINE void RunStage(int64_t j, Packet* row, Matrix<Packet> others,
                                 int64_t first) const {
    Rephase(Conj(PhaseOf(j)), row, first);
    for (int64_t i = 0; i < p_.k; ++i) Rotate<false>(j, i, row, others[i], first);
  }

  // Rotates row j against each of the `others`, just enough to clear column j of their tangents.
  JAXHEAP_NOINLINE void Correct(int64_t j, Matrix<Packet> others, Matrix<Packet> tangents,
                                Mask<R> active, bool hyperbolic = false) const {
    for (int64_t i = 0; Any(active) && i < others.rows; ++i) {
      N entry = GetEntry<N>(tangents[i], j), angle = Select(active, Over(entry, Pivot(j)), N());
      AddRow(Negative(angle), result_[j], tangents[i], PacketAt<N>(j), width_);
      AddRow(Signed(Conj(angle), hyperbolic), others[i], a_[j], PacketAt<N>(j), width_);
      SetEntry(tangents[i], j, Select(active, N(), entry));
    }
  }

  JAXHEAP_NOINLINE void CorrectAdjoint(int64_t j, Matrix<Packet> others, Matrix<Packet> tangents,
                                       Mask<R> active, bool hyperbolic = false) {
    for (int64_t i = 0; Any(active) && i < others.rows; ++i) {
      const N entry = GetEntry<N>(tangents[i], j);
      SetEntry(tangents[i], j, N());
      const N rest = Minus(Signed(DotRows<N>(a_[j], others[i], PacketAt<N>(j), width_), hyperbolic),
                           DotRows<N>(result_[j], tangents[i], PacketAt<N>(j), width_));
      const Mask<R> noise = IsNoise(j, entry, rest, others[i], tangents[i]);
      all_noise_ = all_noise_ & (noise | !active);
      SetEntry(tangents[i], j, Select(active & !noise, Over(rest, Pivot(j)), entry));
    }
  }

  JAXHEAP_INLINE void PhaseAdjoint(int64_t j) {
    const N entry = GetEntry<N>(a_[j], j);
    SetEntry(a_[j], j, N());
    const R rest = DotRows<N>(a_[j], result_[j], PacketAt<N>(j), width_).im;
    // The rows of W are still zero.
    const Mask<R> noise = IsNoise(j, entry.im, rest, rows_[0], b_[0]);
    all_noise_ = all_noise_ & (noise | Skipped(j));
    SetEntry(a_[j], j, N{entry.re, (Skipped(j) | noise) ? entry.im : rest / Pivot(j)});
  }

  // As _without_phase in _ops/update/r_update_derivative.py. Row j of `start_` has a real pivot.
  void RemovePhaseCotangent(int64_t j) const {
    const R error = DotRows<N>(a_[j], start_[j], PacketAt<N>(j), width_).im;
    N change{R(), (drops_ | Skipped(j)) ? R() : error / Re(GetEntry<N>(start_[j], j))};
    SetEntry(a_[j], j, Plus(GetEntry<N>(a_[j], j), change));
    for (int64_t i = 0; i < p_.k; ++i) {
      const auto rotation = RecordedRotation<HyperbolicRotation, N>(stages_[j], i);
      SetEntry(b_[i], j, Minus(GetEntry<N>(b_[i], j), Mul(rotation.sine, change)));
      change = Times(change, rotation.cosine);
    }
  }

  // Whether noise may be dropped, and `entry` agrees with rest / pivot to rounding.
  template <class Number>
  JAXHEAP_INLINE Mask<R> IsNoise(int64_t j, Number entry, Number rest, const Packet* other,
                                 const Packet* tangent) const {
    if (!Any(drops_)) return Mask<R>();
    V scale = V();
    for (int64_t c = PacketAt<N>(j); c < width_; ++c) {
      const V own = Magnitude(result_[j][c]);
      scale += Fma(sizes_[c], own + Magnitude(other[c]), own * Magnitude(tangent[c]));
    }
    constexpr T kEpsilon = std::numeric_limits<T>::epsilon();
    const R total = Total<R>(scale), growth = total / largest_ / Pivot(j);
    const R tolerance =
        Min(Max(8 * kEpsilon * growth, Splat<R>(32 * kEpsilon)), Splat<R>(ChainError<T>()));
    const R residual = Magnitude(Minus(rest, Times(entry, Pivot(j))));
    return drops_ & (residual <= tolerance * total);
  }

  void MeasureColumns() {
    for (int64_t c = 0; c < width_; ++c) sizes_[c] = V();
    for (int64_t i = 0; i < n_; ++i) {
      for (int64_t c = 0; c < width_; ++c) sizes_[c] = Max(sizes_[c], Magnitude(a_[i][c]));
    }
    largest_ = R();
    for (int64_t j = 0; j < n_; ++j) largest_ = Max(largest_, GetEntry<R>(sizes_, j));
  }

  // Clears the entries of `a_` below its diagonal, but for those with keep(loose flag, entry).
  template <class Keep>
  JAXHEAP_NOINLINE void KeepBelowDiagonal(const Keep& keep) const {
    for (int64_t i = 1; plain_ < n_ && i < n_; ++i) {
      const int64_t whole = PacketAt<N>(i);
      for (int64_t c = 0; c < whole; ++c) {
        a_[i][c] = Select(keep(loose_[c], a_[i][c]), a_[i][c], Packet());
      }
      for (int64_t j = whole * kColumnsPerPacket<N>; j < i; ++j) {
        const N entry = GetEntry<N>(a_[i], j);
        SetEntry(a_[i], j, Select(keep(GetEntry<R>(loose_, j), entry), entry, N()));
      }
    }
  }

  // A shift changes the diagonal, so the rest of R need not be loaded to rule one out.
  bool AnyShifted(Group group) const {
    bool any = false;
    for (int64_t index = group.first; index < group.first + group.count; ++index) {
      const E *r = p_.r + index * n_ * n_, *start = p_.start + index * n_ * n_;
      for (int64_t j = 0; j < n_ * n_; j += n_ + 1) any |= Magnitude(Minus(start[j], r[j])) != 0;
    }
    return any;
  }

  // Which downdates were shifted, and the triangle C with R = C·start.
  JAXHEAP_NOINLINE void FindContraction(Group group) {
    LoadRows<N>(p_.r, group, n_, contraction_, 0);
    for (int64_t j = 0; j < n_; ++j) {
      const N change = Minus(GetEntry<N>(start_[j], j), GetEntry<N>(contraction_[j], j));
      shifted_ = shifted_ | (Magnitude(change) != R());
    }
    for (int64_t i = 0; i < n_; ++i) {
      for (int64_t j = i; j < n_; ++j) {
        const R pivot = Re(GetEntry<N>(start_[j], j));
        const N entry = Select(pivot == R(), N(), Over(GetEntry<N>(contraction_[i], j), pivot));
        const N factor = Select(shifted_, entry, i == j ? One<N>() : N());
        AddRow(Negative(factor), start_[j], contraction_[i], PacketAt<N>(j), width_);
        SetEntry(contraction_[i], j, factor);
      }
    }
  }

  // Multiplies `a_` by C or Cᴴ, in the order that leaves the rows that are still needed.
  template <bool kAdjoint>
  JAXHEAP_NOINLINE void Contract() const {
    const auto entry = [&](int64_t i, int64_t j) JAXHEAP_LAMBDA {
      return kAdjoint ? Conj(GetEntry<N>(contraction_[j], i)) : GetEntry<N>(contraction_[i], j);
    };
    for (int64_t step = 0; step < n_; ++step) {
      const int64_t i = kAdjoint ? n_ - 1 - step : step;
      ScaleRow(entry(i, i), a_[i], 0, width_);
      for (int64_t j = kAdjoint ? 0 : i + 1; j < (kAdjoint ? i : n_); ++j) {
        AddRow(entry(i, j), a_[j], a_[i], 0, width_);
      }
    }
  }

  Matrix<Packet> Below(Matrix<Packet> matrix, int64_t j) const {
    return matrix.Rows(j + 1, n_ - j - 1);
  }
  static JAXHEAP_INLINE N Signed(N x, bool negate) { return negate ? Negative(x) : x; }
  JAXHEAP_INLINE Mask<R> Loose(int64_t j) const { return GetEntry<R>(loose_, j) != R(); }
  JAXHEAP_INLINE Mask<R> Skipped(int64_t j) const { return GetEntry<R>(skip_, j) != R(); }
  JAXHEAP_INLINE R Pivot(int64_t j) const { return Re(GetEntry<N>(result_[j], j)); }
  JAXHEAP_INLINE N PhaseOf(int64_t j) const { return GetEntry<N>(stages_[j], 0); }

  const RUpdateDerivativeProblem<E> p_;
  const int64_t n_, width_;
  int64_t plain_ = 0;  // the leading columns in which no tangent leaves the triangle
  Mask<R> shifted_ = Mask<R>(), drops_ = Mask<R>(), all_noise_ = Mask<R>();
  Matrix<Packet> start_, contraction_, rows_, result_, stages_, a_, b_;
  V *loose_, *skip_;  // rows of flags, each followed by a level
  V* sizes_;          // of the cotangent's columns
  R largest_ = R();   // of those
};

}  // namespace jaxheap::JAXHEAP_ISA
