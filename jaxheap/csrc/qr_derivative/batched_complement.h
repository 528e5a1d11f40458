// Keeping the extra columns of a complete Q orthogonal to the first, in the batched layout.
// _ops/qr/gauge_kernels.py has the formulas.
#pragma once

#include "layout/packing.h"
#include "qr_derivative/noise.h"
#include "qr_derivative/problem.h"

namespace jaxheap::JAXHEAP_ISA {

template <class N>
class BatchedComplement {
 public:
  JAXHEAP_LAYOUT_TYPES(N);

  BatchedComplement(Arena& arena, const ComplementProblem<E>& problem)
      : p_(problem),
        extra_(p_.m - p_.k),
        q_(arena.Take<Packet>(p_.m * p_.m)),
        whole_(arena.Take<Packet>(p_.m * p_.m)),
        first_(arena.Take<Packet>(p_.m * p_.k)),
        second_(arena.Take<Packet>(p_.m * extra_)),
        overlap_(arena.Take<Packet>(p_.k * extra_)),
        probes_(arena.Take<V>(kProbes * extra_)) {}

  void Run(Group group, const Pool&) const {
    const int64_t m = p_.m, k = p_.k;
    const View<Packet> q(q_, m, 1), whole(whole_, m, 1), first(first_, k, 1);
    const View<Packet> second(second_, extra_, 1), overlap(overlap_, extra_, 1);
    LoadEntries(p_.q, group, q_, m * m);
    std::memset(overlap_, 0, k * extra_ * sizeof(Packet));
    if (p_.rule == Rule::kPushforward) {
      LoadEntries(p_.q1_dot, group, first_, m * k);
      LoadEntries(p_.s, group, second_, m * extra_);
      const View<Packet> omega(whole_, p_.mended, 1);
      std::memset(whole_, 0, p_.mended * p_.mended * sizeof(Packet));
      Accumulate<false, true>(omega, q.From(0, k).Transposed(), second, p_.mended, p_.mended, m);
      KeepHermitianPart(omega, p_.mended);
      Accumulate<true, false>(second, q.From(0, k), omega, m, p_.mended, p_.mended);
      CheckBasisTangent<Packet>(q.From(0, k), second, first, m, k, probes_);
      Accumulate<false, true>(overlap, q.Transposed(), second, k, extra_, m);
      Accumulate<false, true>(overlap, first.Transposed(), q.From(0, k), k, extra_, m);
      Accumulate<true, false>(second, q, overlap, m, extra_, k);
      CopyRows<N>(first, whole, m, k), CopyRows<N>(second, whole.From(0, k), m, extra_);
      StoreEntries(whole_, m * m, group, p_.q_dot);
    } else {
      LoadEntries(p_.q_bar, group, whole_, m * m);
      CopyRows<N>(whole, first, m, k), CopyRows<N>(whole.From(0, k), second, m, extra_);
      Conjugate<Packet>({q_, m, m, m});
      Accumulate<false, true>(overlap, q.Transposed(), second, k, extra_, m);
      Accumulate<true, false>(second, q, overlap, m, extra_, k);
      Conjugate<Packet>({overlap_, k, extra_, extra_});
      Accumulate<true, false>(first, q.From(0, k), overlap.Transposed(), m, k, extra_);
      StoreEntries(first_, m * k, group, p_.q1_bar);
      StoreEntries(second_, m * extra_, group, p_.s_bar);
      Packet sizes[2];
      Conjugate<Packet>({q_ + k, m, extra_, m});
      MeasureBasisCotangent<Packet>(q.From(0, k), second, m, extra_, probes_, sizes);
      StoreEntries(sizes, 2, group, p_.sizes);
    }
  }

 private:
  // C += AB, with A negated and conjugated on request.
  template <bool kNegate, bool kConjugate>
  static JAXHEAP_NOINLINE void Accumulate(View<Packet> c, View<Packet> a, View<Packet> b,
                                          int64_t rows, int64_t columns, int64_t depth) {
    // Blocks of 2×2. An odd last row or column stands in for its missing neighbour too.
    for (int64_t i = 0; i < rows; i += 2) {
      for (int64_t j = 0; j < columns; j += 2) {
        const int64_t is[] = {i, Min(i + 1, rows - 1)}, js[] = {j, Min(j + 1, columns - 1)};
        Packet sums[4];
        JAXHEAP_UNROLL
        for (int x = 0; x < 4; ++x) sums[x] = c(is[x / 2], js[x % 2]);
        for (int64_t l = 0; l < depth; ++l) {
          JAXHEAP_UNROLL
          for (int x = 0; x < 4; ++x) {
            sums[x] = MulAdd<kNegate, kConjugate>(a(is[x / 2], l), b(l, js[x % 2]), sums[x]);
          }
        }
        JAXHEAP_UNROLL
        for (int x = 0; x < 4; ++x) c(is[x / 2], js[x % 2]) = sums[x];
      }
    }
  }

  const ComplementProblem<E> p_;
  const int64_t extra_;
  Packet *const q_, *const whole_, *const first_, *const second_, *const overlap_;
  V* const probes_;
};

}  // namespace jaxheap::JAXHEAP_ISA
