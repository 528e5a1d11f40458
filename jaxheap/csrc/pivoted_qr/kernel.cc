// The routes of pivoted_qr.

#include "blas/gemm.h"
#include "pivoted_qr/batched.h"
#include "pivoted_qr/single.h"
#include "qr/direct.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

template <class E>
void DirectPivotedQr(const PivotedQrProblem<E>& p, const Pool& pool) {
  const int64_t k = Min(p.m, p.n), exchanges = Min<int64_t>(k, kLanes<RealOf<E>>);
  assert((p.r_rows == k || p.r_rows == p.m) && p.columns && !p.b == !p.projected);
  assert(!p.truncated || (p.r_rows == k && p.rounding.tolerance >= p.rounding.floor));
  const double columns = MeanColumns(k, p.n, p.q ? p.r_rows : 0) + exchanges + p.b_columns;
  InBestLayout<BatchedPivotedQr, SinglePivotedQr>(p, pool, FastGivensCost<E>(p.m, k, columns));
}

template <class E>
bool RowsAreAlike(const PivotedQrProblem<E>& p) {
  const Array<Bits<RealOf<E>>> classes(1, p.m);
  const bool unsorted = ClassifyRows<E>(MatrixIn(p.a, 0, p.m, p.n), p.m, p.n, classes.data);
  return !unsorted && classes(0, p.m - 1) == 0;
}

// A QR without pivoting keeps the norm of every combination of columns. So a very tall matrix can
// go by blocks, and leave the pivoting to its triangle. False, with nothing done, if its rows
// differ so much in size that they must be sorted.
template <class E>
bool PivotTriangle(const PivotedQrProblem<E>& p, const Pool& pool) {
  using T = RealOf<E>;
  const int64_t m = p.m, n = p.n;
  if (p.Sorts() && !RowsAreAlike<E>(p)) return false;
  const Array<E> own_q(p.b && !p.q ? m : 0, n), r(n, n), small_q(n, n), b(n, p.b_columns);
  E* q = p.q ? p.q : p.b ? own_q.data : nullptr;
  RunOn<kIsa>(QrProblem<E>{.batch = 1, .m = m, .n = n, .r_rows = n, .a = p.a, .r = r.data, .q = q},
              pool);
  if (p.b) {
    GemmTransposed<E>(b, {q, n, 1}, true, MatrixIn(p.b, 0, m, p.b_columns), m, n, p.b_columns,
                      pool);
  }
  PivotedQrProblem<E> small = p;
  small.m = n, small.a = r.data, small.q = p.q ? small_q.data : nullptr;
  small.b = p.b ? b.data : nullptr;
  small.tie = 8 * std::numeric_limits<T>::epsilon();  // Equal columns now differ by rounding.
  small.mixed_rows = true;
  DirectPivotedQr<E>(small, pool);
  if (!p.q) return true;
  const RightFactor<E> packed_q(small_q, n, n, Shape::kFull, pool);
  ForEachRowBlock<E>(m, GemmCycles<E>(m, n, n), pool,
                     [&](const BlockGemm<E>& gemm, int64_t top, int64_t bottom) {
                       const Array<E> rows(bottom - top, n);
                       std::memcpy(rows.data, q + top * n, (bottom - top) * n * sizeof(E));
                       gemm.Run({q + top * n, n, 1}, false, {rows}, packed_q, 0, bottom - top);
                     });
  return true;
}

template <class E>
void PivotedQr(const PivotedQrProblem<E>& p, const Pool& pool) {
  // This takes one matrix at a time, which would slow a batch of shorter ones.
  const bool few = p.batch < kLanes<RealOf<E>> && p.m >= kReducedRows && IsNarrow<E>(p.m, p.n);
  const bool pays = few || (p.m > kTsqrRows && IsVeryTall(p.m, p.n));
  if (p.generators || p.rows || p.r_rows != p.n || !pays) return DirectPivotedQr<E>(p, pool);
  ForEachMatrix(p.batch, pool, TsqrCycles<E>(p.m, p.n), [&](int64_t index, const Pool& threads) {
    auto item = [=](auto* buffer, int64_t size) { return MatrixIn(buffer, index, 1, size).data; };
    PivotedQrProblem<E> one = p;
    one.batch = 1, one.a = item(p.a, p.m * p.n), one.q = item(p.q, p.m * p.n);
    one.r = item(p.r, p.n * p.n), one.columns = item(p.columns, p.n);
    one.truncated = item(p.truncated, p.n * p.n);
    one.b = item(p.b, p.m * p.b_columns), one.projected = item(p.projected, p.n * p.b_columns);
    if (!PivotTriangle<E>(one, threads)) DirectPivotedQr<E>(one, threads);
  });
}

}  // namespace
}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(PivotedQrProblem, PivotedQr)
