// Signals through phase-factored stages, which come from a generator or from angles. The pullback
// undoes the stages to recover the signals, so it keeps no signal for each stage.
#pragma once

#include "layout/panels.h"
#include "transform/angles.h"

namespace jaxheap::JAXHEAP_ISA {

template <class N>
class HeapTransform {
 public:
  JAXHEAP_LAYOUT_TYPES(N);

  HeapTransform(Arena& arena, const HeapTransformProblem<E>& problem)
      : p_(problem),
        moves_(p_.rule != Rule::kValue),
        stages_(arena, p_.path, p_.n, p_.stages, moves_ && p_.kind),
        panels_(p_.n, p_.signals, 2 * kPathPackets<N>),
        cotangent_sums_(arena, p_.stages),
        parameters_(arena.Take<N>(p_.Parameters())),
        tangents_(arena.Take<StepTangent<N>>(moves_ ? stages_.Offset(p_.stages) : 0)) {}

  void Run(Group group, const Pool& pool) {
    Build(group);
    if (p_.rule == Rule::kPushforward) PushParameters(group);
    cotangent_sums_.Reset();
    ParallelFor(pool, panels_.count, BytesFor<Scratch>(*this), [&](int64_t index, char* memory) {
      Arena arena(memory);
      RunPanel(group, index, Scratch(arena, *this));
    });
    if (p_.rule == Rule::kPullback) PullParameters(group);
  }

 private:
  struct Scratch {
    Packet *values, *tangents;
    V* scales;
    StepTangent<N>* cotangents;

    Scratch(Arena& arena, const HeapTransform& t)
        : values(arena.Take<Packet>(t.panels_.Packets())),
          tangents(arena.Take<Packet>(t.moves_ ? t.panels_.Packets() : 0)),
          scales(arena.Take<V>(2 * t.panels_.width)),
          cotangents(arena.Take<StepTangent<N>>(t.moves_ ? t.p_.n : 0)) {}
  };

  N* AnglesOf(int64_t k) const { return parameters_ + stages_.Offset(k) - k; }
  N* PhasesOf(int64_t k) const {
    return p_.phased ? parameters_ + p_.Angles() + stages_.Offset(k) : nullptr;
  }
  StepTangent<N>* TangentsOf(int64_t k) const { return tangents_ + stages_.Offset(k); }

  void Build(Group group) {
    LoadEntries(p_.parameters, group, parameters_, p_.Parameters());
    if (!p_.kind) {
      for (int64_t k = 0; k < p_.stages; ++k) FromAngles(stages_[k], AnglesOf(k), PhasesOf(k));
      return;
    }
    stages_.Reset();
    stages_.Generate(0, p_.kind, [&](int64_t j) JAXHEAP_LAMBDA { return parameters_[j]; });
  }

  // The inverse moves against its stages.
  void Orient(bool conjugate) const {
    const R sign = Splat<R>(p_.inverse ? -1 : 1);
    for (int64_t j = 0, count = p_.Parameters(); j < count; ++j) {
      parameters_[j] = Times(conjugate ? Conj(parameters_[j]) : parameters_[j], sign);
    }
  }

  // The caller must hold still the entries of a generator's zero pairs: see _ops/transform.py.
  void PushParameters(Group group) const {
    LoadEntries(p_.parameters_dot, group, parameters_, p_.Parameters());
    Orient(false);
    if (p_.kind) PushGenerator(stages_[0], p_.kind, parameters_, tangents_);
    for (int64_t k = 0; !p_.kind && k < p_.stages; ++k) {
      PushAngles(stages_[k], AnglesOf(k), PhasesOf(k), TangentsOf(k));
    }
  }

  void PullParameters(Group group) const {
    std::memset(parameters_, 0, p_.Parameters() * sizeof(N));
    if (p_.kind) PullGenerator(stages_[0], p_.kind, parameters_, tangents_);
    for (int64_t k = 0; !p_.kind && k < p_.stages; ++k) {
      PullAngles(stages_[k], AnglesOf(k), PhasesOf(k), TangentsOf(k));
    }
    Orient(true);
    StoreEntries(parameters_, p_.Parameters(), group, p_.parameters_bar);
  }

  void ApplyDeferredPhases(bool undo, Matrix<Packet> packets) const {
    for (int64_t j = 0; p_.kind && j < p_.n; ++j) {
      Packet phase = Broadcast<Packet>(undo ? Conj(stages_.Deferred(j)) : stages_.Deferred(j));
      for (int64_t c = 0; c < packets.width; ++c) packets[j][c] = Mul(phase, packets[j][c]);
    }
  }

  void RunPanel(Group group, int64_t index, const Scratch& scratch) const {
    const Pair<Packet> pair{panels_.In(scratch.values, index), panels_.In(scratch.tangents, index)};
    const Matrix<Packet> result = moves_ ? pair.tangents : pair.values;
    const bool pull = p_.rule == Rule::kPullback, undo = p_.inverse != pull;
    MoveSignals(p_.signal, group, index, pair.values);
    if (moves_) MoveSignals(p_.dsignal, group, index, pair.tangents);
    if (!moves_)
      EquilibrateColumns(result, ScaleTo::kHeadroom, scratch.scales, scratch.scales + result.width);
    if (pull) Conjugate(result), ClearSpareColumns(index, pair.values);

    if (undo && moves_) ApplyDeferredPhases(true, pair.values);
    if (undo) ApplyDeferredPhases(true, result);
    for (int64_t t = 0; t < p_.stages; ++t) {
      const int64_t k = undo ? p_.stages - 1 - t : t;
      if (!moves_) {
        undo ? RotateStage<true>(stages_, k, result) : RotateStage<false>(stages_, k, result);
      } else if (!pull) {
        RotatePair(stages_, k, undo, p_.rule, pair, TangentsOf(k));
      } else {
        RotatePair(stages_, k, undo, p_.rule, pair, scratch.cotangents);
        cotangent_sums_.Add(index, k, scratch.cotangents + 1, TangentsOf(k) + 1, p_.n - k - 1);
      }
    }
    if (!undo) ApplyDeferredPhases(false, result);

    if (pull) Conjugate(result);
    if (!moves_) ScaleColumns(result, scratch.scales);
    MoveSignals(p_.result, group, index, result);
  }

  // Loads a panel, or stores it if the buffer is not const. A signal is a row of the buffer, and a
  // column of the panel.
  template <class Item>
  JAXHEAP_NOINLINE void MoveSignals(Item* buffer, Group group, int64_t index,
                                    Matrix<Packet> packets) const {
    for (int64_t c = 0; c < packets.width; ++c) {
      const int64_t first = panels_.First(index) + c * kColumnsPerPacket<N>;
      MoveTransposed(buffer + (group.first * p_.signals + first) * p_.n,
                     kBatched<N> ? p_.signals * p_.n : p_.n,
                     kBatched<N> ? group.count : Min(kColumnsPerPacket<N>, p_.signals - first),
                     packets.Packets(c, 1));
    }
  }

  // They would add cotangents of their own.
  void ClearSpareColumns(int64_t index, Matrix<Packet> packets) const {
    const int64_t used = panels_.First(index + 1) - panels_.First(index);
    for (int64_t j = used; j < packets.width * kColumnsPerPacket<N>; ++j) {
      for (int64_t i = 0; i < packets.rows; ++i) SetEntry(packets[i], j, N());
    }
  }

  const HeapTransformProblem<E> p_;
  const bool moves_;
  const PhaseFactoredStages<N> stages_;
  const Panels<N> panels_;
  const CotangentSums<N> cotangent_sums_;
  N* const parameters_;  // and later their tangents or cotangents
  StepTangent<N>* const tangents_;
};

}  // namespace jaxheap::JAXHEAP_ISA
