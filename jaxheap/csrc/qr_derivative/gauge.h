// The derivative of what A = QR leaves open: the phases of diag(R), and the extra columns Q₂.
//
// The pushforward takes the tangent through the stages beside A, which gives the tangent of each
// stage, and then forms Q₂ with its tangent. The pullback retraces both, and so keeps one working
// matrix and one cotangent for each step.
#pragma once

#include <algorithm>

#include "givens/phase_derivative.h"
#include "qr/path.h"
#include "qr_derivative/problem.h"

namespace jaxheap::JAXHEAP_ISA {

// PanelPackets for a pair, whose steps cost more to start and to finish.
template <class N>
int64_t PairPackets(int64_t columns) {
  return Max(2 * kPathPackets<N>, Min(columns / kColumnsPerPacket<N> / 4, 4 * kPathPackets<N>));
}

// Clears the matrices in the other lanes. One matrix alone is never here unless it moves.
template <class N, class Packet>
void KeepLanes([[maybe_unused]] Mask<RealOf<N>> lanes, [[maybe_unused]] Matrix<Packet> packets) {
  if constexpr (kBatched<N>) {
    if (Any(~lanes)) packets.Update([&](Packet x) { return Select(lanes, x, Packet()); });
  }
}

template <class N>
class Gauge {
 public:
  JAXHEAP_LAYOUT_TYPES(N);

  Gauge(Arena& arena, const GaugeProblem<E>& problem)
      : p_(problem),
        push_(p_.rule == Rule::kPushforward),
        stages_(arena, p_.path, p_.m, p_.n, true),
        a_(p_.m, p_.n, PairPackets<N>(p_.n)),
        q2_(p_.m, p_.Extra(), PairPackets<N>(p_.Extra())),
        cotangent_sums_(arena, p_.n),
        tangents_(arena.Take<StepTangent<N>>(stages_.Offset(p_.n))),
        work_(arena.Take<Packet>(push_ ? 0 : a_.count * a_.Packets())),
        scales_(arena.Take<V>(2 * a_.count * a_.width)),
        dphases_(arena.Take<N>(p_.n)) {}

  void Run(Group group, const Pool& pool) {
    R still;
    LoadFlags(p_.still, group, &still, 1);
    moves_ = still == R();
    if (!Any(moves_) || IsIdle(group)) return HoldStill(group);
    stages_.Reset();
    cotangent_sums_.Reset();
    alignas(64) std::atomic<int64_t> ready{0};
    const size_t bytes = BytesFor<Scratch>(*this);
    if (!push_) LoadEntries(p_.phases_bar, group, dphases_, p_.n);
    ParallelFor(pool, a_.count, bytes, [&](int64_t index, char* memory) {
      Arena arena(memory);
      Triangularize(group, index, Scratch(arena, *this), ready);
    });
    ParallelFor(pool, q2_.count + (push_ ? 0 : a_.count), bytes, [&](int64_t task, char* memory) {
      Arena arena(memory);
      const Scratch scratch(arena, *this);
      task < q2_.count ? DifferentiateQ2(group, task, scratch) : Retrace(group, task, scratch);
    });
    if (push_) StoreEntries(dphases_, p_.n, group, p_.phases_dot);
  }

 private:
  struct Scratch {
    Packet *values, *tangents;
    StepTangent<N>* cotangents;
    N* column;

    Scratch(Arena& arena, const Gauge& gauge)
        : values(arena.Take<Packet>(Max(gauge.a_.Packets(), gauge.q2_.Packets()))),
          tangents(arena.Take<Packet>(Max(gauge.a_.Packets(), gauge.q2_.Packets()))),
          cotangents(arena.Take<StepTangent<N>>(gauge.p_.m)),
          column(arena.Take<N>(gauge.p_.m)) {}
  };

  // Whether the result is zero for any matrix, as when a loss slices Q₂ or its signals away.
  bool IsIdle(Group group) const {
    auto is_zero = [&](const E* buffer, int64_t size) {
      size *= buffer ? 1 + kIsComplex<N> : 0;
      const T* parts = reinterpret_cast<const T*>(buffer) + group.first * size;
      for (int64_t i = 0; i < group.count * size; ++i) {
        if (parts[i] != 0) return false;
      }
      return true;
    };
    if (p_.y && is_zero(p_.y, p_.m * p_.y_columns)) return true;
    return !push_ && is_zero(p_.phases_bar, p_.n) && is_zero(p_.q2_bar, p_.m * p_.Extra());
  }

  void HoldStill(Group group) const {
    auto clear = [&](E* buffer, int64_t size) {
      if (buffer) std::fill_n(buffer + group.first * size, group.count * size, E());
    };
    if (!push_) return clear(p_.a_bar, p_.m * p_.n);
    clear(p_.phases_dot, p_.n), clear(p_.q2_dot, p_.m * p_.Extra());
  }

  void Store(E* buffer, Group group, const Panels<N>& panels, Panel<Packet> packets) const {
    KeepLanes<N>(moves_, packets);
    StorePanel<N>(packets, panels.columns, group, buffer);
  }

  StepTangent<N>* TangentsOf(int64_t k) const { return tangents_ + stages_.Offset(k); }
  V* InversesOf(int64_t index) const { return scales_ + 2 * index * a_.width; }
  Panel<Packet> ValuesOfA(int64_t index, const Scratch& scratch) const {
    return a_.In(push_ ? scratch.values : work_ + index * a_.Packets(), index);
  }

  void Triangularize(Group group, int64_t index, const Scratch& scratch,
                     std::atomic<int64_t>& ready) const {
    const Panel<Packet> values = ValuesOfA(index, scratch),
                        tangents = a_.In(scratch.tangents, index);
    const Pair<Packet> pair{values, tangents};
    const int64_t first = values.first;
    LoadPanel<N>(p_.a, group, p_.n, values);
    EquilibrateColumns(pair.values, ScaleTo::kOne, InversesOf(index) + a_.width, InversesOf(index));
    if (push_) {
      LoadPanel<N>(p_.a_dot, group, p_.n, tangents);
      ScaleColumns(pair.tangents, InversesOf(index));
    }
    auto apply = [&](int64_t k, int64_t c) JAXHEAP_LAMBDA {
      if (!push_) return RotateStage<false>(stages_, k, pair.From(c).values);
      RotatePair(stages_, k, false, p_.rule, pair.From(c), TangentsOf(k));
    };
    auto built = [&](int64_t k) JAXHEAP_LAMBDA {
      if (!push_) return;
      N* dx = scratch.column;
      for (int64_t j = k; j < p_.m; ++j) dx[j - k] = GetEntry<N>(pair.tangents[j], k - first);
      PushGenerator(stages_[k], p_.kinds[k], dx, TangentsOf(k));
      dphases_[k] = N();
      if constexpr (kIsComplex<N>) {
        if (p_.kinds[k] == 'G')
          dphases_[k].re = moves_ ? DivideOrZero(dx[0].im, stages_[k].norm[0]) : R();
      }
    };
    Eliminate(stages_, p_.kinds, values, ready, apply, built);
    if (!push_) ClearBelowDiagonal<N>(values);
  }

  // Q₂ comes from undoing the stages, so its tangents and cotangents are those of −Q₂.
  void DifferentiateQ2(Group group, int64_t task, const Scratch& scratch) const {
    const int64_t index = q2_.count - 1 - task;
    const Panel<Packet> values = q2_.In(scratch.values, index),
                        tangents = q2_.In(scratch.tangents, index);
    const int64_t first = p_.n + values.first, end = p_.n + values.end;
    // On the weak path, no column of Q₂ reaches below the diagonal of Q.
    const Pair<Packet> pair =
        Pair<Packet>{values, tangents}.Rows(0, p_.path == Path::kWeak && !p_.y ? end : p_.m);
    if (p_.y) {
      LoadPanel<N>(p_.y, group, q2_.columns, values);
      for (int64_t j = p_.n; j < p_.m; ++j) {
        ScaleRow(Negative(Conj(stages_.Deferred(j))), values[j], 0, values.width);
      }
    } else {
      StartQ(stages_, Panel<Packet>{pair.values, first, end});
      for (int64_t j = first; j < end; ++j) {
        SetEntry(pair.values[j], j - first, Negative(GetEntry<N>(pair.values[j], j - first)));
      }
    }
    if (push_) {
      tangents.Clear();
      for (int64_t k = p_.n - 1; k >= 0; --k)
        RotatePair(stages_, k, true, p_.rule, pair, TangentsOf(k));
      if (p_.y) ChangeCoordinates</*kUndo=*/false>(tangents);
      return Store(p_.q2_dot, group, q2_, tangents);
    }
    for (int64_t k = p_.n - 1; k >= 0; --k) RotateStage<true>(stages_, k, pair.values);
    LoadPanel<N>(p_.q2_bar, group, q2_.columns, tangents);
    Conjugate(pair.tangents);
    if (p_.y) ChangeCoordinates</*kUndo=*/true>(tangents);
    for (int64_t k = 0; k < p_.n; ++k) AddCotangents(task, k, false, pair, scratch);
  }

  // X ← [0 Q₂]ᴴX, or its adjoint.
  template <bool kUndo>
  void ChangeCoordinates(Matrix<Packet> x) const {
    for (int64_t k = 0; !kUndo && k < p_.n; ++k) RotateStage<false>(stages_, k, x);
    x.Rows(0, p_.n).Clear();
    for (int64_t j = p_.n; j < p_.m; ++j) {
      ScaleRow(kUndo ? Conj(stages_.Deferred(j)) : stages_.Deferred(j), x[j], 0, x.width);
    }
    for (int64_t k = p_.n - 1; kUndo && k >= 0; --k) RotateStage<true>(stages_, k, x);
  }

  void AddCotangents(int64_t task, int64_t k, bool undo, const Pair<Packet>& pair,
                     const Scratch& scratch) const {
    RotatePair(stages_, k, undo, p_.rule, pair, scratch.cotangents);
    cotangent_sums_.Add(task, k, scratch.cotangents + 1, TangentsOf(k) + 1,
                        pair.values.rows - k - 1);
  }

  // The panels go from right to left: a generator's cotangent needs the terms of later columns.
  void Retrace(Group group, int64_t task, const Scratch& scratch) const {
    const int64_t index = q2_.count + a_.count - 1 - task, first = a_.First(index);
    const Panel<Packet> tangents = a_.In(scratch.tangents, index);
    const Pair<Packet> pair{ValuesOfA(index, scratch), tangents};
    pair.tangents.Clear();
    for (int64_t k = a_.First(index + 1) - 1; k >= 0; --k) {
      AddCotangents(task, k, true, pair.From(Max<int64_t>(k - first, 0) / kColumnsPerPacket<N>),
                    scratch);
      if (k < first) continue;
      N* g = scratch.column;
      std::memset(g, 0, (p_.m - k) * sizeof(N));
      if constexpr (kIsComplex<N>) {
        if (p_.kinds[k] == 'G') g[0].im = DivideOrZero(dphases_[k].re, stages_[k].norm[0]);
      }
      PullGenerator(stages_[k], p_.kinds[k], g, TangentsOf(k));
      for (int64_t j = k; j < p_.m; ++j) SetEntry(pair.tangents[j], k - first, g[j - k]);
    }
    Conjugate(pair.tangents);
    ScaleColumns(pair.tangents, InversesOf(index));
    Store(p_.a_bar, group, a_, tangents);
  }

  const GaugeProblem<E> p_;
  const bool push_;
  const PhaseFactoredStages<N> stages_;
  const Panels<N> a_, q2_;
  const CotangentSums<N> cotangent_sums_;
  StepTangent<N>* const tangents_;
  Packet* const work_;
  V* const scales_;
  N* const dphases_;
  Mask<R> moves_{};
};

}  // namespace jaxheap::JAXHEAP_ISA
