// r_update: adding rows W to a triangle R. Stage j makes the pivot R_jj real, and is then the heap
// transform of the generator (R_jj, column j of W) on the weak path.
//
// To take the rows out, each rotation is solved for the row of R that it started from. That is the
// mixed form of a hyperbolic rotation, which Bojanczyk, Brent, van Dooren and de Hoog (1987) show
// to be stable.
//
// Several rows are added faster without square roots, as in givens/fast_stages.h: they are stored
// with weights, and each generator is divided by its pivot. A matrix for which that leaves the safe
// range, such as a singular one, starts again with plain rotations.
#pragma once

#include <algorithm>

#include "givens/fast_generate.h"
#include "givens/hyperbolic.h"
#include "layout/rows.h"
#include "r_update/problem.h"

namespace jaxheap::JAXHEAP_ISA {

template <class N>
class RUpdate {
 public:
  JAXHEAP_LAYOUT_TYPES(N);

  // A matrix that is alone passes through one row of scratch.
  RUpdate(Arena& arena, const RUpdateProblem<E>& problem)
      : p_(problem),
        r_(TakeRows<N>(arena, !kBatched<N> ? 1 : p_.n, p_.n)),
        rows_(TakeRows<N>(arena, p_.k, p_.n)),
        rotations_(TakeRows<N>(arena, p_.rotations ? p_.n : 0, 2 * p_.k + 1)),
        weighted_(!p_.downdate && !p_.rotations && p_.k >= kWeightedRows),
        second_try_(TakeRows<N>(arena, weighted_ && kBatched<N> ? p_.n : 0, p_.n)),
        stage_(arena.Take<RealPivotRotation<N>>(p_.k)),
        steps_(arena.Take<Step<N>>(p_.k)),
        weights_(arena.Take<R>(p_.k)) {}

  void Run(Group group, const Pool&) {
    const Mask<R> failed = Pass(group, weighted_, r_);
    if constexpr (!kBatched<N>) {
      if (failed && weighted_) Pass(group, false, r_);
      N* result = p_.result + group.first * p_.n * p_.n;
      if (failed && p_.downdate) std::fill_n(result, p_.n * p_.n, NoAnswer());
    } else {
      if (Any(failed)) {
        if (weighted_) Pass(group, false, second_try_);
        for (int64_t i = 0; i < p_.n; ++i) {
          for (int64_t j = 0; j < p_.n; ++j) {
            r_[i][j] = Select(failed, weighted_ ? second_try_[i][j] : NoAnswer(), r_[i][j]);
          }
        }
      }
      StoreGroup(r_, group, p_.result);
    }
    if (p_.rotations) StoreRows<N>(rotations_, 2 * p_.k + 1, group, p_.rotations);
  }

 private:
  static JAXHEAP_INLINE N NoAnswer() {
    return PartByPart([](R) JAXHEAP_LAMBDA { return NotANumber<R>(); }, N());
  }

  // All the stages. Returns where weights were unsafe, or a downdate has no answer.
  JAXHEAP_NOINLINE Mask<R> Pass(Group group, bool weighted, Matrix<Packet> r) {
    const int64_t n = p_.n, start = group.first * n * n;
    LoadRows<N>(p_.rows, group, n, rows_);
    if constexpr (kBatched<N>) LoadGroup(p_.r, group, r);
    if (weighted) std::fill_n(weights_, p_.k, Splat<R>(1));
    Mask<R> failed = Mask<R>();
    for (int64_t j = 0; j < n; ++j) {
      Packet* row = r[!kBatched<N> ? 0 : j];
      if constexpr (!kBatched<N>) {
        LoadRow(p_.r + start + j * n, j, n, row);
        if (weighted) ClearBefore<N>(j, row, PacketAt<N>(j));
      }
      const R pivot = Rephase(j, row);
      const R norm = weighted ? WeightedStage(j, pivot, row) : RunStage(j, pivot, row);
      SetEntry(row, j, FromReal<N>(norm));
      if (weighted || p_.downdate) failed = failed | (norm != norm);
      if constexpr (!kBatched<N>) {
        if (failed) break;
        StoreRow(row, j, n, p_.result + start + j * n);
      } else {
        ClearBefore<N>(j, row);
      }
    }
    return failed;
  }

  // Takes the pivot's phase out of its row, and returns its size.
  JAXHEAP_INLINE R Rephase(int64_t j, Packet* row) const {
    N pivot = GetEntry<N>(row, j), phase = One<N>();
    if (Any(Magnitude(Minus(pivot, FromReal<N>(Abs(Re(pivot))))) != R())) {
      phase = Phase(pivot);
      pivot = Mul(Conj(phase), pivot);
      ScaleRow(Conj(phase), row, PacketAt<N>(j + 1), r_.width);
    }
    if (p_.rotations) SetEntry(rotations_[j], 0, phase);
    return Re(pivot);
  }

  // Returns the new diagonal entry.
  JAXHEAP_INLINE R RunStage(int64_t j, R norm, Packet* row) const {
    // Copies, which the stores to the rows cannot be taken to change.
    const Matrix<Packet> rows = rows_;
    RealPivotRotation<N>* const stage = stage_;
    const bool downdate = p_.downdate;
    R norm2 = norm * norm;
    for (int64_t i = 0; i < rows.rows; ++i) {
      N q = GetEntry<N>(rows[i], j);
      stage[i] = downdate ? GenerateDowndate(norm, q) : GenerateRotation(norm, q, norm2, norm);
    }
    for (int64_t i = 0; p_.rotations && i < rows.rows; ++i) {
      SetEntry(rotations_[j], 2 * i + 1, FromReal<N>(stage[i].cosine));
      SetEntry(rotations_[j], 2 * i + 2, stage[i].sine);
    }
    const int64_t first = PacketAt<N>(j + 1);
    for (int64_t i = 0; i < rows.rows; ++i) {
      downdate ? UnmixRows(stage[i], row + first, rows[i] + first, rows.width - first)
               : RotateRows(stage[i], row + first, rows[i] + first, rows.width - first);
    }
    return norm;
  }

  // Likewise, or NaN if the stage is unsafe.
  JAXHEAP_INLINE R WeightedStage(int64_t j, R pivot, Packet* row) const {
    const Matrix<Packet> rows = rows_;
    Step<N>* const steps = steps_;
    R* const weights = weights_;
    const R one = Splat<R>(1), reciprocal = one / pivot;
    R gain = R(), inverse = one,
      lightest = one;  // the heap's squared norm is 1 + gain = 1 / inverse
    for (int64_t i = 0; i < rows.rows; ++i) {
      N y = Times(GetEntry<N>(rows[i], j), reciprocal);
      const R weight = weights[i], before = one + gain;
      steps[i] = {Times(Conj(y), weight), Times(y, inverse)};
      gain = Fma(weight, Abs2(y), gain);
      inverse = one / (one + gain);
      lightest = Min(lightest, weights[i] = weight * before * inverse);
    }
    const R square = pivot * pivot, norm2 = Fma(square, gain, square), norm = Sqrt(norm2);
    const RealOf<Packet> cosine = Splat<RealOf<Packet>>(pivot / norm);
    constexpr int kWidth = kIsComplex<N> ? 2 : 4;
    Packet total = Packet();
    for (int64_t c = PacketAt<N>(j + 1); c < rows.width; c += kWidth) {
      WithConstant<kWidth>(rows.width - c, [&](auto width) JAXHEAP_LAMBDA {
        Descend<width()>(steps, cosine, row + c, rows.Packets(c, width()), total);
      });
    }
    const Mask<R> unsafe = OutOfRange(square) | OutOfRange(norm2) |
                           (lightest < PowerOfTwo<R, -kLargestExponent<R> / 3>());
    // A heap that has overflowed leaves NaN here.
    return unsafe ? NotANumber<R>() : norm + Abs2(Total<N>(Minus(total, total)));
  }

  // A whole stage on a few packets of each row, with their heaps in registers.
  template <int kWidth>
  static JAXHEAP_INLINE void Descend(const Step<N>* steps, RealOf<Packet> cosine, Packet* top,
                                     Matrix<Packet> rows, Packet& total) {
    Packet heaps[kWidth];
    JAXHEAP_UNROLL
    for (int c = 0; c < kWidth; ++c) heaps[c] = top[c];
    for (int64_t i = 0; i < rows.rows; ++i) {
      Step<Packet> step = steps[i].template Spread<Packet>();
      JAXHEAP_UNROLL
      for (int c = 0; c < kWidth; ++c) step.Apply(heaps[c], heaps[c], rows[i][c]);
    }
    JAXHEAP_UNROLL
    for (int c = 0; c < kWidth; ++c) total = Plus(total, top[c] = Times(heaps[c], cosine));
  }

  const RUpdateProblem<E> p_;
  const Matrix<Packet> r_, rows_, rotations_;
  const bool weighted_;
  const Matrix<Packet> second_try_;
  RealPivotRotation<N>* const stage_;
  Step<N>* const steps_;
  R* const weights_;
};

}  // namespace jaxheap::JAXHEAP_ISA
