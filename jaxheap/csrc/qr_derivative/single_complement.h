// batched_complement.h for one large matrix. Only the factors with k rows or columns are repacked.
#pragma once

#include "blas/gemm.h"
#include "qr_derivative/noise.h"
#include "qr_derivative/problem.h"

namespace jaxheap::JAXHEAP_ISA {

template <class E>
void SingleComplement(const ComplementProblem<E>& p, int64_t index, const Pool& pool) {
  const int64_t m = p.m, k = p.k, extra = m - k;
  const View<const E> q = MatrixIn(p.q, index, m, m);
  const Array<E> overlap(extra, k);  // transposed
  const Array<RealOf<E>> probes(extra, kProbes);
  auto conjugate_overlap = [&] {
    for (int64_t i = 0; i < extra * k; ++i) overlap.data[i] = Conj(overlap.data[i]);
  };

  // C = AB, C += AB or C −= AB, by `sign`, and with A conjugated on request.
  auto gemm = [&](View<E> c, int sign, View<const E> a, bool conjugate, View<const E> b,
                  int64_t rows, int64_t columns, int64_t depth) JAXHEAP_NOINLINE {
    Gemm<E>(c, sign != 0, rows, {a, Shape::kFull, sign < 0, conjugate},
            {b, depth, columns, Shape::kFull, pool}, pool);
  };

  if (p.rule == Rule::kPushforward) {
    const View<const E> first = MatrixIn(p.q1_dot, index, m, k);
    const View<E> whole = MatrixIn(p.q_dot, index, m, m), second = whole.From(0, k);
    CopyRows<E>(first, whole, m, k), CopyRows<E>(MatrixIn(p.s, index, m, extra), second, m, extra);
    if (p.mended) {
      const Array<E> omega(p.mended, p.mended);
      gemm(omega, 0, q.From(0, k).Transposed(), true, second, p.mended, p.mended, m);
      KeepHermitianPart<E>(omega, p.mended);
      gemm(second, -1, q.From(0, k), false, omega, m, p.mended, p.mended);
    }
    CheckBasisTangent<E>(q.From(0, k), second, first, m, k, probes.data);
    gemm(overlap, 0, second.Transposed(), true, q, extra, k, m);
    gemm(overlap, 1, q.From(0, k).Transposed(), true, first, extra, k, m);
    conjugate_overlap();
    gemm(second, -1, q, false, overlap.Transposed(), m, extra, k);
  } else {
    const View<const E> whole = MatrixIn(p.q_bar, index, m, m);
    const auto first = MatrixIn(p.q1_bar, index, m, k), second = MatrixIn(p.s_bar, index, m, extra);
    CopyRows<E>(whole, first, m, k), CopyRows<E>(whole.From(0, k), second, m, extra);
    gemm(overlap, 0, second.Transposed(), false, q, extra, k, m);
    gemm(second, -1, q, true, overlap.Transposed(), m, extra, k);
    conjugate_overlap();
    gemm(first, -1, q.From(0, k), true, overlap, m, k, extra);
    MeasureBasisCotangent<E>(q.From(0, k), second, m, extra, probes.data, p.sizes + 2 * index);
  }
}

}  // namespace jaxheap::JAXHEAP_ISA
