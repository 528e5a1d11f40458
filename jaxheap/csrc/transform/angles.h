// Between phase-factored stages and angles. A step of angle θ is [[cos θ, −sin θ], [sin θ, cos θ]],
// and a phase φ multiplies its row by exp(−iφ). Both are real, also where N is complex.
#pragma once

#include <cmath>

#include "givens/phase_derivative.h"
#include "transform/problem.h"

namespace jaxheap::JAXHEAP_ISA {

// cosine[j] = cos θ_j and sine[j] = −sin θ_j.
template <class N, class R>
void CosinesAndSines(const N* angles, int64_t count, R* cosine, R* sine) {
  using T = ScalarOf<R>;
  constexpr int kEach = sizeof(R) / sizeof(T);
  for (int64_t j = 0; j < count; ++j) {
    for (int lane = 0; lane < kEach; ++lane) {
      const T angle = reinterpret_cast<const T*>(angles + j)[lane];
      reinterpret_cast<T*>(cosine + j)[lane] = std::cos(angle);
      reinterpret_cast<T*>(sine + j)[lane] = -std::sin(angle);
    }
  }
}

// `phases` may be null.
template <class N>
void FromAngles(const PhaseFactoredStage<N>& stage, const N* angles, const N* phases) {
  const int64_t n = stage.route.rows;
  CosinesAndSines(angles, n - 1, stage.cosine.re + 1, stage.sine.re + 1);
  if (kIsComplex<N> && phases) return CosinesAndSines(phases, n, stage.phase.re, stage.phase.im);
  for (int64_t j = 0; j < n; ++j) stage.phase.Set(j, One<N>());
}

// The tangents of a stage, from the tangents of its angles and phases. A leaf's phase moves just
// before its step, so it is seen through that step's rotation.
template <class N>
void PushAngles(const PhaseFactoredStage<N>& stage, const N* angles, const N* phases,
                StepTangent<N>* tangents) {
  using R = RealOf<N>;
  stage.route.ForEachStep(false, [&](int64_t i, int64_t j, [[maybe_unused]] bool i_leaf,
                                     [[maybe_unused]] bool j_leaf) JAXHEAP_LAMBDA {
    (void)i, tangents[j].angle = FromReal<N>(-Re(angles[j - 1]));
    if constexpr (kIsComplex<N>) {
      const R c = stage.cosine[j], s = stage.sine[j];
      const R p = phases && i_leaf ? -phases[i].re : R(),
              q = phases && j_leaf ? -phases[j].re : R();
      tangents[j].angle.im = c * s * (p - q);
      tangents[j].heap = c * c * p + s * s * q, tangents[j].rest = s * s * p + c * c * q;
    }
  });
}

// The transpose of PushAngles.
template <class N>
void PullAngles(const PhaseFactoredStage<N>& stage, N* angles, N* phases,
                const StepTangent<N>* cotangents) {
  using R = RealOf<N>;
  stage.route.ForEachStep(false, [&](int64_t i, int64_t j, [[maybe_unused]] bool i_leaf,
                                     [[maybe_unused]] bool j_leaf) JAXHEAP_LAMBDA {
    (void)i, angles[j - 1] = FromReal<N>(-Re(cotangents[j].angle));
    if constexpr (kIsComplex<N>) {
      if (!phases) return;
      const R c = stage.cosine[j], s = stage.sine[j], heap = cotangents[j].heap,
              rest = cotangents[j].rest;
      const R cross = c * s * cotangents[j].angle.im;
      if (i_leaf) phases[i] = FromReal<N>(-(c * c * heap + s * s * rest + cross));
      if (j_leaf) phases[j] = FromReal<N>(-(s * s * heap + c * c * rest - cross));
    }
  });
}

// The angles of a real generator. Unlike the phase-factored form, they keep the signs of the
// leaves.
template <class N>
class HeapAngles {
 public:
  JAXHEAP_LAYOUT_TYPES(N);

  HeapAngles(Arena& arena, const HeapAnglesProblem<E>& problem)
      : p_(problem),
        stages_(arena, p_.path, p_.n, 1, true),
        x_(arena.Take<N>(p_.n)),
        angles_(arena.Take<N>(p_.n)),
        tangents_(arena.Take<StepTangent<N>>(p_.n)) {}

  void Run(Group group, const Pool&) const {
    const int64_t n = p_.n;
    LoadEntries(p_.generator, group, x_, n);
    stages_.Reset();
    stages_.Generate(0, 'G', [&](int64_t j) JAXHEAP_LAMBDA { return x_[j]; });
    const PhaseFactoredStage<N> stage = stages_[0];
    if (p_.rule == Rule::kPushforward) {
      LoadEntries(p_.derivative, group, x_, n);
      PushGenerator(stage, 'G', x_, tangents_);
    }
    if (p_.rule == Rule::kPullback) LoadEntries(p_.derivative, group, angles_, n - 1);
    const N one = Splat<N>(1);
    stage.route.ForEachStep(false, [&](int64_t i, int64_t j, bool i_leaf, bool j_leaf) {
      const N p_sign = i_leaf ? stage.phase[i] : one, q_sign = j_leaf ? stage.phase[j] : one;
      if (p_.rule == Rule::kPullback) {
        tangents_[j].angle = -p_sign * q_sign * angles_[j - 1];
      } else if (p_.rule == Rule::kPushforward) {
        angles_[j - 1] = -p_sign * q_sign * tangents_[j].angle;
      } else {
        angles_[j - 1] = AngleOf(p_sign * stage.cosine[j], stage.sine[j], j_leaf ? x_[j] : one);
      }
    });
    if (p_.rule != Rule::kPullback) return StoreEntries(angles_, n - 1, group, p_.result);
    std::memset(x_, 0, n * sizeof(N));
    PullGenerator(stage, 'G', x_, tangents_);
    StoreEntries(x_, n, group, p_.result);
  }

 private:
  // −atan2(q, p), for the q of this size and sign. A zero's sign chooses between π and −π.
  template <class X>
  static X AngleOf(X p, X size, X sign) {
    if constexpr (kIsScalar<X>) {
      return 0 - std::atan2(std::copysign(size, sign), p);
    } else {
      for (int i = 0; i < kLanes<ScalarOf<X>>; ++i) p[i] = AngleOf(p[i], size[i], sign[i]);
      return p;
    }
  }

  const HeapAnglesProblem<E> p_;
  const PhaseFactoredStages<N> stages_;
  N *const x_, *const angles_;
  StepTangent<N>* const tangents_;
};

}  // namespace jaxheap::JAXHEAP_ISA
