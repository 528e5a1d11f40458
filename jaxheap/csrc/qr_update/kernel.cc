// The route of qr_update.

#include "ffi/dispatch.h"
#include "layout/either.h"
#include "qr_update/common.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

template <class E>
void RunQrUpdate(const QrUpdateProblem& p, const Pool& pool) {
  const double steps = p.p * (Min(p.n, p.size()) + (p.ut ? p.size() : 0));
  InEitherLayout<QrUpdate, E>(p, pool,
                              {(4.0 * p.m + 2 * p.n) * p.k, steps + 10, steps * (p.m + 0.5 * p.n)});
}

}  // namespace
}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(QrUpdateProblem, RunQrUpdate)
