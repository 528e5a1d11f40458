// The routes of the derivative of the reduced QR.

#include "layout/chooser.h"
#include "qr_derivative/batched_pushforward.h"
#include "qr_derivative/single_pullback.h"
#include "qr_derivative/single_pushforward.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

// Both modes take about the same arithmetic.
template <class Workspace, class E, class Problem>
void Differentiate(const Problem& p, const Pool& pool,
                   void (*large)(const Problem&, int64_t, const Pool&)) {
  const int64_t k = Min(p.m, p.n);
  const double group = Costs<E>::kPerPacket * p.m * p.n * (20 + 1.7 * k) + 300;
  const double matrix = 3.5 * GemmCycles<E>(p.m, p.n, k) + 35.0 * k * k + 3000;
  LanesOrLarge<Workspace, E>(p, pool, group, matrix,
                             [&](int64_t index, const Pool& threads) { large(p, index, threads); });
}

template <class E>
void QrPushforward(const QrPushforwardProblem& p, const Pool& pool) {
  Differentiate<BatchedQrPushforward<PacketOf<E>>, E>(p, pool, SingleQrPushforward<E>);
}

template <class E>
void QrPullback(const QrPullbackProblem& p, const Pool& pool) {
  Differentiate<BatchedQrPullback<PacketOf<E>>, E>(p, pool, SingleQrPullback<E>);
}

}  // namespace
}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(QrPushforwardProblem, QrPushforward)
JAXHEAP_KERNEL(QrPullbackProblem, QrPullback)
