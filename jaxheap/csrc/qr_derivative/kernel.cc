// The derivative of the reduced QR.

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
  const double group = Costs<E>::kPerCell * p.m * p.n * (20 + 1.7 * k) + 300;
  const double matrix = 3.5 * ProductCycles<E>(p.m, p.n, k) + 35.0 * k * k + 3000;
  LanesOrLarge<Workspace, E>(p, pool, group, matrix,
                             [&](int64_t index, const Pool& threads) { large(p, index, threads); });
}

template <class E>
void Pushforward(const PushforwardProblem& p, const Pool& pool) {
  Differentiate<LanesPushforward<CellOf<E>>, E>(p, pool, LargePushforward<E>);
}

template <class E>
void Pullback(const PullbackProblem& p, const Pool& pool) {
  Differentiate<LanesPullback<CellOf<E>>, E>(p, pool, LargePullback<E>);
}

}  // namespace
}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(PushforwardProblem, Pushforward)
JAXHEAP_KERNEL(PullbackProblem, Pullback)
