// The routes of the derivative of the reduced QR.

#include "qr_derivative/batched_pushforward.h"
#include "qr_derivative/small_pullback.h"
#include "qr_derivative/small_pushforward.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

template <template <class> class Batched, template <class> class Small,
          template <class> class Problem, class E>
void Route(const Problem<E>& p, const Pool& pool,
           void (*single)(const Problem<E>&, int64_t, const Pool&)) {
  const Cost cost = QrDerivativeCost<E>(p.m, p.n);
  if (IsSmallDerivative<E>(p.m, p.n)) return InBestLayout<Batched, Small>(p, pool, cost);
  InBestLayout<Batched>(p, pool, cost,
                        [&](int64_t i, const Pool& threads) { single(p, i, threads); });
}

template <class E>
void QrPushforward(const QrPushforwardProblem<E>& p, const Pool& pool) {
  Route<BatchedQrPushforward, SmallQrPushforward>(p, pool, SingleQrPushforward<E>);
}

template <class E>
void QrPullback(const QrPullbackProblem<E>& p, const Pool& pool) {
  assert(p.q_bar || p.r_bar);
  Route<BatchedQrPullback, SmallQrPullback>(p, pool, SingleQrPullback<E>);
}

}  // namespace
}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(QrPushforwardProblem, QrPushforward)
JAXHEAP_KERNEL(QrPullbackProblem, QrPullback)
