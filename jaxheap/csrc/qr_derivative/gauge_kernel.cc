// The routes of qr_gauge and qr_complement.

#include "qr_derivative/batched_complement.h"
#include "qr_derivative/gauge_square.h"
#include "qr_derivative/single_complement.h"

namespace jaxheap::JAXHEAP_ISA {

template <class E>
void QrGauge(const GaugeProblem& p, const Pool& pool) {
  const double columns = 0.6 * p.n + (p.dq2 ? p.Extra() : 0);
  const Job job{2.0 * p.n, 2 * StepsOf(p.m, p.n), 2 * columns, 2 * p.m * columns};
  if constexpr (kIsComplex<E>) {
    if (p.path == Path::kWeak && p.m == p.n && !std::memchr(p.kinds, 'T', p.n)) {
      return InBestLayout<SquareGauge, E>(p, pool, job);
    }
  }
  InBestLayout<Gauge, E>(p, pool, job);
}

template <class E>
void QrComplement(const ComplementProblem& p, const Pool& pool) {
  constexpr int64_t kSize = kLanes<RealOf<E>>;
  const double group = (kIsComplex<E> ? 3 : 1) * p.m * (5.0 * p.k * (p.m - p.k) + 10.0 * p.m);
  const double matrix = 3 * GemmCycles<E>(p.m, p.m - p.k, p.k) + 2.0 * p.m * p.m + 3000;
  if (p.m <= 64 && group * CeilDiv(p.batch, kSize) <= matrix * p.batch) {
    return ForEachUnit<BatchedComplement<PacketOf<E>>, kSize>(p, pool, group);
  }
  const Team team = ShareOut(pool, p.batch, matrix);
  ParallelFor(team.across, p.batch, 0,
              [&](int64_t index, char*) { SingleComplement<E>(p, index, team.within); });
}

}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(GaugeProblem, QrGauge)
JAXHEAP_KERNEL(ComplementProblem, QrComplement)
