// The routes of pivoted_qr.

#include "blas/gemm.h"
#include "pivoted_qr/batched.h"
#include "pivoted_qr/narrow.h"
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

// A call of memcpy would cost more than so few vectors.
template <class E>
JAXHEAP_INLINE void CopyShortRow(const E* from, int64_t n, E* to) {
  constexpr int64_t kStep = sizeof(Floats) / sizeof(E);
  if (n < kStep) {
    JAXHEAP_UNROLL
    for (int j = 0; j < kStep - 1; ++j) {
      if (j < n) to[j] = from[j];
    }
    return;
  }
  for (int64_t next = 0; next < n; next += kStep) {
    const int64_t j = Min(next, n - kStep);
    std::memcpy(to + j, from + j, sizeof(Floats));
  }
}

// R and the first n rows of QᴴB, and Q if that is wanted, without pivoting.
template <class E>
void ReduceToTriangle(const PivotedQrProblem<E>& p, View<E> r, View<E> b, const Pool& pool) {
  const int64_t m = p.m, n = p.n;
  // With more columns in B, a QR of [A B] would let one of them spoil the others.
  if (p.b_columns == 1 && !p.q) {
    const Array<E> both(m, n + 1), triangle(n + 1, n + 1);
    for (int64_t i = 0; i < m; ++i) {
      CopyShortRow(p.a + i * n, n, &both(i, 0));
      both(i, n) = p.b[i];
    }
    RunOn<kIsa>(
        QrProblem<E>{
            .batch = 1, .m = m, .n = n + 1, .r_rows = n + 1, .a = both.data, .r = triangle.data},
        pool);
    CopyRows<E>(triangle, r, n, n);
    return CopyRows<E>(triangle.From(0, n), b, n, 1);
  }
  const Array<E> own_q(p.b && !p.q ? m : 0, n);
  E* q = p.q ? p.q : p.b ? own_q.data : nullptr;
  RunOn<kIsa>(QrProblem<E>{.batch = 1, .m = m, .n = n, .r_rows = n, .a = p.a, .r = r.data, .q = q},
              pool);
  if (p.b) {
    GemmTransposed<E>(b, {q, n, 1}, true, MatrixIn(p.b, 0, m, p.b_columns), m, n, p.b_columns,
                      pool);
  }
}

// A QR without pivoting keeps the norm of every combination of columns. So a very tall matrix can
// go by blocks, and leave the pivoting to its triangle, unless its rows must be sorted.
template <class E>
void PivotTriangle(const PivotedQrProblem<E>& p, const Pool& pool) {
  const int64_t m = p.m, n = p.n;
  const Array<E> r(n, n), small_q(n, n), b(n, p.b_columns);
  ReduceToTriangle<E>(p, r, b, pool);
  E* const q = p.q;
  PivotedQrProblem<E> small = p;
  small.m = n, small.a = r.data, small.q = p.q ? small_q.data : nullptr;
  small.b = p.b ? b.data : nullptr;
  small.tie = kTriangleTie<E>;
  small.mixed_rows = true;
  DirectPivotedQr<E>(small, pool);
  if (!q) return;
  const RightFactor<E> packed_q(small_q, n, n, Shape::kFull, pool);
  ForEachRowBlock<E>(m, GemmCycles<E>(m, n, n), pool,
                     [&](const BlockGemm<E>& gemm, int64_t top, int64_t bottom) {
                       const Array<E> rows(bottom - top, n);
                       std::memcpy(rows.data, q + top * n, (bottom - top) * n * sizeof(E));
                       gemm.Run({q + top * n, n, 1}, false, {rows}, packed_q, 0, bottom - top);
                     });
}

template <class E>
bool SuitsGuess(const PivotedQrProblem<E>& p) {
  return p.Sorts() && !p.q && p.b_columns <= 1 && p.m >= kReducedRows &&
         IsNarrow<E>(p.m, p.n + p.b_columns);
}

template <class E>
void PivotOneTall(const PivotedQrProblem<E>& p, bool reduces, const Pool& pool) {
  using T = RealOf<E>;
  if (!p.Sorts()) return PivotTriangle<E>(p, pool);
  const Array<Bits<T>> classes(1, p.m);
  const bool unsorted = ClassifyRows<E>(MatrixIn(p.a, 0, p.m, p.n), p.m, p.n, classes.data);
  const bool alike = !unsorted && classes(0, p.m - 1) == 0;
  if (alike && reduces) return PivotTriangle<E>(p, pool);
  if (SuitsGuess(p)) {
    const Array<int32_t> rows(1, p.m);
    unsorted ? SortRows<T>(classes.data, 1, p.m, rows.data)
             : std::iota(rows.data, rows.data + p.m, 0);
    if (NarrowPivotedQr<E>(p, rows.data, alike).Run(pool)) return;
  }
  DirectPivotedQr<E>(p, pool);
}

template <class E>
void PivotedQr(const PivotedQrProblem<E>& p, const Pool& pool) {
  // These take one matrix at a time, which would slow a batch of shorter ones.
  const bool few = p.batch < kLanes<RealOf<E>>;
  const bool very_tall = p.m > kTsqrRows && IsVeryTall(p.m, p.n);
  const bool reduces = !p.generators && !p.rows &&
                       (very_tall || (few && p.m >= kReducedRows && IsNarrow<E>(p.m, p.n)));
  const bool guesses = (few || very_tall) && SuitsGuess(p);
  if (p.r_rows != p.n || !(guesses || reduces)) return DirectPivotedQr<E>(p, pool);
  ForEachMatrix(p.batch, pool, TsqrCycles<E>(p.m, p.n), [&](int64_t index, const Pool& threads) {
    auto item = [=](auto* buffer, int64_t size) { return MatrixIn(buffer, index, 1, size).data; };
    PivotedQrProblem<E> one = p;
    one.batch = 1, one.a = item(p.a, p.m * p.n), one.q = item(p.q, p.m * p.n);
    one.r = item(p.r, p.n * p.n), one.columns = item(p.columns, p.n);
    one.truncated = item(p.truncated, p.n * p.n);
    one.b = item(p.b, p.m * p.b_columns), one.projected = item(p.projected, p.n * p.b_columns);
    one.generators = item(p.generators, p.m * p.n), one.rows = item(p.rows, p.m);
    PivotOneTall<E>(one, reduces, threads);
  });
}

}  // namespace
}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(PivotedQrProblem, PivotedQr)
