// The routes of pivoted_qr.

#include "blas/gemm.h"
#include "pivoted_qr/batched.h"
#include "pivoted_qr/single.h"
#include "qr/direct.h"
#include "simd/run.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

template <class E>
void DirectPivotedQr(const PivotedQrProblem& p, const Pool& pool) {
  const int64_t k = Min(p.m, p.n);
  const double exchanges = Min<int64_t>(k, kLanes<RealOf<E>>);
  const Costs<E> costs(p.batch, p.m, k,
                       p.n - 0.4 * k + exchanges + p.b_columns + (p.q ? p.r_rows - 0.4 * k : 0));
  if (costs.prefer_lanes) {
    return ForEachGroup<BatchedPivotedQr<PacketOf<E>>, PacketOf<E>>(p, pool, costs.group);
  }
  const Team team = ShareOut(pool, p.batch, costs.matrix);
  ParallelFor(team.across, p.batch, BytesFor<SinglePivotedQr<E>>(p),
              [&](int64_t index, char* scratch) {
                Arena arena(scratch);
                SinglePivotedQr<E>(arena, p).Run(index, team.within);
              });
}

template <class E>
bool RowsAreAlike(const PivotedQrProblem& p) {
  const Array<Bits<RealOf<E>>> classes(1, p.m);
  const bool unsorted = ClassifyRows<E>(MatrixIn<E>(p.a, 0, p.m, p.n), p.m, p.n, classes.data);
  return !unsorted && classes(0, p.m - 1) == 0;
}

// A QR without pivoting keeps the norm of every combination of columns. So a very tall matrix can
// go by blocks, and leave the pivoting to its triangle. False, with nothing done, if its rows
// differ so much in size that they must be sorted.
template <class E>
bool PivotTriangle(const PivotedQrProblem& p, const Pool& pool) {
  using T = RealOf<E>;
  const int64_t m = p.m, n = p.n;
  if (p.Sorts() && !RowsAreAlike<E>(p)) return false;
  const Array<E> own_q(p.b && !p.q ? m : 0, n), r(n, n), small_q(n, n), b(n, p.b_columns);
  E* q = p.q ? static_cast<E*>(p.q) : p.b ? own_q.data : nullptr;
  RunKernel<E>(QrProblem{1, m, n, n, nullptr, p.a, r.data, q, nullptr}, pool);
  if (p.b) {
    GemmTransposed<E>(b, {q, n, 1}, true, MatrixIn<E>(p.b, 0, m, p.b_columns), m, n, p.b_columns,
                      pool);
  }
  PivotedQrProblem small = p;
  small.m = n, small.a = r.data, small.q = p.q ? small_q.data : nullptr;
  small.b = p.b ? b.data : nullptr;
  small.tie = 8 * std::numeric_limits<T>::epsilon();  // Equal columns now differ by rounding.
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
void PivotedQr(const PivotedQrProblem& p, const Pool& pool) {
  // This takes one matrix at a time, which would slow a batch of shorter ones.
  const bool pays = p.m > 2048 && IsVeryTall(p.m, p.n);
  if (p.generators || p.rows || p.r_rows != p.n || !pays) return DirectPivotedQr<E>(p, pool);
  const Team team = ShareOut(pool, p.batch, GemmCycles<E>(p.m, p.n, 4 * p.n));
  ParallelFor(team.across, p.batch, 0, [&](int64_t index, char*) {
    auto item = [index](auto* buffer, int64_t size) {
      return buffer ? static_cast<E*>(const_cast<void*>(buffer)) + index * size : nullptr;
    };
    PivotedQrProblem one = p;
    one.batch = 1, one.a = item(p.a, p.m * p.n), one.q = item(p.q, p.m * p.n);
    one.r = item(p.r, p.n * p.n), one.columns = item(p.columns, 2 * p.n);
    one.b = item(p.b, p.m * p.b_columns), one.projected = item(p.projected, p.n * p.b_columns);
    if (!PivotTriangle<E>(one, team.within)) DirectPivotedQr<E>(one, team.within);
  });
}

}  // namespace
}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(PivotedQrProblem, PivotedQr)
