// qr on the weak path. One narrow matrix goes down its columns; the other routes are in tsqr.h and
// direct.h.

#include "qr/tsqr.h"

namespace jaxheap::JAXHEAP_ISA {

template <class E>
void Qr(const QrProblem<E>& p, const Pool& pool, int64_t period) {
  const bool fits =
      p.generators || !IsVeryTall(p.m, p.n) || p.m * p.n * int64_t{sizeof(E)} <= kNarrowRouteBytes;
  if (!IsNarrow<E>(p.m, p.n) || p.r_rows != p.n || !fits) return QrByRows(p, pool, period);
  const double columns = MeanColumns(p.n, p.n, p.n);  // R must not depend on whether Q is wanted.
  Cost cost = FastGivensCost<E>(p.m, p.n, columns);
  cost.matrix = NarrowRouteCycles<E>(p.m, p.n, columns);
  if (PrefersBatched<E>(p.batch, cost)) return QrByRows(p, pool, period);
  ForEachMatrix(p.batch, pool, cost.matrix, [&](int64_t index, const Pool& threads) {
    if (FactorNarrow(p, index)) return;
    QrProblem<E> one = p;
    one.batch = 1, one.a += index * p.m * p.n, one.r += index * p.n * p.n;
    one.q = MatrixIn(p.q, index, p.m, p.n).data;
    one.generators = MatrixIn(p.generators, index, p.m, p.n).data;
    QrByRows(one, threads, period);
  });
}

}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(QrProblem, Qr)
