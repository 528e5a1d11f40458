// The tangents of one larger matrix, as matrix products. batched_pushforward.h has the formula.
#pragma once

#include "qr_derivative/batched_pushforward.h"
#include "qr_derivative/problem.h"
#include "qr_derivative/single.h"

namespace jaxheap::JAXHEAP_ISA {

template <class E>
void SingleQrPushforward(const QrPushforwardProblem<E>& p, int64_t index, const Pool& pool) {
  const int64_t m = p.m, n = p.n, k = Min(m, n);
  const View<const E> q = MatrixIn(p.q, index, m, k), r = MatrixIn(p.r, index, k, n);
  const View<const E> da = MatrixIn(p.da, index, m, n);
  const View<E> dq(p.dq + index * m * k, k, 1);
  const View<E> dr(p.dr + index * k * n, n, 1);
  const bool tall = m > k;
  const Array<E> x(k, k);
  ScaledInverse<E> inverse =
      InverseForDerivative<E>(q, r, {nullptr, 0, 0}, m, n, /*forward=*/true, pool);
  const RightFactor<E> packed_inverse(inverse.unit_inverse(), k, k, Shape::kUpper, pool);
  inverse.ForgetUnitInverse();

  // X, by way of dQ's memory, which then holds Ω.
  GemmTransposed<E>(dr, q, true, da, m, k, n, pool);
  ForEachRowBlock<E>(k, GemmCycles<E>(k, k, k / 2), pool,
                     [&](const BlockGemm<E>& gemm, int64_t top, int64_t bottom) {
                       for (int64_t i = top; i < bottom; ++i)
                         inverse.ScaleRow(&dr(i, 0), &dq(i, 0), 0, k);
                       gemm.Run(x, false, {dq}, packed_inverse, top, bottom,
                                tall ? Shape::kFull : Shape::kLower);
                     });
  ForEachBelowDiagonal(k, pool, [&x, dq](int64_t i, int64_t j) JAXHEAP_LAMBDA {
    dq(j, i) = Negative(Conj(dq(i, j) = x(i, j)));
  });
  for (int64_t i = 0; i < k; ++i) dq(i, i) = ImaginaryPart(x(i, i));

  const Shape moving = inverse.deficient() ? Shape::kFull : Shape::kUpper;
  Gemm<E>(dr, true, k, {dq, Shape::kFull, /*negate=*/true}, {r, k, n, Shape::kUpper, pool}, pool,
          moving);
  for (int64_t i = 0; i < k; ++i) {
    if (moving == Shape::kUpper) std::memset(&dr(i, 0), 0, i * sizeof(E));
    for (int64_t j = 0; tall && j < k; ++j) dq(i, j) = Minus(dq(i, j), x(i, j));
  }

  const RightFactor<E> omega(dq, k, k, Shape::kFull, pool);
  ForEachRowBlock<E>(
      m, GemmCycles<E>(m, k, k), pool, [&](const BlockGemm<E>& gemm, int64_t top, int64_t bottom) {
        if (tall) {
          const Array<E> scaled(bottom - top, k);
          for (int64_t i = top; i < bottom; ++i)
            inverse.ScaleRow(&da(i, 0), &scaled(i - top, 0), 0, k);
          gemm.Run(dq.From(top, 0), false, {scaled}, packed_inverse, 0, bottom - top);
        }
        gemm.Run(dq, tall, {q}, omega, top, bottom);
      });
}

// For any size and any rank.
template <class E>
JAXHEAP_NOINLINE void GeneralQrPushforward(const QrPushforwardProblem<E>& p, const Pool& pool) {
  auto single = [&](int64_t i, const Pool& threads) { SingleQrPushforward(p, i, threads); };
  InBestLayout<BatchedQrPushforward>(p, pool, QrDerivativeCost<E>(p.m, p.n), single);
}

}  // namespace jaxheap::JAXHEAP_ISA
