// Derivatives of stages in polar form, with the phases of that form held as constants.
//
// When a step moves, its two results, the heap's row h and the other row e, move by
//
//     dh = i·heap·h + conj(turn)·e,        de = −turn·h + i·rest·e.
//
// The same three numbers hold the cotangent of such a motion, a torque. Cotangents g are paired
// with tangents here as Re Σ conj(g)·dz: they are the conjugates of JAX's.
#pragma once

#include <new>

#include "givens/phase_apply.h"
#include "simd/reductions.h"

namespace jaxheap::JAXHEAP_ISA {

template <class N>
struct Motion {
  N turn;
};
template <class R>
struct Motion<Complex<R>> {
  Complex<R> turn;
  R heap, rest;
};

// Values, and beside them their tangents or their cotangents.
template <class Cell>
struct Pair {
  Matrix<Cell> values, motions;

  JAXHEAP_INLINE Pair Rows(int64_t first, int64_t count) const {
    return {values.Rows(first, count), motions.Rows(first, count)};
  }
  JAXHEAP_INLINE Pair From(int64_t cell) const {
    return {values.Cells(cell, values.width - cell), motions.Cells(cell, values.width - cell)};
  }
};

// The sum over the columns in a cell: its lanes, unless each of them has a matrix of its own.
template <class N>
JAXHEAP_INLINE N Total(CellFor<N> x) {
  if constexpr (kPerCell<N> == 1) {
    return x;
  } else {
    return SumOfLanes(x);
  }
}

// Adds a step's motion to the tangents of its results h and e.
template <class Cell>
JAXHEAP_INLINE void Nudge(const Motion<Cell>& motion, Cell h, Cell e, Cell& dh, Cell& de) {
  dh = MulAdd<false, true>(motion.turn, e, dh), de = MulAdd<true>(motion.turn, h, de);
  if constexpr (kIsComplex<Cell>) {
    dh = {Fma<true>(motion.heap, h.im, dh.re), Fma(motion.heap, h.re, dh.im)};
    de = {Fma<true>(motion.rest, e.im, de.re), Fma(motion.rest, e.re, de.im)};
  }
}

// The transpose of Nudge: adds to the torque on a step.
template <class Cell>
JAXHEAP_INLINE void Measure(Motion<Cell>& torque, Cell h, Cell e, Cell gh, Cell ge) {
  // Each cell adds one term to `turn`, which keeps the chain of dependent additions short.
  torque.turn = Plus(torque.turn, MulAdd<true, true>(h, ge, Mul(Conj(gh), e)));
  if constexpr (kIsComplex<Cell>) {
    torque.heap += Fma<true>(h.im, gh.re, h.re * gh.im);
    torque.rest += Fma<true>(e.im, ge.re, e.re * ge.im);
  }
}

// Takes both halves of a pair through the steps of a leg, or back, and beside the results of each
// step reads its motion or writes its torque. Without a stage, the steps themselves do nothing.
template <bool kUndo, bool kPull, class N, class Cell>
JAXHEAP_NOINLINE void MoveLeg(const PolarStage<N>* stage, const Leg& steps, const Pair<Cell>& rows,
                              Motion<N>* motions) {
  using R = RealOf<N>;
  using V = RealOf<Cell>;
  const Leg leg = steps;
  const Pair<Cell> pair = rows;
  const int64_t width = pair.values.width;
  for (int64_t t = 0, i = leg.i, j = leg.j; t < leg.count; ++t, i += leg.di, j += leg.dj) {
    Cell *h = pair.values[i], *e = pair.values[j], *gh = pair.motions[i], *ge = pair.motions[j];
    const V c = Splat<V>(stage ? stage->cosine[j] : Splat<R>(1));
    const V s = Splat<V>(stage ? stage->sine[j] : R());
    V ii = c, ij = s, ji = -s, jj = c;
    // A leaf's sign is folded into the step. A complex phase takes a pass of its own.
    auto phase = [&](int64_t row, Cell* value, Cell* motion, V& a, V& b) JAXHEAP_LAMBDA {
      Cell u = Broadcast<Cell>(kUndo ? Conj(stage->phase[row]) : stage->phase[row]);
      if constexpr (kIsComplex<N>) {
        (void)a, (void)b;
        for (int64_t w = 0; w < width; ++w)
          value[w] = Mul(u, value[w]), motion[w] = Mul(u, motion[w]);
      } else {
        (void)value, (void)motion, a *= u, b *= u;
      }
    };
    auto phases = [&]() JAXHEAP_LAMBDA {
      if (leg.first_leaf) phase(i, h, gh, ii, ji);
      if (leg.second_leaf) phase(j, e, ge, ij, jj);
    };
    auto turn = [&](Cell& x, Cell& y) JAXHEAP_LAMBDA {
      Cell first = AddScaled(kUndo ? ji : ij, y, Times(x, ii));
      y = AddScaled(kUndo ? ij : ji, x, Times(y, jj)), x = first;
    };
    if (!kUndo || !kIsComplex<N>) phases();
    Motion<Cell> motion = Motion<Cell>();
    if constexpr (!kPull) {
      motion.turn = Broadcast<Cell>(motions[j].turn);
      if constexpr (kIsComplex<N>) {
        motion.heap = Splat<V>(motions[j].heap), motion.rest = Splat<V>(motions[j].rest);
      }
    }
    for (int64_t w = 0; w < width; ++w) {
      Cell x = h[w], y = e[w], gx = gh[w], gy = ge[w];
      if (!kUndo) turn(x, y), turn(gx, gy);
      kPull ? Measure(motion, x, y, gx, gy) : Nudge(motion, x, y, gx, gy);
      if (kUndo) turn(x, y), turn(gx, gy);
      h[w] = x, e[w] = y, gh[w] = gx, ge[w] = gy;
    }
    if constexpr (kPull) {
      motions[j].turn = Total<N>(motion.turn);
      if constexpr (kIsComplex<N>) {
        motions[j].heap = Total<R>(motion.heap), motions[j].rest = Total<R>(motion.rest);
      }
    }
    if (kUndo && kIsComplex<N>) phases();
  }
}

// Takes both halves of a pair through stage k, or back. A pushforward reads the stage's `motions`,
// and a pullback writes its torques there. Where the map itself undoes the stage, both have the
// opposite sign. If `leaks`, the motions that gather those follow: see PushGenerator.
template <class N, class Cell>
JAXHEAP_NOINLINE void Move(const PolarStages<N>& stages, int64_t k, bool undo, Rule rule,
                           const Pair<Cell>& rows, Motion<N>* motions, bool leaks = false) {
  const PolarStage<N> stage = stages.Above(rows.values.rows, k);
  const int64_t n = stage.route.rows;
  const Pair<Cell> pair = rows.Rows(k, n);
  const bool pull = rule == Rule::kPullback;
  const auto move = undo ? (pull ? MoveLeg<true, true, N, Cell> : MoveLeg<true, false, N, Cell>)
                         : (pull ? MoveLeg<false, true, N, Cell> : MoveLeg<false, false, N, Cell>);
  const Leg gathering{0, 1, 0, 1, n - 1, false, false};
  if (undo && leaks) move(nullptr, gathering, pair, motions + n);
  if (!undo) TurnLone(stage, false, pair.values), TurnLone(stage, false, pair.motions);
  stage.route.ForEachLeg(undo, [&](const Leg& leg) { move(&stage, leg, pair, motions); });
  if (undo) TurnLone(stage, true, pair.values), TurnLone(stage, true, pair.motions);
  if (!undo && leaks) move(nullptr, gathering, pair, motions + n);
}

// x / size, and 0 where the size is: whatever has no derivative is held still.
template <class N>
JAXHEAP_INLINE N Rate(N x, RealOf<N> size) {
  return Select(size == RealOf<N>(), N(), Over(x, size));
}

// The motions of a stage, from the tangent dx of its generator. Leaves the heap's tangent in dx[0].
// The rotation of a zero pair is held still, so a tangent leaks past the heap there, into dx[j].
//
// A step with the pivot p and the heap r must keep its other result at zero, which gives `turn`.
// With η = Im(dr)/r and η_p = Im(dp)/p, its rows' phases move by (−η, η) under T, by (−η, η − η_p)
// under M, and by (η_p − η, η − η_p) under G.
template <class N>
JAXHEAP_NOINLINE void PushGenerator(const PolarStage<N>& stage, char kind, N* dx,
                                    Motion<N>* motions) {
  using R = RealOf<N>;
  for (int64_t j = 0; j < stage.route.rows; ++j) dx[j] = Mul(stage.phase[j], dx[j]);
  stage.route.ForEachStep(false, [&](int64_t i, int64_t j, bool, bool) JAXHEAP_LAMBDA {
    const R r = stage.norm[j];
    N dr = dx[i], de = dx[j];
    Rotation<N, R>{stage.cosine[j], FromReal<N>(stage.sine[j])}.Apply(dr, de);
    motions[j].turn = Rate(de, r);
    if constexpr (kIsComplex<N>) {
      const R drift = Rate(dr.im, r);
      const R pivot = kind == 'T' ? R() : Rate(dx[i].im, stage.cosine[j] * r);
      const R kept = kind == 'G' ? pivot : R();
      motions[j].heap = kept - drift, motions[j].rest = drift - pivot;
      dr.im = r == R() ? dr.im : kept * r;
    }
    dx[i] = dr, dx[j] = Select(r == R(), de, N());
  });
}

// The transpose of PushGenerator: from the torques, and the cotangents of the heap and the leaks in
// g, to the generator's cotangent in g.
template <class N>
JAXHEAP_NOINLINE void PullGenerator(const PolarStage<N>& stage, char kind, N* g,
                                    const Motion<N>* torques) {
  using R = RealOf<N>;
  stage.route.ForEachStep(true, [&](int64_t i, int64_t j, bool, bool) JAXHEAP_LAMBDA {
    const R r = stage.norm[j];
    Motion<N> torque = torques[j];
    N gp = g[i], gq = Select(r == R(), g[j], Over(torque.turn, r));
    [[maybe_unused]] R pivot = R();
    if constexpr (kIsComplex<N>) {
      if (kind != 'T') pivot = kind == 'G' ? torque.heap - torque.rest + gp.im * r : -torque.rest;
      gp.im = r == R() ? gp.im : (torque.rest - torque.heap) / r;
    }
    Rotation<N, R>{stage.cosine[j], FromReal<N>(stage.sine[j])}.Undo(gp, gq);
    if constexpr (kIsComplex<N>) gp.im += Rate(pivot, stage.cosine[j] * r);
    g[i] = gp, g[j] = gq;
  });
  for (int64_t j = 0; j < stage.route.rows; ++j) g[j] = Mul(Conj(stage.phase[j]), g[j]);
}

// The torques on each stage, summed over the strips in the order of their tasks.
template <class N>
class Torques {
 public:
  Torques(Arena& arena, int64_t stages)
      : stages_(stages), added_(arena.Take<std::atomic<int64_t>>(stages)) {}

  void Reset() const {
    for (int64_t k = 0; k < stages_; ++k) new (added_ + k) std::atomic<int64_t>(0);
  }

  // Every task before this one must add to stage k as well, and the first to all of its steps.
  void Add(int64_t task, int64_t k, const Motion<N>* own, Motion<N>* total, int64_t count) const {
    if (task == 0) {
      std::memcpy(total, own, count * sizeof(Motion<N>));
    } else {
      WaitFor(added_[k], task);
      using T = ScalarOf<RealOf<N>>;
      const T* from = reinterpret_cast<const T*>(own);
      T* to = reinterpret_cast<T*>(total);
      const int64_t size = count * (sizeof(Motion<N>) / sizeof(T));
      int64_t i = 0;
      for (; i + kLanes<T> <= size; i += kLanes<T>) {
        StoreVector(LoadVector(to + i) + LoadVector(from + i), to + i);
      }
      for (; i < size; ++i) to[i] += from[i];
    }
    added_[k].store(task + 1, std::memory_order_release);
  }

 private:
  const int64_t stages_;
  std::atomic<int64_t>* const added_;
};

}  // namespace jaxheap::JAXHEAP_ISA
