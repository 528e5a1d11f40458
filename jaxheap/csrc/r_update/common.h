// r_update: adding rows W to a triangle R. Stage j makes the pivot R_jj real, and is then the heap
// transform of the generator (R_jj, column j of W) on the weak path.
//
// To take the rows out, each rotation is solved for the row of R that it started from. That is the
// mixed form of a hyperbolic rotation, which Bojanczyk, Brent, van Dooren and de Hoog (1987) show
// to be stable. A matrix for which that fails goes to semidefinite.h.
//
// Several rows are added faster without square roots, as in givens/fast_stages.h: they are stored
// with weights, and each generator is divided by its pivot. A matrix for which that leaves the safe
// range, such as a singular one, starts again with plain rotations.
#pragma once

#include <algorithm>

#include "givens/fast_generate.h"
#include "r_update/one_row.h"
#include "r_update/semidefinite.h"
#include "r_update/stage.h"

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
        stages_(TakeRows<N>(arena, p_.stages ? p_.n : 0, StageLength(p_.k))),
        weighted_(!p_.downdate && !p_.stages && p_.k >= kWeightedRows),
        second_try_(TakeRows<N>(arena, weighted_ && kBatched<N> ? p_.n : 0, p_.n)),
        saved_(arena.Take<E>(MustSave() ? p_.n * (p_.n + 1) / 2 : 0)),
        givens_(arena.Take<IncrementalRotation<N>>(p_.downdate ? 0 : p_.k)),
        hyperbolic_(arena.Take<HyperbolicRotation<N>>(p_.downdate ? p_.k : 0)),
        steps_(arena.Take<Step<N>>(p_.k)),
        weights_(arena.Take<R>(p_.k)) {}

  void Run(Group group, const Pool&) {
    if (p_.start) {
      const int64_t size = p_.n * p_.n;
      std::copy_n(p_.r + group.first * size, group.count * size, p_.start + group.first * size);
    }
    const Mask<R> failed = Pass(group, weighted_, r_);
    if constexpr (!kBatched<N>) {
      if (failed && weighted_) Pass(group, false, r_);
    } else if (Any(failed) && weighted_) {
      Pass(group, false, second_try_);
      for (int64_t i = 0; i < p_.n; ++i) {
        for (int64_t j = 0; j < p_.n; ++j) r_[i][j] = Select(failed, second_try_[i][j], r_[i][j]);
      }
    }
    if (p_.stages) StoreRows<N>(stages_, StageLength(p_.k), group, p_.stages);
    if (p_.downdate && Any(failed)) Repair(group, failed);
    if constexpr (kBatched<N>) StoreGroup(r_, group, p_.result);
  }

 private:
  // Whether a pass overwrites rows of R that a second try may need. A group is stored at its end.
  bool MustSave() const { return !kBatched<N> && p_.result == p_.r && (weighted_ || p_.downdate); }

  JAXHEAP_NOINLINE void Repair(Group group, Mask<R> failed) const {
    if constexpr (!kBatched<N>) {
      DowndateSemidefinite(p_, group.first);
    } else {
      // The group is stored afterwards, as that may overwrite R. So each result goes into its lane.
      for (int64_t lane = 0; lane < kGroupSize<N>; ++lane) {
        if (!failed[lane]) continue;
        const int64_t index = group.first + Min(lane, group.count - 1);
        if (lane < group.count) DowndateSemidefinite(p_, index);
        const E* repaired = p_.result + index * p_.n * p_.n;
        for (int64_t i = 0; i < p_.n; ++i) {
          for (int64_t j = 0; j < p_.n; ++j) SetEntry(r_[i] + j, lane, *repaired++);
        }
      }
    }
  }

  // All the stages. Returns where weights were unsafe, or a downdate is not positive definite. The
  // operand's triangle is then as it was.
  JAXHEAP_NOINLINE Mask<R> Pass(Group group, bool weighted, Matrix<Packet> r) {
    const int64_t n = p_.n;
    const bool may_fail = weighted || p_.downdate;
    LoadRows<N>(p_.rows, group, n, rows_);
    if (weighted) std::fill_n(weights_, p_.k, Splat<R>(1));
    Mask<R> failed = Mask<R>();
    if constexpr (kBatched<N>) {
      LoadGroup(p_.r, group, r);
      for (int64_t j = 0; j < n; ++j) {
        const R norm = Stage(j, weighted, r[j]);
        if (may_fail) failed = failed | (norm != norm);
        ClearBefore<N>(j, r[j]);
      }
    } else {
      const E* from = p_.r + group.first * n * n;
      E *to = p_.result + group.first * n * n, *saved = saved_;
      const bool saves = may_fail && from == to;
      for (int64_t j = 0; j < n && !failed; ++j, from += n, to += n) {
        if (saves) saved = std::copy(from + j, from + n, saved);
        R norm;
        if (p_.k == 1 && !HasPhase(from[j])) {
          norm = p_.downdate ? OneRowStage<HyperbolicRotation<N>>(j, from, to)
                             : OneRowStage<IncrementalRotation<N>>(j, from, to);
        } else {
          LoadRow(from, j, n, r[0]);
          if (weighted) ClearBefore<N>(j, r[0], PacketAt<N>(j));
          norm = Stage(j, weighted, r[0]);
          StoreRow(r[0], j, n, to);
        }
        failed = may_fail && norm != norm;
        if (failed && saves) Restore(p_.result + group.first * n * n, j + 1);
      }
    }
    return failed;
  }

  JAXHEAP_NOINLINE void Restore(E* r, int64_t rows) const {
    const E* saved = saved_;
    for (int64_t j = 0; j < rows; saved += p_.n - j++)
      std::copy_n(saved, p_.n - j, r + j * p_.n + j);
  }

  // Stage j on its row of R. Returns the new diagonal entry, as the other forms of a stage do.
  JAXHEAP_INLINE R Stage(int64_t j, bool weighted, Packet* row) const {
    const R pivot = RephasePivot<N>(j, row, r_.width, p_.stages ? stages_[j] : nullptr);
    const R norm = weighted      ? WeightedStage(j, pivot, row)
                   : p_.downdate ? PlainStage(j, pivot, row, hyperbolic_)
                                 : PlainStage(j, pivot, row, givens_);
    SetEntry(row, j, FromReal<N>(norm));
    return norm;
  }

  // Replaces the pivot by the new one.
  template <class Rotation>
  JAXHEAP_INLINE Rotation Generate(R& pivot, N entry, [[maybe_unused]] R& norm2) const {
    if constexpr (std::is_same_v<Rotation, HyperbolicRotation<N>>) {
      return GenerateHyperbolic(pivot, entry);
    } else {
      return GenerateIncremental(pivot, entry, norm2);
    }
  }

  template <class Rotation>
  JAXHEAP_INLINE R PlainStage(int64_t j, R norm, Packet* row, Rotation* stage) const {
    const Matrix<Packet> rows = rows_;  // A copy, which the stores cannot be taken to change.
    R norm2 = norm * norm;
    for (int64_t i = 0; i < rows.rows; ++i) {
      stage[i] = Generate<Rotation>(norm, GetEntry<N>(rows[i], j), norm2);
    }
    for (int64_t i = 0; p_.stages && i < rows.rows; ++i) RecordRotation(stage[i], stages_[j], i);
    const int64_t first = PacketAt<N>(j + 1);
    for (int64_t i = 0; i < rows.rows; ++i) {
      RotateRows(stage[i], row + first, rows[i] + first, rows.width - first);
    }
    return norm;
  }

  template <class Rotation>
  JAXHEAP_INLINE R OneRowStage(int64_t j, const E* from, E* to) const {
    R norm = Re(from[j]), norm2 = norm * norm;
    const Rotation rotation = Generate<Rotation>(norm, GetEntry<N>(rows_[0], j), norm2);
    if (p_.stages) SetEntry(stages_[j], 0, One<N>()), RecordRotation(rotation, stages_[j], 0);
    RotateThrough(rotation, norm, j, p_.n, from, to, rows_[0]);
    return norm;
  }

  // Returns NaN if the stage is unsafe.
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
    // The cosine is 1 + offset if it is large, or else offset. As in givens/incremental.h, it
    // follows the pivot's rounding.
    const Mask<R> large = gain < one;
    const R excess = large ? Fma(norm - pivot, reciprocal, -gain) : norm * reciprocal;
    const Factor factor{Splat<V>(excess * inverse), Splat<V>(gain) < Splat<V>(1),
                        Splat<V>(gain) < PowerOfTwo<V, -10>()};
    const Packet total =
        Any(factor.slight) ? Sweep<true>(j, factor, row) : Sweep<false>(j, factor, row);
    const Mask<R> unsafe = OutOfRange(square) | OutOfRange(norm2) |
                           (lightest < PowerOfTwo<R, -kLargestExponent<R> / 3>());
    // A heap that has overflowed leaves NaN here.
    return unsafe ? NotANumber<R>() : norm + Abs2(Total<N>(Minus(total, total)));
  }

  struct Factor {
    V offset;
    Mask<V> large;
    Mask<V> slight;  // Each row adds so little that its sum with the row of R would round one way.
  };

  // Applies the steps of stage j, and returns the sum of the new row's packets.
  template <bool kSlight>
  JAXHEAP_INLINE Packet Sweep(int64_t j, Factor factor, Packet* row) const {
    const Matrix<Packet> rows = rows_;
    const Step<N>* const steps = steps_;
    constexpr int kWidth = kIsComplex<N> ? 2 : 4;
    Packet total = Packet();
    for (int64_t c = PacketAt<N>(j + 1); c < rows.width; c += kWidth) {
      WithConstant<kWidth>(rows.width - c, [&](auto width) JAXHEAP_LAMBDA {
        Descend<width(), kSlight>(steps, factor, row + c, rows.Packets(c, width()), total);
      });
    }
    return total;
  }

  // A whole stage on a few packets of each row, with their heaps in registers. With kSlight, what
  // the heaps gather is also summed apart.
  template <int kWidth, bool kSlight>
  static JAXHEAP_INLINE void Descend(const Step<N>* steps, Factor factor, Packet* top,
                                     Matrix<Packet> rows, Packet& total) {
    Packet heaps[kWidth], gathered[kWidth];
    JAXHEAP_UNROLL
    for (int c = 0; c < kWidth; ++c) heaps[c] = top[c], gathered[c] = Packet();
    for (int64_t i = 0; i < rows.rows; ++i) {
      Step<Packet> step = steps[i].template Spread<Packet>();
      JAXHEAP_UNROLL
      for (int c = 0; c < kWidth; ++c) {
        if (kSlight) gathered[c] = MulAdd(step.gather, rows[i][c], gathered[c]);
        step.Apply(heaps[c], heaps[c], rows[i][c]);
      }
    }
    JAXHEAP_UNROLL
    for (int c = 0; c < kWidth; ++c) {
      Packet x = MulAdd(factor.offset, heaps[c], Select(factor.large, heaps[c], Packet()));
      if (kSlight)
        x = Select(factor.slight, Plus(top[c], MulAdd(factor.offset, heaps[c], gathered[c])), x);
      total = Plus(total, top[c] = x);
    }
  }

  const RUpdateProblem<E> p_;
  const Matrix<Packet> r_, rows_, stages_;
  const bool weighted_;
  const Matrix<Packet> second_try_;
  E* const saved_;  // the old triangle, packed by rows
  IncrementalRotation<N>* const givens_;
  HyperbolicRotation<N>* const hyperbolic_;
  Step<N>* const steps_;
  R* const weights_;
};

}  // namespace jaxheap::JAXHEAP_ISA
