// The motion of what A = QR leaves open: the phases of diag(R), and the extra columns Q₂.
//
// The pushforward takes the tangent through the stages beside A, which gives the motion of each
// stage, and then forms Q₂ with its tangent. The pullback retraces both, and so keeps one working
// matrix and one torque for each step.
#pragma once

#include "givens/phase_derivative.h"
#include "qr/path.h"
#include "qr_derivative/problem.h"

namespace jaxheap::JAXHEAP_ISA {

// StripCells for a pair, whose steps cost more to start and to finish.
template <class N>
int64_t MotionCells(int64_t columns) {
  return Max<int64_t>(kIsComplex<N> ? 4 : 8,
                      Min<int64_t>(columns / kPerCell<N> / 4, kIsComplex<N> ? 8 : 16));
}

// Clears the matrices in the other lanes. One matrix alone is never here unless it moves.
template <class N, class Cell>
void KeepLanes([[maybe_unused]] Mask<RealOf<N>> lanes, [[maybe_unused]] Matrix<Cell> cells) {
  if constexpr (kInLanes<N>) {
    if (Any(~lanes)) cells.Update([&](Cell x) { return Select(lanes, x, Cell()); });
  }
}

template <class N>
class Gauge {
 public:
  using R = RealOf<N>;
  using Cell = CellFor<N>;
  using V = RealOf<Cell>;

  Gauge(Arena& arena, const GaugeProblem& problem)
      : p_(problem),
        push_(p_.rule == Rule::kPushforward),
        stages_(arena, p_.path, p_.m, p_.n, true),
        a_(p_.m, p_.n, MotionCells<N>(p_.n)),
        q2_(p_.m, p_.q2_motion ? p_.Extra() : 0, MotionCells<N>(p_.Extra())),
        torques_(arena, p_.n),
        motions_(arena.Take<Motion<N>>(stages_.Offset(p_.n))),
        work_(arena.Take<Cell>(push_ ? 0 : a_.count * a_.Cells())),
        scales_(arena.Take<V>(2 * a_.count * a_.width)),
        rates_(arena.Take<N>(p_.n)) {}

  void Run(Group unit, const Pool& pool) {
    N still;
    MoveEntries<true>(p_.still, unit, &still, 1);
    moves_ = Re(still) == R();
    if (!Any(moves_) || IsIdle(unit)) return HoldStill(unit);
    stages_.Reset();
    torques_.Reset();
    alignas(64) std::atomic<int64_t> ready{0};
    const size_t bytes = BytesFor<Scratch>(*this);
    if (!push_) MoveEntries<true>(p_.rates, unit, rates_, p_.n);
    ParallelFor(pool, a_.count, bytes, [&](int64_t index, char* memory) {
      Arena arena(memory);
      Triangularize(unit, index, Scratch(arena, *this), ready);
    });
    ParallelFor(pool, q2_.count + (push_ ? 0 : a_.count), bytes, [&](int64_t task, char* memory) {
      Arena arena(memory);
      const Scratch scratch(arena, *this);
      task < q2_.count ? MoveQ2(unit, task, scratch) : Retrace(unit, task, scratch);
    });
    if (push_) MoveEntries<false>(p_.rates, unit, rates_, p_.n);
  }

 private:
  struct Scratch {
    Cell *values, *motions;
    Motion<N>* torques;
    N* column;

    Scratch(Arena& arena, const Gauge& gauge)
        : values(arena.Take<Cell>(Max(gauge.a_.Cells(), gauge.q2_.Cells()))),
          motions(arena.Take<Cell>(Max(gauge.a_.Cells(), gauge.q2_.Cells()))),
          torques(arena.Take<Motion<N>>(gauge.p_.m)),
          column(arena.Take<N>(gauge.p_.m)) {}
  };

  // Whether the result is zero for any matrix, as when a loss slices Q₂ or its signals away.
  bool IsIdle(Group unit) const {
    auto is_zero = [&](const void* buffer, int64_t size) {
      using T = ScalarOf<R>;
      size *= buffer ? 1 + kIsComplex<N> : 0;
      const T* parts = static_cast<const T*>(buffer) + unit.first * size;
      for (int64_t i = 0; i < unit.count * size; ++i) {
        if (parts[i] != 0) return false;
      }
      return true;
    };
    if (p_.y && is_zero(p_.y, p_.m * p_.y_columns)) return true;
    return !push_ && is_zero(p_.rates, p_.n) && is_zero(p_.q2_motion, p_.m * p_.Extra());
  }

  void HoldStill(Group unit) const {
    auto clear = [&](void* buffer, int64_t size) {
      size *= sizeof(ElementOf<N>);
      if (buffer) std::memset(static_cast<char*>(buffer) + unit.first * size, 0, unit.count * size);
    };
    if (!push_) return clear(p_.a_motion, p_.m * p_.n);
    clear(p_.rates, p_.n), clear(p_.q2_motion, p_.m * p_.Extra());
  }

  void Store(void* buffer, Group unit, const Strips<N>& strips, int64_t index,
             Matrix<Cell> cells) const {
    KeepLanes<N>(moves_, cells);
    MoveStrip<false>(buffer, unit, strips, index, cells);
  }

  Motion<N>* MotionsOf(int64_t k) const { return motions_ + stages_.Offset(k); }
  V* InversesOf(int64_t index) const { return scales_ + 2 * index * a_.width; }
  Pair<Cell> StripOfA(int64_t index, const Scratch& scratch) const {
    return {a_.In(push_ ? scratch.values : work_ + index * a_.Cells(), index),
            a_.In(scratch.motions, index)};
  }

  void Triangularize(Group unit, int64_t index, const Scratch& scratch,
                     std::atomic<int64_t>& ready) const {
    const Pair<Cell> pair = StripOfA(index, scratch);
    const int64_t first = a_.First(index), end = a_.First(index + 1);
    MoveStrip<true>(p_.a, unit, a_, index, pair.values);
    Balance<0>(pair.values, InversesOf(index) + a_.width, InversesOf(index));
    if (push_) {
      MoveStrip<true>(p_.a_motion, unit, a_, index, pair.motions);
      ScaleColumns(pair.motions, InversesOf(index));
    }
    auto apply = [&](int64_t k, int64_t c) JAXHEAP_LAMBDA {
      if (!push_) return Turn<false>(stages_, k, pair.From(c).values);
      Move(stages_, k, false, p_.rule, pair.From(c), MotionsOf(k));
    };
    auto built = [&](int64_t k) JAXHEAP_LAMBDA {
      if (!push_) return;
      N* dx = scratch.column;
      for (int64_t j = k; j < p_.m; ++j) dx[j - k] = GetEntry<N>(pair.motions[j], k - first);
      PushGenerator(stages_[k], p_.kinds[k], dx, MotionsOf(k));
      rates_[k] = N();
      if constexpr (kIsComplex<N>) {
        if (p_.kinds[k] == 'G') rates_[k].re = moves_ ? Rate(dx[0].im, stages_[k].norm[0]) : R();
      }
    };
    Eliminate(stages_, p_.kinds, pair.values, first, end, ready, apply, built);
    if (!push_) ClearBelowDiagonal<N>(pair.values, first, end);
  }

  // Q₂ comes from undoing the stages, so its motions and torques are those of −Q₂.
  void MoveQ2(Group unit, int64_t task, const Scratch& scratch) const {
    const int64_t index = q2_.count - 1 - task;
    const int64_t first = p_.n + q2_.First(index), end = p_.n + q2_.First(index + 1);
    const Pair<Cell> whole{q2_.In(scratch.values, index), q2_.In(scratch.motions, index)};
    // On the weak path, no column of Q₂ reaches below the diagonal of Q.
    const Pair<Cell> pair = whole.Rows(0, p_.path == Path::kWeak && !p_.y ? end : p_.m);
    if (p_.y) {
      MoveStrip<true>(p_.y, unit, q2_, index, pair.values);
      for (int64_t j = p_.n; j < p_.m; ++j) {
        Cell factor = Broadcast<Cell>(Negative(Conj(stages_.Owed(j))));
        pair.values.Rows(j, 1).Update([&](Cell x) JAXHEAP_LAMBDA { return Mul(factor, x); });
      }
    } else {
      StartQ(stages_, pair.values, first, end);
      for (int64_t j = first; j < end; ++j) {
        SetEntry(pair.values[j], j - first, Negative(GetEntry<N>(pair.values[j], j - first)));
      }
    }
    if (push_) {
      whole.motions.Clear();
      for (int64_t k = p_.n - 1; k >= 0; --k) Move(stages_, k, true, p_.rule, pair, MotionsOf(k));
      return Store(p_.q2_motion, unit, q2_, index, whole.motions);
    }
    for (int64_t k = p_.n - 1; k >= 0; --k) Turn<true>(stages_, k, pair.values);
    MoveStrip<true>(p_.q2_motion, unit, q2_, index, whole.motions);
    Conjugate(pair.motions);
    for (int64_t k = 0; k < p_.n; ++k) AddTorques(task, k, false, pair, scratch);
  }

  void AddTorques(int64_t task, int64_t k, bool undo, const Pair<Cell>& pair,
                  const Scratch& scratch) const {
    Move(stages_, k, undo, p_.rule, pair, scratch.torques);
    torques_.Add(task, k, scratch.torques + 1, MotionsOf(k) + 1, pair.values.rows - k - 1);
  }

  // The strips go from right to left: a generator's cotangent needs the torques of later columns.
  void Retrace(Group unit, int64_t task, const Scratch& scratch) const {
    const int64_t index = q2_.count + a_.count - 1 - task, first = a_.First(index);
    const Pair<Cell> pair = StripOfA(index, scratch);
    pair.motions.Clear();
    for (int64_t k = a_.First(index + 1) - 1; k >= 0; --k) {
      AddTorques(task, k, true, pair.From(Max<int64_t>(k - first, 0) / kPerCell<N>), scratch);
      if (k < first) continue;
      N* g = scratch.column;
      std::memset(g, 0, (p_.m - k) * sizeof(N));
      if constexpr (kIsComplex<N>) {
        if (p_.kinds[k] == 'G') g[0].im = Rate(rates_[k].re, stages_[k].norm[0]);
      }
      PullGenerator(stages_[k], p_.kinds[k], g, MotionsOf(k));
      for (int64_t j = k; j < p_.m; ++j) SetEntry(pair.motions[j], k - first, g[j - k]);
    }
    ScaleColumns(pair.motions, InversesOf(index), /*conjugate=*/true);
    Store(p_.a_motion, unit, a_, index, pair.motions);
  }

  const GaugeProblem p_;
  const bool push_;
  const PolarStages<N> stages_;
  const Strips<N> a_, q2_;
  const Torques<N> torques_;
  Motion<N>* const motions_;
  Cell* const work_;
  V* const scales_;
  N* const rates_;
  Mask<R> moves_{};
};

}  // namespace jaxheap::JAXHEAP_ISA
