// A condition estimate in O(n²), for the derivatives of updates. _ops/update/condition.py explains
// it.
#pragma once

#include "layout/rows.h"
#include "rank/probes.h"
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
        flags_(arena.Take<Bits<R>>(p_.n + 1)),
        sizes_(arena.Take<V>(r_.width)),
        scales_(arena.Take<V>(r_.width)),
        norms2_(arena.Take<V>(r_.width)) {}

  void Run(Group group, const Pool&) {
    LoadRows<N>(p_.r, group, p_.n, r_, 0);
    Equilibrate();
    sums_.Clear();
    const R limit = Splat<R>(1 / (p_.tolerance * p_.tolerance));
    const R flag_limit = limit / static_cast<T>(p_.margin * p_.margin);
    Mask<R> flagged = Mask<R>(), deficient = Mask<R>();
    R longest2 = Splat<R>(1), smallest = largest_;  // of the columns of R⁻¹, and of those of R
    for (int64_t j = 0; j < p_.n; ++j) {
      const R norm2 = GetEntry<R>(norms2_, j);
      R spread = R();
      for (int i = 0; i < kProbes; ++i) spread += Abs2(GetEntry<N>(sums_[i], j));
      N pivot = GetEntry<N>(r_[j], j);
      const R inverse2 = (norm2 + spread / kProbes) / Abs2(pivot);
      const Mask<R> dependent = !(inverse2 < limit), near = !(inverse2 < flag_limit);
      deficient = deficient | dependent;
      longest2 = dependent ? longest2 : Max(longest2, inverse2);
      smallest = dependent ? smallest : Min(smallest, GetEntry<R>(sizes_, j));
      flagged = p_.onwards ? flagged | near : near;
      flags_[j] = flagged & 1;
      N inverse = Select(dependent, N(), Inverse(pivot));
      const R length = Sqrt(norm2);
      for (int i = 0; i < kProbes; ++i) {
        N target = FromReal<N>(length * Splat<R>(Probe(kProbes * j + i)));
        N z = Mul(Minus(target, GetEntry<N>(sums_[i], j)), inverse);
        AddRow(z, r_[j], sums_[i], PacketAt<N>(j + 1), r_.width);
      }
    }
    const Bits<R> bits =
        (Exponent(longest2) >> 1) + Exponent(largest_) - Exponent(smallest) - kFractionBits<R> / 3;
    const Bits<R> level = Max<Bits<R>>((bits + 3) >> 2, deficient & 1);
    flags_[p_.n] = Any(level > 0) ? (IsTriangular(group) ? level : Bits<R>()) : level;
    StoreIntegers(flags_, p_.n + 1, group, p_.flags);
  }

 private:
  // Scales the columns to a largest entry of about 1, and sums their squares. A column counts as
  // zero if it is rounding beside the largest, and so small that dividing by it may overflow.
  void Equilibrate() {
    const int64_t width = r_.width;
    for (int64_t c = 0; c < width; ++c) sizes_[c] = norms2_[c] = V();
    for (int64_t i = 0; i < p_.n; ++i) {
      for (int64_t c = PacketAt<N>(i); c < width; ++c) {
        sizes_[c] = Max(sizes_[c], Magnitude(r_[i][c]));
      }
    }
    largest_ = R();
    for (int64_t j = 0; j < p_.n; ++j) largest_ = Max(largest_, GetEntry<R>(sizes_, j));
    const R least = PowerOfTwo<R, -(3 * kLargestExponent<R> / 4)>() * Max(largest_, Splat<R>(1));
    const V vanishing = Splat<V>(Min(least, std::numeric_limits<T>::epsilon() * largest_));
    for (int64_t c = 0; c < width; ++c) {
      scales_[c] = sizes_[c] < vanishing ? V() : ScaleOf(sizes_[c]).inverse;
    }
    for (int64_t i = 0; i < p_.n; ++i) {
      for (int64_t c = PacketAt<N>(i); c < width; ++c) {
        norms2_[c] += Abs2(r_[i][c] = Times(r_[i][c], scales_[c]));
      }
    }
  }

  // Whether all entries below the diagonal are zero. This overwrites `r_`.
  JAXHEAP_NOINLINE Mask<R> IsTriangular(Group group) const {
    const auto size = [](auto part) JAXHEAP_LAMBDA { return Abs(part); };
    LoadRows<N>(p_.r, group, p_.n, r_);
    Packet packets = Packet();
    N entries = N();
    for (int64_t i = 1; i < p_.n; ++i) {
      const int64_t whole = PacketAt<N>(i);
      for (int64_t c = 0; c < whole; ++c) packets = Plus(packets, PartByPart(size, r_[i][c]));
      for (int64_t j = whole * kColumnsPerPacket<N>; j < i; ++j) {
        entries = Plus(entries, PartByPart(size, GetEntry<N>(r_[i], j)));
      }
    }
    const N total = Plus(entries, Total<N>(packets));
    return (Magnitude(total) == R()) & (Abs2(total) == R());  // The square keeps a NaN.
  }

  const DependentColumnsProblem<E> p_;
  const Matrix<Packet> r_, sums_;
  Bits<R>* const flags_;
  V *const sizes_, *const scales_, *const norms2_;
  R largest_ = R();  // of the entries
};

}  // namespace jaxheap::JAXHEAP_ISA
