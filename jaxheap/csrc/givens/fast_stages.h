// The heap transforms of the weak path, as fast Givens rotations. A stage is the transform of one
// generator x, and a step is one of its rotations.
//
// With E_j² = Σ_{i≤j} |x_i|² and S_j = Σ_{i≤j} x̄_i z_i, the analytic form of M is
//
//     z'_j = (E_{j−1} / E_j) · (z_j − x_j S_{j−1} / E_{j−1}²),        z'_0 = S_last / E_last.
//
// The factor in front is the same for a whole row, so it is never applied: a row is stored as w,
// with z = √weight · w, as in Gentleman's rotations without square roots. For the generator y, so
// stored, a step is two multiply-adds per entry and one division per row:
//
//     S' = S + gather·w,    w' = w − spread·S,
//     gather = weight·ȳ,    spread = y / E_{j−1}²,    weight' = weight · E_{j−1}² / E_j².
//
// That needs a pivot and weights that are not tiny. Otherwise the stage *rescales*,
//
//     S' = heap_gain·S + gather·w,    w' = row_gain·w − spread·S,
//
// which keeps S in range by powers of two, and brings the weights back to 1. Lanes that don't need
// that get gains of exactly 1, so a matrix's result never depends on its neighbours.
#pragma once

#include "givens/fast_generate.h"

namespace jaxheap::JAXHEAP_ISA {

template <class R>
struct Gains {
  R heap, row;
};

template <class N>
struct Stage {
  N open;   // S starts as open · (the pivot's row)
  N close;  // the heap's row is close · S
  Mask<RealOf<N>> compensated_lanes;
  bool rescales, compensated;  // in any lane
  // The same for the adjoint.
  bool adjoint_compensated = false;
  Mask<RealOf<N>> adjoint_lanes = {};
};

// The phase that `kind` gives to a diagonal entry of R: T = diag(s, s·u)·M and G = diag(u, 1)·M.
// M cancels any phase on the pivot's row. So the s·u that T leaves on the next row is deferred, and
// goes into the phase of the next pivot.
template <class N>
JAXHEAP_NOINLINE N PhaseOfTOrG(char kind, N pivot, N& deferred) {
  N u = Phase(Mul(deferred, pivot));
  deferred = kind == 'T' ? Times(u, Sign(u)) : One<N>();
  return kind == 'T' ? FromReal<N>(Sign(u)) : u;
}
template <class N>
JAXHEAP_INLINE N KindPhase(char kind, N pivot, N& deferred) {
  return kind == 'M' ? deferred = One<N>() : PhaseOfTOrG(kind, pivot, deferred);
}

// The stages of one matrix (N an element), or of one matrix per lane (N a packet).
template <class N>
class Stages {
 public:
  using R = RealOf<N>;

  JAXHEAP_INLINE Stages(Arena& arena, int64_t rows, int64_t count)
      : rows_(rows),
        count_(count),
        stages_(arena.Take<Stage<N>>(count)),
        steps_(arena.Take<Step<N>>(Offset(count, count + 1))),
        known_steps_(steps_),
        gains_(arena.Take<Gains<R>>(Offset(count, count + 1))),
        weights_(arena.Take<R>(rows)),
        spare_weights_(arena.Take<R>(rows)) {}

  int64_t rows() const { return rows_; }
  int64_t count() const { return count_; }
  const Stage<N>& operator[](int64_t k) const { return stages_[k]; }
  const Step<N>* steps(int64_t k, int64_t row) const { return known_steps_ + Offset(k, row); }
  const Gains<R>* gains(int64_t k, int64_t row) const { return gains_ + Offset(k, row); }

  // For a caller that generates the stages itself.
  Stage<N>& operator[](int64_t k) { return stages_[k]; }
  Step<N>* steps(int64_t k, int64_t row) { return steps_ + Offset(k, row); }
  R* weights() { return weights_; }
  // Keeps the steps in the caller's memory from now on.
  void Borrow(Step<N>* steps) { known_steps_ = steps_ = steps; }
  // Reads steps that are already generated from the caller's memory. No more can be generated.
  void Borrow(const Step<N>* steps) { known_steps_ = steps, steps_ = nullptr; }
  N& deferred_phase() { return deferred_; }

  // False if stage k will not be compensated, whatever its generator.
  JAXHEAP_INLINE bool MayBeCompensated(int64_t k) {
    if (rows_ - k <= kShortColumn) return false;
    if (AlwaysCompensated(rows_, count_, k)) return true;
    // Equal terms come from rows that no stage has changed yet. Their weight is still 1.
    auto is_fresh = [&](int64_t j) JAXHEAP_LAMBDA { return weights_[j] == Splat<R>(1); };
    return fresh_ = fresh_ && Any(ManyRows<R>(k, rows_, is_fresh));
  }

  // Compensates the adjoint of stage k in these lanes, and on a long column wherever the stage is.
  JAXHEAP_INLINE void CompensateAdjoint(int64_t k, Mask<R> lanes) {
    if (rows_ - k > kLongColumn) lanes |= stages_[k].compensated_lanes;
    stages_[k].adjoint_compensated = Any(stages_[k].adjoint_lanes = lanes);
  }
  // The same in the lanes whose steps call for it.
  JAXHEAP_INLINE void CompensateAdjoint(int64_t k) {
    auto step_of = [&](int64_t row) JAXHEAP_LAMBDA { return known_steps_[Offset(k, row)]; };
    CompensateAdjoint(k, SmoothLanes<R>(rows_, k, step_of));
  }

  // What a stored row must be multiplied by, after the stages generated so far.
  JAXHEAP_INLINE R RowScale(int64_t row) const { return Sqrt(weights_[row]); }
  // The phase that the last stage, if of kind T, owes to the row after its pivot.
  N deferred_phase() const { return deferred_; }
  // The lanes in which some stage so far has rescaled.
  Mask<R> rescaled() const { return rescaled_; }

  JAXHEAP_INLINE void Reset() {
    for (int64_t j = 0; j < rows_; ++j) weights_[j] = Splat<R>(1);
    deferred_ = One<N>();
    rescaled_ = Mask<R>();
    fresh_ = true;
  }

  // Builds stage k from column(j), j ≥ k, the generator as stored. Returns the diagonal entry of R.
  N Generate(int64_t k, char kind, Column<N> column);

 private:
  // Stage k has a step for each row below k.
  JAXHEAP_INLINE int64_t Offset(int64_t k, int64_t row) const {
    return k * (rows_ - 1) - (k * (k + 1) >> 1) + row - 1;
  }

  Mask<R> CompensatedLanes(int64_t k, Column<N> column);
  JAXHEAP_INLINE Mask<R> NormLanes(int64_t k) const {
    return CompensatesNorm(rows_, k) ? AllLanes<Mask<R>>(true) : stages_[k].compensated_lanes;
  }
  R GenerateRescaling(int64_t k, Column<N> column, Mask<R> unsafe, R safe_norm);

  int64_t rows_, count_;
  Stage<N>* stages_;
  Step<N>* steps_;
  const Step<N>* known_steps_;
  Gains<R>* gains_;  // written, and so backed by real memory, only for stages that rescale
  // These change with every stage, while other threads read those above: keep them a line apart.
  alignas(64) R* weights_;
  R* spare_weights_;
  N deferred_{};
  Mask<R> rescaled_{};
  bool fresh_ = true;  // whether many rows may still have a weight of 1
};

// Stages with memory of their own, ready to be generated.
template <class N>
struct OwnedStages : private Memory, Stages<N> {
  OwnedStages(int64_t rows, int64_t count, Arena arena = Arena())
      : Memory(BytesFor<Stages<N>>(rows, count)), Stages<N>(arena = Arena(data()), rows, count) {
    this->Reset();
  }
};

}  // namespace jaxheap::JAXHEAP_ISA
