// Signals through polar stages, which come from a generator or from angles. The pullback undoes the
// stages to recover the signals, so it keeps no signal for each stage.
#pragma once

#include "transform/angles.h"

namespace jaxheap::JAXHEAP_ISA {

template <class N>
class Transform {
 public:
  using R = RealOf<N>;
  using Cell = CellFor<N>;
  using V = RealOf<Cell>;

  Transform(Arena& arena, const TransformProblem& problem)
      : p_(problem),
        moves_(p_.rule != Rule::kValue),
        stages_(arena, p_.path, p_.n, p_.stages, moves_ && p_.kind),
        strips_(p_.n, p_.signals, kIsComplex<N> ? 4 : 8),
        torques_(arena, p_.stages),
        parameters_(arena.Take<N>(p_.Parameters())),
        motions_(arena.Take<Motion<N>>(moves_ ? stages_.Offset(p_.stages) + p_.n : 0)) {}

  void Run(Group unit, const Pool& pool) {
    Build(unit);
    if (p_.rule == Rule::kPushforward) PushParameters(unit);
    torques_.Reset();
    ParallelFor(pool, strips_.count, BytesFor<Scratch>(*this), [&](int64_t index, char* memory) {
      Arena arena(memory);
      RunStrip(unit, index, Scratch(arena, *this));
    });
    if (p_.rule == Rule::kPullback) PullParameters(unit);
  }

 private:
  struct Scratch {
    Cell *values, *motions;
    V* scales;
    Motion<N>* torques;

    Scratch(Arena& arena, const Transform& t)
        : values(arena.Take<Cell>(t.strips_.Cells())),
          motions(arena.Take<Cell>(t.moves_ ? t.strips_.Cells() : 0)),
          scales(arena.Take<V>(2 * t.strips_.width)),
          torques(arena.Take<Motion<N>>(t.moves_ ? 2 * t.p_.n : 0)) {}
  };

  N* AnglesOf(int64_t k) const { return parameters_ + stages_.Offset(k) - k; }
  N* PhasesOf(int64_t k) const {
    return p_.phased ? parameters_ + p_.Angles() + stages_.Offset(k) : nullptr;
  }
  Motion<N>* MotionsOf(int64_t k) const { return motions_ + stages_.Offset(k); }

  void Build(Group unit) {
    MoveEntries<true>(p_.parameters, unit, parameters_, p_.Parameters());
    leaks_ = false;
    if (!p_.kind) {
      for (int64_t k = 0; k < p_.stages; ++k) FromAngles(stages_[k], AnglesOf(k), PhasesOf(k));
      return;
    }
    stages_.Reset();
    stages_.Generate(0, p_.kind, [&](int64_t j) JAXHEAP_LAMBDA { return parameters_[j]; });
    const SplitArray<R> norm = stages_[0].norm;
    for (int64_t j = 1; moves_ && j < p_.n; ++j) leaks_ |= Any(norm[j] == R());
  }

  // The inverse moves against its stages.
  void Orient(bool conjugate) const {
    const R sign = Splat<R>(p_.inverse ? -1 : 1);
    for (int64_t j = 0, count = p_.Parameters(); j < count; ++j) {
      parameters_[j] = Times(conjugate ? Conj(parameters_[j]) : parameters_[j], sign);
    }
  }

  // An infinitesimal rotation gathers each leak, which gives the heap its true derivative.
  void PushParameters(Group unit) const {
    MoveEntries<true>(p_.parameter_motion, unit, parameters_, p_.Parameters());
    Orient(false);
    if (p_.kind) PushGenerator(stages_[0], p_.kind, parameters_, motions_);
    for (int64_t j = 1; leaks_ && j < p_.n; ++j) {
      motions_[p_.n + j] = Motion<N>();
      motions_[p_.n + j].turn = Rate(parameters_[j], stages_[0].norm[0]);
    }
    for (int64_t k = 0; !p_.kind && k < p_.stages; ++k) {
      PushAngles(stages_[k], AnglesOf(k), PhasesOf(k), MotionsOf(k));
    }
  }

  void PullParameters(Group unit) const {
    std::memset(parameters_, 0, p_.Parameters() * sizeof(N));
    for (int64_t j = 1; leaks_ && j < p_.n; ++j) {
      parameters_[j] = Rate(motions_[p_.n + j].turn, stages_[0].norm[0]);
    }
    if (p_.kind) PullGenerator(stages_[0], p_.kind, parameters_, motions_);
    for (int64_t k = 0; !p_.kind && k < p_.stages; ++k) {
      PullAngles(stages_[k], AnglesOf(k), PhasesOf(k), MotionsOf(k));
    }
    Orient(true);
    MoveEntries<false>(p_.parameter_motion, unit, parameters_, p_.Parameters());
  }

  void PayPhases(bool undo, Matrix<Cell> cells) const {
    for (int64_t j = 0; p_.kind && j < p_.n; ++j) {
      Cell phase = Broadcast<Cell>(undo ? Conj(stages_.Owed(j)) : stages_.Owed(j));
      for (int64_t c = 0; c < cells.width; ++c) cells[j][c] = Mul(phase, cells[j][c]);
    }
  }

  void RunStrip(Group unit, int64_t index, const Scratch& scratch) const {
    const Pair<Cell> pair{strips_.In(scratch.values, index), strips_.In(scratch.motions, index)};
    const Matrix<Cell> result = moves_ ? pair.motions : pair.values;
    const bool pull = p_.rule == Rule::kPullback, undo = p_.inverse != pull;
    MoveTransposed<true>(p_.signal, unit, strips_, index, pair.values);
    if (moves_) MoveTransposed<true>(p_.signal_motion, unit, strips_, index, pair.motions);
    if (!moves_) Balance<kHeadroom<V>>(result, scratch.scales, scratch.scales + result.width);
    if (pull) Conjugate(result), ClearSpareColumns(index, pair.values);

    if (undo && moves_) PayPhases(true, pair.values);
    if (undo) PayPhases(true, result);
    for (int64_t t = 0; t < p_.stages; ++t) {
      const int64_t k = undo ? p_.stages - 1 - t : t;
      if (!moves_) {
        undo ? Turn<true>(stages_, k, result) : Turn<false>(stages_, k, result);
      } else if (!pull) {
        Move(stages_, k, undo, p_.rule, pair, MotionsOf(k), leaks_);
      } else {
        scratch.torques[p_.n] = Motion<N>();  // lies between the steps' and the leaks'
        Move(stages_, k, undo, p_.rule, pair, scratch.torques, leaks_);
        torques_.Add(index, k, scratch.torques + 1, MotionsOf(k) + 1, (1 + leaks_) * p_.n - k - 1);
      }
    }
    if (!undo) PayPhases(false, result);

    if (pull) Conjugate(result);
    if (!moves_) ScaleColumns(result, scratch.scales);
    MoveTransposed<false>(p_.result, unit, strips_, index, result);
  }

  // They would add torques of their own.
  void ClearSpareColumns(int64_t index, Matrix<Cell> cells) const {
    const int64_t used = strips_.First(index + 1) - strips_.First(index);
    for (int64_t j = used; j < cells.width * kPerCell<N>; ++j) {
      for (int64_t i = 0; i < cells.rows; ++i) SetEntry(cells[i], j, N());
    }
  }

  const TransformProblem p_;
  const bool moves_;
  const PolarStages<N> stages_;
  const Strips<N> strips_;
  const Torques<N> torques_;
  N* const parameters_;  // and later their tangents or cotangents
  Motion<N>* const motions_;
  bool leaks_ = false;
};

}  // namespace jaxheap::JAXHEAP_ISA
