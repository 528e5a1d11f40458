// The routes of the derivative of the reduced QR.

#include "qr_derivative/small_pullback.h"
#include "qr_derivative/small_pushforward.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

template <class E>
void QrPushforward(const QrPushforwardProblem<E>& p, const Pool& pool) {
  if (!IsSmallDerivative<E>(p.m, p.n)) return GeneralQrPushforward(p, pool);
  InBestLayout<BatchedQrPushforward, SmallQrPushforward>(p, pool,
                                                         SmallQrDerivativeCost<E>(p.m, p.n));
}

template <class E>
void QrPullback(const QrPullbackProblem<E>& p, const Pool& pool) {
  assert(p.q_bar || p.r_bar);
  if (!IsSmallDerivative<E>(p.m, p.n)) return GeneralQrPullback(p, pool);
  InBestLayout<BatchedQrPullback, SmallQrPullback>(p, pool, SmallQrDerivativeCost<E>(p.m, p.n));
}

}  // namespace
}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(QrPushforwardProblem, QrPushforward)
JAXHEAP_KERNEL(QrPullbackProblem, QrPullback)
