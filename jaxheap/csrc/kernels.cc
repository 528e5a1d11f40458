// The kernels for one instruction set: JAXHEAP_ISA names it, JAXHEAP_VECTOR_BYTES gives its width.
#include "ffi/problems.h"
#include "large/pullback.h"
#include "large/tall.h"
#include "small/pullback.h"
#include "small/solvers.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

template <class E>
void SolveTriangular(const TriangularProblem& p, const Pool& pool) {
  const double cycles = Costs<E>::kPerCell * p.k * p.k * (4 + 0.25 * p.columns) + 100;
  ForEachGroup<LanesTriangular<CellOf<E>>, CellOf<E>>(p, pool, cycles);
}

template <class E>
void Solve(const SolveProblem& p, const Pool& pool) {
  const double cycles = Costs<E>(p.batch, p.m, p.n, p.n + p.columns).group;
  ForEachGroup<LanesSolve<CellOf<E>>, CellOf<E>>(p, pool, cycles);
}

// Runs Workspace on groups or large(index, pool) on matrices, whichever takes fewer cycles.
template <class Workspace, class E, class Problem, class Large>
void LanesOrLarge(const Problem& p, const Pool& pool, double group, double matrix,
                  const Large& large) {
  const bool fits_cache = BytesFor<Workspace>(p) < 1.5e6;
  if (fits_cache && group * CeilDiv(p.batch, Costs<E>::kSize) < matrix * p.batch) {
    return ForEachGroup<Workspace, CellOf<E>>(p, pool, group);
  }
  const Team team = ShareOut(pool, p.batch, matrix);
  ParallelFor(team.across, p.batch, 0, [&](int64_t index, char*) { large(index, team.within); });
}

template <class E>
void Singular(const SingularProblem& p, const Pool& pool) {
  const double group = Costs<E>::kPerCell * p.k * p.k * (8 + 0.1 * p.k) + 100;
  const double matrix = ProductCycles<E>(p.k, p.k, p.k) / 4 + 15.0 * p.k * p.k + 1000;
  LanesOrLarge<LanesSingular<CellOf<E>>, E>(
      p, pool, group, matrix, [&](int64_t index, const Pool& threads) {
        const View<const E> r(static_cast<const E*>(p.r) + index * p.k * p.k, p.k, 1);
        const bool singular = ScaledInverse<E>(r, p.k, p.rows, threads).deficient();
        static_cast<E*>(p.result)[index] = FromReal<E>(singular);
      });
}

template <class E>
void Pullback(const PullbackProblem& p, const Pool& pool) {
  const int64_t k = Min(p.m, p.n);
  const double group = Costs<E>::kPerCell * p.m * p.n * (20 + 1.7 * k) + 300;
  const double matrix = 3.5 * ProductCycles<E>(p.m, p.n, k) + 35.0 * k * k + 3000;
  LanesOrLarge<LanesPullback<CellOf<E>>, E>(
      p, pool, group, matrix,
      [&](int64_t index, const Pool& threads) { LargePullback<E>(p, index, threads); });
}

template <class E>
constexpr Kernels kFor = {Qr<E>, Apply<E>, SolveTriangular<E>, Solve<E>, Singular<E>, Pullback<E>};

}  // namespace

// In the order of Element.
extern const Kernels kKernels[4] = {kFor<float>, kFor<double>, kFor<Complex<float>>,
                                    kFor<Complex<double>>};

}  // namespace jaxheap::JAXHEAP_ISA
