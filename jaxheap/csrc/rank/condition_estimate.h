// A condition estimate in O(n²), for the derivatives of updates. _ops/update/condition.py explains
// it.
#pragma once

#include "layout/rows.h"
#include "rank/problem.h"

namespace jaxheap::JAXHEAP_ISA {

template <class N>
class ConditionEstimate {
 public:
  JAXHEAP_LAYOUT_TYPES(N);

  ConditionEstimate(Arena& arena, const DependentColumnsProblem<E>& problem)
      : p_(problem),
        r_(TakeRows<N>(arena, p_.n, p_.n)),
        sums_(TakeRows<N>(arena, kProbes, p_.n)),
        flags_(arena.Take<Bits<R>>(p_.n)),
        scales_(arena.Take<V>(r_.width)),
        norms2_(arena.Take<V>(r_.width)) {}

  void Run(Group group, const Pool&) {
    LoadRows<N>(p_.r, group, p_.n, r_, 0);
    Equilibrate();
    sums_.Clear();
    const R bound = Splat<R>(p_.tolerance * p_.tolerance);
    Mask<R> flagged = Mask<R>();
    for (int64_t j = 0; j < p_.n; ++j) {
      const R norm2 = GetEntry<R>(norms2_, j);
      R spread = R();
      for (int i = 0; i < kProbes; ++i) spread += Abs2(GetEntry<N>(sums_[i], j));
      N pivot = GetEntry<N>(r_[j], j);
      const Mask<R> dependent = Abs2(pivot) <= bound * (norm2 + spread / kProbes);
      flagged = p_.onwards ? flagged | dependent : dependent;
      flags_[j] = flagged & 1;
      N inverse = Select(dependent, N(), Inverse(pivot));
      const R length = Sqrt(norm2);
      for (int i = 0; i < kProbes; ++i) {
        N target = FromReal<N>(length * Splat<R>(Probe(kProbes * j + i)));
        N z = Mul(Minus(target, GetEntry<N>(sums_[i], j)), inverse);
        AddRow(z, r_[j], sums_[i], PacketAt<N>(j + 1), r_.width);
      }
    }
    StoreIntegers(flags_, p_.n, group, p_.flags);
  }

 private:
  static constexpr int kProbes = 4;

  // Uniform, with mean 0 and variance 1.
  static float Probe(uint32_t index) {
    uint32_t hash = (index + 1) * 2654435761u;
    hash = (hash ^ hash >> 15) * 2246822519u;
    return (static_cast<float>(hash >> 8) / (1 << 24) - 0.5f) * 3.4641016f;
  }

  // Scales the columns to a largest entry of about 1, and sums their squares.
  void Equilibrate() {
    const int64_t width = r_.width;
    for (int64_t c = 0; c < width; ++c) scales_[c] = norms2_[c] = V();
    for (int64_t i = 0; i < p_.n; ++i) {
      for (int64_t c = PacketAt<N>(i); c < width; ++c) {
        scales_[c] = Max(scales_[c], Magnitude(r_[i][c]));
      }
    }
    for (int64_t c = 0; c < width; ++c) scales_[c] = ScaleOf(scales_[c]).inverse;
    for (int64_t i = 0; i < p_.n; ++i) {
      for (int64_t c = PacketAt<N>(i); c < width; ++c) {
        norms2_[c] += Abs2(r_[i][c] = Times(r_[i][c], scales_[c]));
      }
    }
  }

  const DependentColumnsProblem<E> p_;
  const Matrix<Packet> r_, sums_;
  Bits<R>* const flags_;
  V *const scales_, *const norms2_;
};

}  // namespace jaxheap::JAXHEAP_ISA
