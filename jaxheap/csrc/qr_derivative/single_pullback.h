// The backward pass of one larger matrix, as matrix products. batched_pullback.h has the formula.
#pragma once

#include "layout/rows.h"
#include "qr_derivative/batched_pullback.h"
#include "qr_derivative/single.h"

namespace jaxheap::JAXHEAP_ISA {

// Whether the whole R̄ leaves only noise in N. B may be null.
template <class E>
bool IsHermitian(View<const E> r, View<const E> r_bar, View<const E> b, int64_t k, int64_t n,
                 const Pool& pool) {
  const Array<RealOf<E>> numbers(1, k + n);
  const HermitianTest<E> test(r, r_bar, b, k, n, numbers.data);
  if (!test.MayHold(-1)) return false;
  const Array<E> m(k, k);
  if (b.data) std::memcpy(m.data, b.data, k * k * sizeof(E));
  Gemm<E>(m, b.data != nullptr, k, {r_bar, Shape::kFull, /*negate=*/true},
          {r.Transposed(), n, k, Shape::kLower, pool}, pool);
  return test.Holds(m, true);
}

// Sets t to R̄ + (N − B)R⁻ᵀ, or to R̄ + NR⁻ᵀ unless `tall`.
template <class E>
void SquareCotangent(const QrPullbackProblem<E>& p, int64_t index, bool tall,
                     const ScaledInverse<E>& inverse, const RightFactor<E>& packed_inverse,
                     View<E> t, const Pool& pool) {
  const int64_t m = p.m, n = p.n, k = Min(m, n);
  const View<const E> q = MatrixIn(p.q, index, m, k), q_bar = MatrixIn(p.q_bar, index, m, k);
  const View<const E> r = MatrixIn(p.r, index, k, n), r_bar = MatrixIn(p.r_bar, index, k, n);
  const Array<E> product(k, k), b(tall ? k : 0, k);

  // product = M, and then N or N − B.
  if (p.q_bar) GemmTransposed<E>(product, q, false, q_bar, m, k, k, pool);
  if (tall) std::memcpy(b.data, product.data, k * k * sizeof(E));
  const bool noise =
      p.r_bar && IsHermitian<E>(r, r_bar, {p.q_bar ? product.data : nullptr, k, 1}, k, n, pool);
  for (int64_t i = 0; i < k; ++i) {
    const int64_t first = !p.r_bar ? n : noise || inverse.deficient() ? 0 : i;
    std::memset(&t(i, 0), 0, first * sizeof(E));
    if (p.r_bar) std::memcpy(&t(i, first), &r_bar(i, first), (n - first) * sizeof(E));
  }
  if (noise && !tall) return;
  if (noise) std::memset(product.data, 0, k * k * sizeof(E));
  if (p.r_bar && !noise)
    Gemm<E>(product, p.q_bar != nullptr, k,
            {t, inverse.deficient() ? Shape::kFull : Shape::kUpper, /*negate=*/true},
            {r.Transposed(), n, k, Shape::kLower, pool}, pool);
  ForEachBelowDiagonal(k, pool, [&product](int64_t i, int64_t j) JAXHEAP_LAMBDA {
    FoldIntoLower(product(i, j), product(j, i));
  });
  for (int64_t i = 0; i < k; ++i) {
    product(i, i) = ImaginaryPart(product(i, i));
    for (int64_t j = 0; tall && j < k; ++j) product(i, j) = Minus(product(i, j), b(i, j));
  }

  // Ā's memory is free, unless it may hold a Q̄ that is still needed.
  const View<E> quotient = tall ? View<E>(b) : View<E>(p.a_bar + index * m * n, n, 1);
  ForEachRowBlock<E>(k, GemmCycles<E>(k, k, k / 4), pool,
                     [&](const BlockGemm<E>& gemm, int64_t top, int64_t bottom) {
                       gemm.Run(quotient, false, {product, tall ? Shape::kFull : Shape::kLower},
                                packed_inverse, top, bottom);
                       for (int64_t i = top; i < bottom; ++i) {
                         inverse.template ScaleRow</*kAdd=*/true>(&quotient(i, 0), &t(i, 0), 0,
                                                                  tall ? k : i + 1);
                       }
                     });
}

template <class E>
void SingleQrPullback(const QrPullbackProblem<E>& p, int64_t index, const Pool& pool) {
  const int64_t m = p.m, n = p.n, k = Min(m, n);
  const View<const E> q = MatrixIn(p.q, index, m, k), q_bar = MatrixIn(p.q_bar, index, m, k);
  const View<const E> r = MatrixIn(p.r, index, k, n);
  const View<E> a_bar(p.a_bar + index * m * n, n, 1);
  const bool tall = p.q_bar && m > k;
  ScaledInverse<E> inverse = InverseForDerivative(q, r, q_bar, m, n, /*forward=*/false, pool);
  const RightFactor<E> packed_inverse(inverse.unit_inverse().Transposed(), k, k, Shape::kLower,
                                      pool);
  inverse.ForgetUnitInverse();

  const Array<E> t(k, n);
  SquareCotangent<E>(p, index, tall, inverse, packed_inverse, t, pool);

  // Ā = Q̄R⁻ᵀ + conj(Q) t
  const RightFactor<E> packed_t(t, k, n, tall || p.r_bar ? Shape::kFull : Shape::kLower, pool);
  ForEachRowBlock<E>(
      m, GemmCycles<E>(m, n, k), pool, [&](const BlockGemm<E>& gemm, int64_t top, int64_t bottom) {
        if (tall) {
          const Array<E> quotient(bottom - top, k);
          gemm.Run(quotient, false, {q_bar.From(top, 0)}, packed_inverse, 0, bottom - top);
          for (int64_t i = top; i < bottom; ++i)
            inverse.ScaleRow(&quotient(i - top, 0), &a_bar(i, 0), 0, k);
        }
        gemm.Run(a_bar, tall, {q, Shape::kFull, false, /*conjugate=*/true}, packed_t, top, bottom);
      });
}

// For any size and any rank.
template <class E>
JAXHEAP_NOINLINE void GeneralQrPullback(const QrPullbackProblem<E>& p, const Pool& pool) {
  auto single = [&](int64_t i, const Pool& threads) { SingleQrPullback(p, i, threads); };
  InBestLayout<BatchedQrPullback>(p, pool, QrDerivativeCost<E>(p.m, p.n), single);
}

}  // namespace jaxheap::JAXHEAP_ISA
