// The route of qr_update.

#include "qr_update/common.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

template <class E>
void RunQrUpdate(const QrUpdateProblem<E>& p, const Pool& pool) {
  assert(p.k <= p.m && 0 < p.p && p.p <= p.m && p.keep <= p.size() - p.first());
  assert(!p.ut == (p.change == Change::kBand) && !p.vh == (p.change != Change::kAdd));
  const double steps = p.p * (Min(p.n, p.size()) + (p.ut ? p.size() : 0));
  InBestLayout<QrUpdate>(
      p, pool, UpdateCost<E>((4.0 * p.m + 2 * p.n) * p.k, steps + 10, steps * (p.m + 0.5 * p.n)));
}

}  // namespace
}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(QrUpdateProblem, RunQrUpdate)
