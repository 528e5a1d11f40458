// Derivatives of stages in phase-factored form, with the phases of that form held as constants.
//
// When a step moves, its two results, the heap's row h and the other row e, move by
//
//     dh = i·heap·h + conj(angle)·e,        de = −angle·h + i·rest·e.
//
// These three numbers are the step's tangent, and the same struct holds its cotangent. Cotangents g
// are paired with tangents here as Re Σ conj(g)·dz: they are the conjugates of JAX's.
#pragma once

#include <new>

#include "givens/phase_apply.h"

namespace jaxheap::JAXHEAP_ISA {

template <class N>
struct StepTangent {
  N angle;
};
template <class R>
struct StepTangent<Complex<R>> {
  Complex<R> angle;
  R heap, rest;
};

// Values, and beside them their tangents or their cotangents.
template <class Packet>
struct Pair {
  Matrix<Packet> values, tangents;  // the second holds cotangents in a pullback

  JAXHEAP_INLINE Pair Rows(int64_t first, int64_t count) const {
    return {values.Rows(first, count), tangents.Rows(first, count)};
  }
  JAXHEAP_INLINE Pair From(int64_t packet) const {
    return {values.From(packet), tangents.From(packet)};
  }
};

// Adds a step's tangent to the tangents of its results h and e.
template <class Packet>
JAXHEAP_INLINE void PushStep(const StepTangent<Packet>& tangent, Packet h, Packet e, Packet& dh,
                             Packet& de) {
  dh = MulAdd<false, true>(tangent.angle, e, dh), de = MulAdd<true>(tangent.angle, h, de);
  if constexpr (kIsComplex<Packet>) {
    dh = {Fma<true>(tangent.heap, h.im, dh.re), Fma(tangent.heap, h.re, dh.im)};
    de = {Fma<true>(tangent.rest, e.im, de.re), Fma(tangent.rest, e.re, de.im)};
  }
}

// The transpose of PushStep: adds to a step's cotangent.
template <class Packet>
JAXHEAP_INLINE void PullStep(StepTangent<Packet>& cotangent, Packet h, Packet e, Packet gh,
                             Packet ge) {
  // Each packet adds one term to `angle`, which keeps the chain of dependent additions short.
  cotangent.angle = Plus(cotangent.angle, MulAdd<true, true>(h, ge, Mul(Conj(gh), e)));
  if constexpr (kIsComplex<Packet>) {
    cotangent.heap += Fma<true>(h.im, gh.re, h.re * gh.im);
    cotangent.rest += Fma<true>(e.im, ge.re, e.re * ge.im);
  }
}

// Takes both halves of a pair through the steps of a leg, or back, and beside the results of each
// step reads its tangent or writes its cotangent.
template <bool kUndo, bool kPull, class N, class Packet>
JAXHEAP_NOINLINE void RotatePairOnLeg(const PhaseFactoredStage<N>& stage, const Leg& steps,
                                      const Pair<Packet>& rows, StepTangent<N>* tangents) {
  using R = RealOf<N>;
  using V = RealOf<Packet>;
  const Leg leg = steps;
  const Pair<Packet> pair = rows;
  const int64_t width = pair.values.width;
  for (int64_t t = 0, i = leg.i, j = leg.j; t < leg.count; ++t, i += leg.di, j += leg.dj) {
    Packet *h = pair.values[i], *e = pair.values[j], *gh = pair.tangents[i], *ge = pair.tangents[j];
    const V c = Splat<V>(stage.cosine[j]), s = Splat<V>(stage.sine[j]);
    V ii = c, ij = s, ji = -s, jj = c;
    // A leaf's sign is folded into the step. A complex phase takes a pass of its own.
    auto phase = [&](int64_t row, Packet* value, Packet* tangent, V& a, V& b) JAXHEAP_LAMBDA {
      Packet u = Broadcast<Packet>(kUndo ? Conj(stage.phase[row]) : stage.phase[row]);
      if constexpr (kIsComplex<N>) {
        (void)a, (void)b;
        for (int64_t w = 0; w < width; ++w)
          value[w] = Mul(u, value[w]), tangent[w] = Mul(u, tangent[w]);
      } else {
        (void)value, (void)tangent, a *= u, b *= u;
      }
    };
    auto phases = [&]() JAXHEAP_LAMBDA {
      if (leg.first_leaf) phase(i, h, gh, ii, ji);
      if (leg.second_leaf) phase(j, e, ge, ij, jj);
    };
    auto rotate = [&](Packet& x, Packet& y) JAXHEAP_LAMBDA {
      Packet first = MulAdd(kUndo ? ji : ij, y, Times(x, ii));
      y = MulAdd(kUndo ? ij : ji, x, Times(y, jj)), x = first;
    };
    if (!kUndo || !kIsComplex<N>) phases();
    StepTangent<Packet> tangent = StepTangent<Packet>();
    if constexpr (!kPull) {
      tangent.angle = Broadcast<Packet>(tangents[j].angle);
      if constexpr (kIsComplex<N>) {
        tangent.heap = Splat<V>(tangents[j].heap), tangent.rest = Splat<V>(tangents[j].rest);
      }
    }
    for (int64_t w = 0; w < width; ++w) {
      Packet x = h[w], y = e[w], gx = gh[w], gy = ge[w];
      if (!kUndo) rotate(x, y), rotate(gx, gy);
      kPull ? PullStep(tangent, x, y, gx, gy) : PushStep(tangent, x, y, gx, gy);
      if (kUndo) rotate(x, y), rotate(gx, gy);
      h[w] = x, e[w] = y, gh[w] = gx, ge[w] = gy;
    }
    if constexpr (kPull) {
      tangents[j].angle = Total<N>(tangent.angle);
      if constexpr (kIsComplex<N>) {
        tangents[j].heap = Total<R>(tangent.heap), tangents[j].rest = Total<R>(tangent.rest);
      }
    }
    if (kUndo && kIsComplex<N>) phases();
  }
}

// Takes both halves of a pair through stage k, or back. A pushforward reads the stage's `tangents`,
// and a pullback writes its cotangents there. Where the map itself undoes the stage, both have the
// opposite sign.
template <class N, class Packet>
JAXHEAP_NOINLINE void RotatePair(const PhaseFactoredStages<N>& stages, int64_t k, bool undo,
                                 Rule rule, const Pair<Packet>& rows, StepTangent<N>* tangents) {
  const PhaseFactoredStage<N> stage = stages.Above(rows.values.rows, k);
  const int64_t n = stage.route.rows;
  const Pair<Packet> pair = rows.Rows(k, n);
  const bool pull = rule == Rule::kPullback;
  const auto move = undo ? (pull ? RotatePairOnLeg<true, true, N, Packet>
                                 : RotatePairOnLeg<true, false, N, Packet>)
                         : (pull ? RotatePairOnLeg<false, true, N, Packet>
                                 : RotatePairOnLeg<false, false, N, Packet>);
  if (!undo) RephaseLone(stage, false, pair.values), RephaseLone(stage, false, pair.tangents);
  stage.route.ForEachLeg(undo, [&](const Leg& leg) { move(stage, leg, pair, tangents); });
  if (undo) RephaseLone(stage, true, pair.values), RephaseLone(stage, true, pair.tangents);
}

// x / size, and 0 where the size is: whatever has no derivative is held still.
template <class N>
JAXHEAP_INLINE N DivideOrZero(N x, RealOf<N> size) {
  return Select(size == RealOf<N>(), N(), Over(x, size));
}

// The tangents of a stage, from the tangent dx of its generator. Leaves the heap's tangent in
// dx[0]. The rotation of a zero pair is held still, so a tangent leaks past the heap there, into
// dx[j].
//
// A step with the pivot p and the heap r must keep its other result at zero, which gives `angle`.
// With η = Im(dr)/r and η_p = Im(dp)/p, its rows' phases move by (−η, η) under T, by (−η, η − η_p)
// under M, and by (η_p − η, η − η_p) under G.
template <class N>
JAXHEAP_NOINLINE void PushGenerator(const PhaseFactoredStage<N>& stage, char kind, N* dx,
                                    StepTangent<N>* tangents) {
  using R = RealOf<N>;
  for (int64_t j = 0; j < stage.route.rows; ++j) dx[j] = Mul(stage.phase[j], dx[j]);
  stage.route.ForEachStep(false, [&](int64_t i, int64_t j, bool, bool) JAXHEAP_LAMBDA {
    const R r = stage.norm[j];
    N dr = dx[i], de = dx[j];
    Rotation<N, R>{stage.cosine[j], FromReal<N>(stage.sine[j])}.Apply(dr, de);
    tangents[j].angle = DivideOrZero(de, r);
    if constexpr (kIsComplex<N>) {
      const R drift = DivideOrZero(dr.im, r);
      const R pivot = kind == 'T' ? R() : DivideOrZero(dx[i].im, stage.cosine[j] * r);
      const R kept = kind == 'G' ? pivot : R();
      tangents[j].heap = kept - drift, tangents[j].rest = drift - pivot;
      dr.im = r == R() ? dr.im : kept * r;
    }
    dx[i] = dr, dx[j] = Select(r == R(), de, N());
  });
}

// The transpose of PushGenerator: from the steps' cotangents, and those of the heap and the leaks
// in g, to the generator's cotangent in g.
template <class N>
JAXHEAP_NOINLINE void PullGenerator(const PhaseFactoredStage<N>& stage, char kind, N* g,
                                    const StepTangent<N>* cotangents) {
  using R = RealOf<N>;
  stage.route.ForEachStep(true, [&](int64_t i, int64_t j, bool, bool) JAXHEAP_LAMBDA {
    const R r = stage.norm[j];
    StepTangent<N> cotangent = cotangents[j];
    N gp = g[i], gq = Select(r == R(), g[j], Over(cotangent.angle, r));
    [[maybe_unused]] R pivot = R();
    if constexpr (kIsComplex<N>) {
      if (kind != 'T')
        pivot = kind == 'G' ? cotangent.heap - cotangent.rest + gp.im * r : -cotangent.rest;
      gp.im = r == R() ? gp.im : (cotangent.rest - cotangent.heap) / r;
    }
    Rotation<N, R>{stage.cosine[j], FromReal<N>(stage.sine[j])}.Adjoint().Apply(gp, gq);
    if constexpr (kIsComplex<N>) gp.im += DivideOrZero(pivot, stage.cosine[j] * r);
    g[i] = gp, g[j] = gq;
  });
  for (int64_t j = 0; j < stage.route.rows; ++j) g[j] = Mul(Conj(stage.phase[j]), g[j]);
}

// The cotangents of each stage's steps, summed over the panels in the order of their tasks.
template <class N>
class CotangentSums {
 public:
  CotangentSums(Arena& arena, int64_t stages)
      : stages_(stages), added_(arena.Take<std::atomic<int64_t>>(stages)) {}

  void Reset() const {
    for (int64_t k = 0; k < stages_; ++k) new (added_ + k) std::atomic<int64_t>(0);
  }

  // Every task before this one must add to stage k as well, and the first to all of its steps.
  void Add(int64_t task, int64_t k, const StepTangent<N>* own, StepTangent<N>* total,
           int64_t count) const {
    if (task == 0) {
      std::memcpy(total, own, count * sizeof(StepTangent<N>));
    } else {
      WaitFor(added_[k], task);
      using T = ScalarOf<RealOf<N>>;
      const T* from = reinterpret_cast<const T*>(own);
      T* to = reinterpret_cast<T*>(total);
      const int64_t size = count * (sizeof(StepTangent<N>) / sizeof(T));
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
