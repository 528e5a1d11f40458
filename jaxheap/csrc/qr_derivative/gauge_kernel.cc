// The routes of qr_gauge and qr_complement.

#include "qr_derivative/batched_complement.h"
#include "qr_derivative/gauge_square.h"
#include "qr_derivative/single_complement.h"

namespace jaxheap::JAXHEAP_ISA {

template <class E>
void QrGauge(const GaugeProblem<E>& p, const Pool& pool) {
  assert(p.m >= p.n && p.rule != Rule::kValue);
  assert(p.rule == Rule::kPushforward ? p.a_dot && p.phases_dot : p.phases_bar && p.a_bar);
  const double columns = MeanColumns(p.n, p.n, 0) + p.Extra();
  const Cost cost = PathCost<E>(p.m, p.n, 2 * columns, 2 * p.m * columns, /*copies=*/2);
  if constexpr (kIsComplex<E>) {
    if (p.path == Path::kWeak && p.m == p.n && !std::memchr(p.kinds, 'T', p.n)) {
      return InBestLayout<SquareGauge>(p, pool, cost);
    }
  }
  InBestLayout<Gauge>(p, pool, cost);
}

template <class E>
void QrComplement(const ComplementProblem<E>& p, const Pool& pool) {
  assert(p.k < p.m);
  auto single = [&](int64_t i, const Pool& threads) { SingleComplement(p, i, threads); };
  InBestLayout<BatchedComplement>(p, pool, ComplementCost<E>(p.m, p.k), single);
}

}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(GaugeProblem, QrGauge)
JAXHEAP_KERNEL(ComplementProblem, QrComplement)
