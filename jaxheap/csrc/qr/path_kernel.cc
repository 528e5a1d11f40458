// At full rank the reduced factors depend on the kind and the path only through the phases of
// diag(R), and the strong path's complete Q is nearly as simple: see phases.h. So where the
// phases are known or cheap, the weak path's closed form does the work, in half the arithmetic. A
// matrix that may lack full rank is done again on its own path.

#include "qr/direct.h"
#include "qr/path.h"
#include "qr/phases.h"

namespace jaxheap::JAXHEAP_ISA {

template <class E>
void ByRotations(const PathQrProblem<E>& p, const Pool& pool) {
  const int64_t k = Min(p.m, p.n);
  const double columns = MeanColumns(k, p.n, p.q ? p.r_rows : 0);
  InBestLayout<PathQr>(p, pool, PathCost<E>(p.m, k, columns, p.m * Max(p.n, p.r_rows)));
}

// Whether no diagonal entry of a positive k × n triangle could be a rounded zero.
template <class E>
bool ClearlyRegular(const E* r, int64_t k, int64_t n) {
  using T = RealOf<E>;
  const T limit = PowerOfTwo<T, -2 * kFractionBits<T> / 3>();
  const T* parts = reinterpret_cast<const T*>(r);
  const int64_t size = k * n * (1 + kIsComplex<E>);
  T least = Re(r[0]), largest = 0;
  for (int64_t j = 1; j < k; ++j) least = Min(least, Re(r[j * n + j]));
  Vector<T> wide = Vector<T>();
  int64_t at = 0;
  for (; at + kLanes<T> <= size; at += kLanes<T>) wide = Max(wide, Abs(LoadVector(parts + at)));
  for (; at < size; ++at) largest = Max(largest, Abs(parts[at]));
  if (least > limit * largest && !Any(limit * wide >= least)) return true;
  // The columns may merely differ in scale.
  for (int64_t i = 0; i < k; ++i) {
    for (int64_t j = i; j < k; ++j) {
      if (!(Re(r[j * n + j]) > limit * Magnitude(r[i * n + j]))) return false;
    }
  }
  return true;
}

// The positive factors, and for each matrix the phases of R's rows on the strong path. Where those
// are unknown, the first is zero.
template <class E>
void UpsideDownQr(const QrProblem<E>& p, const char* kinds, View<E> phases, const Pool& pool) {
  const double cycles = FastGivensCost<E>(p.m, Min(p.m, p.n), p.n).matrix;
  ForEachMatrix(p.batch, pool, cycles, [&](int64_t index, const Pool& threads) {
    OwnedStages<E> stages(p.m, Min(p.m, p.n));
    FactorSingle(p, index, stages, threads, /*upside_down=*/true);
    if (!StrongPhases<E>(stages, kinds, p.r_rows, &phases(index, 0))) phases(index, 0) = E();
  });
}

// The phases of diag(R) for one matrix with m ≥ n, by way of R's memory. The pivots on the tree
// path do not depend on the lowest rows. Those on the strong path depend on the rows below the top
// square only through the R of those rows.
template <class E>
void FindPhases(const PathQrProblem<E>& p, int64_t index, E* phases, const Pool& pool) {
  const int64_t m = p.m, n = p.n;
  const E* a = p.a + index * m * n;
  E* r = p.r + index * n * n;
  const Array<E> stack(p.path == Path::kTree ? 0 : 2 * n, n);
  PathQrProblem<E> small{
      {.batch = 1, .m = 2 * n, .n = n, .r_rows = n, .kinds = p.kinds, .a = stack.data, .r = r},
      p.path};
  if (p.path == Path::kTree) {
    small.m = Min(m, RowsBehindPivot(n - 1)), small.a = a, small.phases_only = true;
  } else {
    std::memcpy(stack.data, a, n * n * sizeof(E));
    RunOn<kIsa>(
        QrProblem<E>{
            .batch = 1, .m = m - n, .n = n, .r_rows = n, .a = a + n * n, .r = &stack(n, 0)},
        pool);
  }
  ByRotations<E>(small, pool);
  for (int64_t i = 0; i < n; ++i) phases[i] = Phase(r[i * n + i]);
}

template <class E>
void RunPathQr(const PathQrProblem<E>& p, const Pool& pool) {
  const int64_t k = Min(p.m, p.n);
  assert(p.kinds && !p.generators && (p.r_rows == k || p.r_rows == p.m));
  const bool reduced = p.r_rows == k;
  bool positive = reduced;  // whether the factors are those of the weak path
  for (int64_t j = 0; j < k; ++j) positive &= p.kinds[j] == 'M';
  // The choice depends on the shape alone, and not on the batch.
  const bool upside_down = !positive && p.path == Path::kStrong && k >= kUpsideDownStages &&
                           !(reduced && IsVeryTall(p.m, p.n));

  const bool tall = reduced && !positive && !upside_down &&
                    p.m >= Max(kPhaseRows, kPhaseAspect * p.n) &&
                    (p.path != Path::kTree || p.n < kTreePhaseColumns);
  if (!(positive || upside_down || tall)) return ByRotations<E>(p, pool);

  const Array<E> phases(positive ? 0 : p.batch, p.r_rows);
  const Team team = ShareOut(pool, p.batch, PhaseCycles<E>(p.m, p.n));
  ParallelFor(team.across, tall ? p.batch : 0, 0,
              [&](int64_t b, char*) { FindPhases(p, b, &phases(b, 0), team.within); });
  QrProblem<E> weak = p;
  weak.kinds = nullptr;
  upside_down ? UpsideDownQr<E>(weak, p.kinds, phases, pool) : RunOn<kIsa>(weak, pool);

  const int64_t a_size = p.m * p.n, r_size = p.r_rows * p.n, q_size = p.q ? p.m * p.r_rows : 0;
  const Array<int64_t> doubtful(1, p.batch);
  PathQrProblem<E> rest = p;
  rest.batch = 0;
  for (int64_t b = 0; b < p.batch; ++b) {
    const bool known = positive || Magnitude(phases(b, 0)) != 0;
    if (known && ClearlyRegular(p.r + b * r_size, k, p.n)) continue;
    doubtful(0, rest.batch++) = b;
  }
  if (rest.batch == p.batch) return ByRotations<E>(p, pool);
  ParallelFor(team.across, positive ? 0 : p.batch, 0, [&](int64_t b, char*) {
    ImposePhases(&phases(b, 0), MatrixIn(p.q, b, p.m, p.r_rows).data, p.r + b * r_size, p.m,
                 p.r_rows, p.n, team.within);
  });
  if (rest.batch == 0) return;

  const Array<E> a(rest.batch, a_size), r(rest.batch, r_size), q(rest.batch, q_size);
  for (int64_t i = 0; i < rest.batch; ++i) {
    std::memcpy(&a(i, 0), p.a + doubtful(0, i) * a_size, a_size * sizeof(E));
  }
  rest.a = a.data, rest.r = r.data, rest.q = p.q ? q.data : nullptr;
  ByRotations<E>(rest, pool);
  for (int64_t i = 0; i < rest.batch; ++i) {
    std::memcpy(p.r + doubtful(0, i) * r_size, &r(i, 0), r_size * sizeof(E));
    if (!p.q) continue;
    std::memcpy(p.q + doubtful(0, i) * q_size, &q(i, 0), q_size * sizeof(E));
  }
}

}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(PathQrProblem, RunPathQr)
