// The routes of the derivative of the reduced QR.

#include "qr_derivative/batched_pushforward.h"
#include "qr_derivative/single_pullback.h"
#include "qr_derivative/single_pushforward.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

template <class E>
void QrPushforward(const QrPushforwardProblem<E>& p, const Pool& pool) {
  auto single = [&](int64_t i, const Pool& threads) { SingleQrPushforward(p, i, threads); };
  InBestLayout<BatchedQrPushforward>(p, pool, QrDerivativeCost<E>(p.m, p.n), single);
}

template <class E>
void QrPullback(const QrPullbackProblem<E>& p, const Pool& pool) {
  assert(p.q_bar || p.r_bar);
  auto single = [&](int64_t i, const Pool& threads) { SingleQrPullback(p, i, threads); };
  InBestLayout<BatchedQrPullback>(p, pool, QrDerivativeCost<E>(p.m, p.n), single);
}

}  // namespace
}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(QrPushforwardProblem, QrPushforward)
JAXHEAP_KERNEL(QrPullbackProblem, QrPullback)
