// The minimum-norm solution at any rank, by a complete orthogonal decomposition (as in gelsy) from
// the other kernels. _ops/solve/state.py takes the same steps.

#include "apply_q/problem.h"
#include "blas/problem.h"
#include "layout/chooser.h"
#include "lstsq/problem.h"
#include "pivoted_qr/problem.h"
#include "qr/problem.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

// Some matrices of the batch, few enough for their factors to stay in cache.
template <class E>
class Piece {
 public:
  Piece(const MinimumNormProblem<E>& p, Group group)
      : p_(p),
        first_(group.first),
        count_(group.count),
        n_(p.n),
        k_(Min(p.m, p.n)),
        columns_(p.columns),
        r_(count_ * k_, n_),
        projected_(count_ * k_, columns_),
        permutation_(count_, n_),
        ranks_(1, count_) {}

  void Run(const Pool& pool) const {
    RunOn<kIsa>(PivotedQrProblem<E>{.batch = count_,
                                    .m = p_.m,
                                    .n = n_,
                                    .r_rows = k_,
                                    .a = p_.a + first_ * p_.m * n_,
                                    .r = r_.data,
                                    .columns = permutation_.data,
                                    .b_columns = columns_,
                                    .b = p_.b + first_ * p_.m * columns_,
                                    .projected = projected_.data,
                                    .truncated = p_.rounding.tolerance > 0 ? r_.data : nullptr,
                                    .rounding = p_.rounding},
                pool);
    int64_t full = 0;
    for (int64_t i = 0; i < count_; ++i) full += (ranks_(0, i) = Rank(i)) == n_;
    const Array<E> y(count_ * n_, columns_);
    if (full > 0) {
      Trsm(n_, /*adjoint=*/false, r_, projected_, y, pool);
      Store(y, false);
    }
    if (full < count_) {
      SolveTrapezoids(y, pool);
      Store(y, true);
    }
  }

 private:
  RealOf<E> Tolerance(int64_t index) const { return Re(p_.rtol[first_ + index]); }

  void Trsm(int64_t k, bool adjoint, View<E> r, View<E> b, View<E> x, const Pool& pool) const {
    RunOn<kIsa>(SolveTriangularProblem<E>{.batch = count_,
                                          .k = k,
                                          .columns = columns_,
                                          .adjoint = adjoint,
                                          .r = r.data,
                                          .b = b.data,
                                          .result = x.data},
                pool);
  }

  int64_t Rank(int64_t index) const {
    const View<E> r = r_.From(index * k_, 0);
    const auto limit = Tolerance(index) * Re(r(0, 0));
    int64_t rank = 0;
    while (rank < k_ && Re(r(rank, rank)) > limit) ++rank;
    return rank;
  }

  static int64_t Flip(int64_t place, int64_t rank) {
    return place < rank ? rank - 1 - place : place;
  }

  // With J for Flip and (J·R·J)ᴴ = ZU, finds y = Z·U⁻ᴴ·J·Qᴴb.
  void SolveTrapezoids(View<E> y, const Pool& pool) const {
    const Array<E> t(count_ * n_, k_), u(count_ * k_, k_), generators(count_ * n_, k_);
    const Array<E> c(count_ * k_, columns_), solved(count_ * k_, columns_),
        z(count_ * n_, columns_);
    for (int64_t index = 0; index < count_; ++index) {
      const int64_t rank = ranks_(0, index);
      for (int64_t i = 0; i < k_; ++i) {
        const int64_t from = index * k_ + Flip(i, rank);
        for (int64_t j = 0; j < n_; ++j) {
          t(index * n_ + j, i) = i < rank ? Conj(r_(from, Flip(j, rank))) : E();
        }
        for (int64_t j = 0; j < columns_; ++j) {  // A NaN in a dropped row still shows.
          c(index * k_ + i, j) = Times(projected_(from, j), i < rank);
        }
      }
    }
    RunOn<kIsa>(QrProblem<E>{.batch = count_,
                             .m = n_,
                             .n = k_,
                             .r_rows = k_,
                             .a = t.data,
                             .r = u.data,
                             .generators = generators.data},
                pool);
    for (int64_t index = 0; index < count_; ++index) {
      for (int64_t i = ranks_(0, index); i < k_; ++i) u(index * k_ + i, i) = One<E>();
    }
    Trsm(k_, /*adjoint=*/true, u, c, solved, pool);
    std::memset(z.data, 0, count_ * n_ * columns_ * sizeof(E));
    CopyRows<E>({solved.data, k_ * columns_, 1}, {z.data, n_ * columns_, 1}, count_, k_ * columns_);
    RunOn<kIsa>(ApplyQProblem<E>{.batch = count_,
                                 .m = n_,
                                 .k = k_,
                                 .columns = columns_,
                                 .generators = generators.data,
                                 .b = z.data,
                                 .result = y.data},
                pool);
  }

  // Puts the rows of y in their places, for the matrices that lack full column rank or the others.
  void Store(View<E> y, bool deficient) const {
    for (int64_t index = 0; index < count_; ++index) {
      const int64_t rank = ranks_(0, index);
      if ((rank < n_) != deficient) continue;
      bool finite = Tolerance(index) >= 0;
      for (int64_t i = 0; i < k_; ++i) {
        const E* row = &r_(index * k_ + i, 0);
        for (int64_t j = i; j < n_; ++j) finite &= Abs2(Minus(row[j], row[j])) == 0;
      }

      E* x = p_.result + (first_ + index) * n_ * columns_;
      for (int64_t i = 0; i < n_; ++i) {
        E* row = x + permutation_(index, deficient ? Flip(i, rank) : i) * columns_;
        for (int64_t j = 0; j < columns_; ++j)
          row[j] = finite ? y(index * n_ + i, j) : NotANumber<E>();
      }
    }
  }

  const MinimumNormProblem<E> p_;
  const int64_t first_, count_, n_, k_, columns_;
  const Array<E> r_, projected_;
  const Array<int32_t> permutation_;
  const Array<int64_t> ranks_;
};

template <class E>
void LstsqMinimumNorm(const MinimumNormProblem<E>& p, const Pool& pool) {
  const Cost cost = FastGivensCost<E>(p.m, Min(p.m, p.n), p.n + p.columns);
  const bool batched = PrefersBatched<E>(p.batch, cost);
  const int64_t groups = 1 + static_cast<int64_t>(kCyclesPerPiece / cost.group);
  const int64_t size = batched ? groups * kLanes<RealOf<E>> : 1;
  ForEachMatrix(CeilDiv(p.batch, size), pool, batched ? groups * cost.group : cost.matrix,
                [&](int64_t piece, const Pool& threads) {
                  Piece<E>(p, {piece * size, Min(size, p.batch - piece * size)}).Run(threads);
                });
}

}  // namespace
}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(MinimumNormProblem, LstsqMinimumNorm)
