// Derivatives of stages in polar form, with the phases of that form held as constants.
//
// When a step moves, its two results, the heap's row h and the other row e, move by
//
//     dh = i·heap·h + conj(turn)·e,        de = −turn·h + i·rest·e.
//
// The same three numbers hold the cotangent of such a motion, a torque. Cotangents g are paired
// with tangents here as Re Σ conj(g)·dz: they are the conjugates of JAX's.
#pragma once

#include "heap/turn.h"
#include "simd/reductions.h"

namespace jaxheap::JAXHEAP_ISA::paths {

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

// Adds the motion of each step of a leg to the tangents of its results.
template <class N, class Cell>
JAXHEAP_NOINLINE void Nudge(const Leg& leg, const Pair<Cell>& rows, const Motion<N>* motions) {
  using V = RealOf<Cell>;
  const Pair<Cell> pair = rows;
  for (int64_t t = 0, i = leg.i, j = leg.j; t < leg.count; ++t, i += leg.di, j += leg.dj) {
    Motion<N> motion = motions[j];
    Cell turn = Broadcast<Cell>(motion.turn);
    const Cell *h = pair.values[i], *e = pair.values[j];
    Cell *dh = pair.motions[i], *de = pair.motions[j];
    for (int64_t w = 0; w < pair.values.width; ++w) {
      Cell x = h[w], y = e[w];
      Cell dx = MulAdd<false, true>(turn, y, dh[w]), dy = MulAdd<true>(turn, x, de[w]);
      if constexpr (kIsComplex<N>) {
        const V heap = Splat<V>(motion.heap), rest = Splat<V>(motion.rest);
        dx = {Fma<true>(heap, x.im, dx.re), Fma(heap, x.re, dx.im)};
        dy = {Fma<true>(rest, y.im, dy.re), Fma(rest, y.re, dy.im)};
      }
      dh[w] = dx, de[w] = dy;
    }
  }
}

// The transpose of Nudge: the torque on each step of a leg.
template <class N, class Cell>
JAXHEAP_NOINLINE void Measure(const Leg& leg, const Pair<Cell>& rows, Motion<N>* torques) {
  using R = RealOf<N>;
  using V = RealOf<Cell>;
  const Pair<Cell> pair = rows;
  for (int64_t t = 0, i = leg.i, j = leg.j; t < leg.count; ++t, i += leg.di, j += leg.dj) {
    const Cell *h = pair.values[i], *e = pair.values[j];
    const Cell *gh = pair.motions[i], *ge = pair.motions[j];
    Cell up = Cell(), down = Cell();
    [[maybe_unused]] V heap = V(), rest = V();
    for (int64_t w = 0; w < pair.values.width; ++w) {
      Cell x = h[w], y = e[w], gx = gh[w], gy = ge[w];
      up = MulAdd<false, true>(gx, y, up), down = MulAdd<false, true>(x, gy, down);
      if constexpr (kIsComplex<N>) {
        heap = Fma<true>(x.im, gx.re, Fma(x.re, gx.im, heap));
        rest = Fma<true>(y.im, gy.re, Fma(y.re, gy.im, rest));
      }
    }
    torques[j].turn = Total<N>(Minus(up, down));
    if constexpr (kIsComplex<N>) torques[j].heap = Total<R>(heap), torques[j].rest = Total<R>(rest);
  }
}

// Takes both halves of a pair through stage k, or back. A pushforward reads the stage's `motions`,
// and a pullback writes its torques there. Going back, those have the wrong sign for the first, and
// going forth for the second. If `leaks`, the motions that gather them follow: see PushGenerator.
template <class N, class Cell>
JAXHEAP_NOINLINE void Move(const PolarStages<N>& stages, int64_t k, bool undo, Rule rule,
                           const Pair<Cell>& rows, Motion<N>* motions, bool leaks = false) {
  const PolarStage<N> stage = stages[k];
  const int64_t n = stage.route.rows;
  const Pair<Cell> pair = rows.Rows(k, n);
  auto visit = [&](const Leg& leg, Motion<N>* own) JAXHEAP_LAMBDA {
    rule == Rule::kPullback ? Measure(leg, pair, own) : Nudge(leg, pair, own);
  };
  const Leg gathering{0, 1, 0, 1, leaks ? n - 1 : 0, false, false};
  if (undo) visit(gathering, motions + n);
  if (!undo) TurnLone(stage, false, pair.values), TurnLone(stage, false, pair.motions);
  stage.route.ForEachLeg(undo, [&](Leg leg) JAXHEAP_LAMBDA {
    // The steps in a leg of the tree are independent. In a chain each overwrites the last heap.
    const int64_t pieces = stage.route.path == Path::kTree ? 1 : std::exchange(leg.count, 1);
    for (int64_t piece = 0; piece < pieces; ++piece, leg.i += leg.di, leg.j += leg.dj) {
      if (undo) {
        visit(leg, motions);
        TurnLeg<true>(stage, leg, pair.values), TurnLeg<true>(stage, leg, pair.motions);
      } else {
        TurnLeg<false>(stage, leg, pair.values), TurnLeg<false>(stage, leg, pair.motions);
        visit(leg, motions);
      }
    }
  });
  if (undo) TurnLone(stage, true, pair.values), TurnLone(stage, true, pair.motions);
  if (!undo) visit(gathering, motions + n);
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

}  // namespace jaxheap::JAXHEAP_ISA::paths
