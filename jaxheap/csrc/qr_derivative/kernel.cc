// The routes of the derivative of the reduced QR.

#include "qr_derivative/small_pullback.h"
#include "qr_derivative/small_pushforward.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

// In a scan over tiny matrices, sizing the other layout and sharing out the work would show.
template <template <class> class Batched, template <class> class Small,
          template <class> class Problem, class E>
void SmallDerivative(const Problem<E>& p, const Pool& pool) {
  const Cost cost = SmallQrDerivativeCost<E>(p.m, p.n);
  if (p.batch > 1 || PrefersBatched<E>(1, cost)) return InBestLayout<Batched, Small>(p, pool, cost);
  WithWorkspace<Small<E>>(p, [&](const Small<E>& work) { work.Run(Group{0, 1}, pool); });
}

template <class E>
void QrPushforward(const QrPushforwardProblem<E>& p, const Pool& pool) {
  if (!IsSmallDerivative<E>(p.m, p.n)) return GeneralQrPushforward(p, pool);
  SmallDerivative<BatchedQrPushforward, SmallQrPushforward>(p, pool);
}

template <class E>
void QrPullback(const QrPullbackProblem<E>& p, const Pool& pool) {
  assert(p.q_bar || p.r_bar);
  if (!IsSmallDerivative<E>(p.m, p.n)) return GeneralQrPullback(p, pool);
  SmallDerivative<BatchedQrPullback, SmallQrPullback>(p, pool);
}

}  // namespace
}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(QrPushforwardProblem, QrPushforward)
JAXHEAP_KERNEL(QrPullbackProblem, QrPullback)
