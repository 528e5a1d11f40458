// Adding rows W to a triangle R. Stage j makes the pivot R_jj real, and is then the heap transform
// of the generator (R_jj, column j of W) on the weak path.
//
// To take the rows out, each rotation is solved for the row of R that it started from. That is the
// mixed form of a hyperbolic rotation, which Bojanczyk, Brent, van Dooren and de Hoog (1987) show
// to be stable.
//
// Several rows are added faster without square roots, as in heap/stages.h: they are stored with
// weights, and each generator is divided by its pivot. A matrix for which that leaves the safe
// range, such as a singular one, starts again with plain rotations.
#pragma once

#include <algorithm>

#include "ffi/threads.h"
#include "givens/real_pivot.h"
#include "layout/rows.h"
#include "r_update/problem.h"

namespace jaxheap::JAXHEAP_ISA {

template <class N>
class Absorb : Rows<N> {
 public:
  using Base = Rows<N>;
  using typename Base::Cell;
  using typename Base::R;

  // A matrix that is alone passes through one row of scratch.
  Absorb(Arena& arena, const AbsorbProblem& problem)
      : p_(problem),
        r_(Base::Take(arena, Base::kAlone ? 1 : p_.n, p_.n)),
        rows_(Base::Take(arena, p_.k, p_.n)),
        turns_(Base::Take(arena, p_.turns ? p_.n : 0, 2 * p_.k + 1)),
        weighted_(!p_.downdate && !p_.turns && p_.k >= 4),
        second_try_(Base::Take(arena, weighted_ && !Base::kAlone ? p_.n : 0, p_.n)),
        stage_(arena.Take<RealPivotRotation<N>>(p_.k)),
        shears_(arena.Take<Shear<N>>(p_.k)),
        weights_(arena.Take<R>(p_.k)) {}

  void Run(Group group, const Pool& = {}) {
    const Mask<R> failed = Pass(group, weighted_, r_);
    if constexpr (Base::kAlone) {
      if (failed && weighted_) Pass(group, false, r_);
      N* result = static_cast<N*>(p_.result) + group.first * p_.n * p_.n;
      if (failed && p_.downdate) std::fill_n(result, p_.n * p_.n, NotANumber());
    } else {
      if (Any(failed)) {
        if (weighted_) Pass(group, false, second_try_);
        for (int64_t i = 0; i < p_.n; ++i) {
          for (int64_t j = 0; j < p_.n; ++j) {
            r_[i][j] = Select(failed, weighted_ ? second_try_[i][j] : NotANumber(), r_[i][j]);
          }
        }
      }
      StoreGroup(r_, group, p_.result);
    }
    if (p_.turns) Base::Store(turns_, 2 * p_.k + 1, group, p_.turns);
  }

 private:
  static JAXHEAP_INLINE N NotANumber() {
    const R nan = Splat<R>(std::numeric_limits<double>::quiet_NaN());
    return PartByPart([&](R) JAXHEAP_LAMBDA { return nan; }, N());
  }

  // All the stages. Returns where weights were unsafe, or a downdate has no answer.
  JAXHEAP_NOINLINE Mask<R> Pass(Group group, bool weighted, Matrix<Cell> r) {
    const int64_t n = p_.n, start = group.first * n * n;
    Base::Load(p_.rows, group, n, rows_);
    if constexpr (!Base::kAlone) LoadGroup(p_.r, group, r);
    if (weighted) std::fill_n(weights_, p_.k, Splat<R>(1));
    Mask<R> failed = Mask<R>();
    for (int64_t j = 0; j < n; ++j) {
      Cell* row = r[Base::kAlone ? 0 : j];
      if constexpr (Base::kAlone) {
        Base::LoadRow(static_cast<const N*>(p_.r) + start + j * n, j, n, row);
        if (weighted) Base::ClearBefore(j, row, Base::CellAt(j));
      }
      const R pivot = Rephase(j, row);
      const R norm = weighted ? WeightedStage(j, pivot, row) : RunStage(j, pivot, row);
      SetEntry(row, j, FromReal<N>(norm));
      if (weighted || p_.downdate) failed = failed | (norm != norm);
      if constexpr (Base::kAlone) {
        if (failed) break;
        Base::StoreRow(row, j, n, static_cast<N*>(p_.result) + start + j * n);
      } else {
        Base::ClearBefore(j, row);
      }
    }
    return failed;
  }

  // Takes the pivot's phase out of its row, and returns its size.
  JAXHEAP_INLINE R Rephase(int64_t j, Cell* row) const {
    N pivot = GetEntry<N>(row, j), phase = One<N>();
    if (Any(Magnitude(Minus(pivot, FromReal<N>(Abs(Re(pivot))))) != R())) {
      phase = Phase(pivot);
      pivot = Mul(Conj(phase), pivot);
      Base::Scale(Conj(phase), row, Base::CellAt(j + 1), r_.width);
    }
    if (p_.turns) SetEntry(turns_[j], 0, phase);
    return Re(pivot);
  }

  // Returns the new diagonal entry.
  JAXHEAP_INLINE R RunStage(int64_t j, R norm, Cell* row) const {
    // Copies, which the stores to the rows cannot be taken to change.
    const Matrix<Cell> rows = rows_;
    RealPivotRotation<N>* const stage = stage_;
    const bool downdate = p_.downdate;
    R energy = norm * norm;
    for (int64_t i = 0; i < rows.rows; ++i) {
      N q = GetEntry<N>(rows[i], j);
      stage[i] = downdate ? TurnBack(norm, q) : TurnOn(norm, energy, q);
    }
    for (int64_t i = 0; p_.turns && i < rows.rows; ++i) {
      SetEntry(turns_[j], 2 * i + 1, FromReal<N>(stage[i].cosine));
      SetEntry(turns_[j], 2 * i + 2, stage[i].sine);
    }
    const int64_t first = Base::CellAt(j + 1);
    for (int64_t i = 0; i < rows.rows; ++i) {
      downdate ? UnmixRows(stage[i], row + first, rows[i] + first, rows.width - first)
               : RotateRows(stage[i], row + first, rows[i] + first, rows.width - first);
    }
    return norm;
  }

  // Likewise, or NaN if the stage is unsafe.
  JAXHEAP_INLINE R WeightedStage(int64_t j, R pivot, Cell* row) const {
    const Matrix<Cell> rows = rows_;
    Shear<N>* const shears = shears_;
    R* const weights = weights_;
    const R one = Splat<R>(1), reciprocal = one / pivot;
    R gain = R(), inverse = one, lightest = one;  // the heap's energy is 1 + gain = 1 / inverse
    for (int64_t i = 0; i < rows.rows; ++i) {
      N y = Times(GetEntry<N>(rows[i], j), reciprocal);
      const R weight = weights[i], before = one + gain;
      shears[i] = {Times(Conj(y), weight), Times(y, inverse)};
      gain = Fma(weight, Energy(y), gain);
      inverse = one / (one + gain);
      lightest = Min(lightest, weights[i] = weight * before * inverse);
    }
    const R square = pivot * pivot, energy = Fma(square, gain, square), norm = Sqrt(energy);
    const RealOf<Cell> cosine = Splat<RealOf<Cell>>(pivot / norm);
    constexpr int kWidth = kIsComplex<N> ? 2 : 4;
    Cell total = Cell();
    for (int64_t c = Base::CellAt(j + 1); c < rows.width; c += kWidth) {
      WithConstant<kWidth>(rows.width - c, [&](auto width) JAXHEAP_LAMBDA {
        Descend<width()>(shears, cosine, row + c, rows.Cells(c, width()), total);
      });
    }
    const Mask<R> unsafe = OutOfRange(square) | OutOfRange(energy) |
                           (lightest < PowerOfTwo<R, -kLargestExponent<R> / 3>());
    // A heap that has overflowed leaves NaN here.
    return unsafe ? Re(NotANumber()) : norm + Energy(Base::Total(Minus(total, total)));
  }

  // A whole stage on a few cells of each row, with their heaps in registers.
  template <int kWidth>
  static JAXHEAP_INLINE void Descend(const Shear<N>* shears, RealOf<Cell> cosine, Cell* top,
                                     Matrix<Cell> rows, Cell& total) {
    Cell heaps[kWidth];
    JAXHEAP_UNROLL
    for (int c = 0; c < kWidth; ++c) heaps[c] = top[c];
    for (int64_t i = 0; i < rows.rows; ++i) {
      Shear<Cell> shear = shears[i].template Spread<Cell>();
      JAXHEAP_UNROLL
      for (int c = 0; c < kWidth; ++c) {
        Cell y = rows[i][c];
        shear.Apply(heaps[c], y);
        rows[i][c] = y;
      }
    }
    JAXHEAP_UNROLL
    for (int c = 0; c < kWidth; ++c) total = Plus(total, top[c] = Times(heaps[c], cosine));
  }

  const AbsorbProblem p_;
  const Matrix<Cell> r_, rows_, turns_;
  const bool weighted_;
  const Matrix<Cell> second_try_;
  RealPivotRotation<N>* const stage_;
  Shear<N>* const shears_;
  R* const weights_;
};

}  // namespace jaxheap::JAXHEAP_ISA
