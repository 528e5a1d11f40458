// Pivoting one tall, narrow matrix by a QR without pivoting, whose vectors run down the columns.
//
// With its rows sorted and its columns in the right order, that QR takes the very steps of the
// pivoted one. The Gram matrix gives a guess at the order, which is right unless squaring loses
// the digits that decide it. Nothing rests on the guess: it holds only if pivoting the triangle
// then leaves every column in its place. Otherwise that gives the order for a second try.
#pragma once

#include <algorithm>
#include <numeric>

#include "blas/gemm.h"
#include "pivoted_qr/problem.h"
#include "qr/single_routes.h"

namespace jaxheap::JAXHEAP_ISA {

// Equal columns differ by rounding once they have been reduced to a triangle.
template <class E>
constexpr double kTriangleTie = 8 * std::numeric_limits<RealOf<E>>::epsilon();

// For one matrix, without Q, and with at most one column in B.
template <class E>
class NarrowPivotedQr {
 public:
  using T = RealOf<E>;

  // `rows` is the sorted order, and `alike` says that all are in one class.
  NarrowPivotedQr(const PivotedQrProblem<E>& problem, const int32_t* rows, bool alike)
      : p_(problem),
        n_(p_.n),
        width_(n_ + p_.b_columns),
        rows_(rows),
        alike_(alike),
        ordered_(p_.m, width_),
        r_(width_, width_),
        square_(n_, n_),
        pivoted_(n_, n_),
        places_(1, n_) {
    assert(p_.batch == 1 && p_.r_rows == n_ && !p_.q && p_.b_columns <= (p_.generators ? 0 : 1));
  }

  // False if the matrix needs pivoting at each stage, which must then write all the results.
  bool Run(const Pool& pool) const {
    GuessOrder(pool);
    for (int tries = 0; tries < 2; ++tries) {
      if (!Factor()) return false;
      PivotSquare();
      if (std::is_sorted(places_.data, places_.data + n_)) return Store();
      for (int64_t j = 0; j < n_; ++j) places_(0, j) = p_.columns[places_(0, j)];
      std::copy_n(places_.data, n_, p_.columns);
    }
    return false;
  }

 private:
  // The order of a Cholesky factorisation of AᴴA with pivoting.
  void GuessOrder(const Pool& pool) const {
    const View<const E> a{p_.a, n_, 1};
    const View<E> gram = square_;
    int32_t* const order = p_.columns;
    GemmTransposed<E>(gram, a, true, a, p_.m, n_, n_, pool);
    std::iota(order, order + n_, 0);
    const auto left = [&](int64_t j) { return Re(gram(order[j], order[j])); };
    for (int64_t k = 0; k + 1 < n_; ++k) {
      int64_t best = k;
      for (int64_t j = k + 1; j < n_; ++j) {
        if (left(j) > left(best) * T(1 + kTriangleTie<E>)) best = j;
      }
      std::swap(order[k], order[best]);
      if (!(left(k) > 0)) return;
      const E* const pivot_row = &gram(order[k], 0);
      for (int64_t i = k + 1; i < n_; ++i) {
        const E factor = Over(Conj(pivot_row[order[i]]), left(k));
        E* const row = &gram(order[i], 0);
        for (int64_t j = 0; j < n_; ++j) row[j] = MulAdd<true>(factor, pivot_row[j], row[j]);
      }
    }
  }

  // The QR of [A B] in the order so far.
  bool Factor() const {
    const int32_t* const order = p_.columns;
    const int64_t n = n_;
    constexpr int kRows = 4;  // which share the look-up of a column
    for (int64_t next = 0; next < p_.m; next += kRows) {
      const int64_t top = Min(next, p_.m - kRows);
      const E* from[kRows];
      E* to[kRows];
      JAXHEAP_UNROLL
      for (int i = 0; i < kRows; ++i)
        from[i] = p_.a + rows_[top + i] * n, to[i] = &ordered_(top + i, 0);
      for (int64_t j = 0; j < n; ++j) {
        const int64_t column = order[j];
        JAXHEAP_UNROLL
        for (int i = 0; i < kRows; ++i) std::memcpy(to[i] + j, from[i] + column, sizeof(E));
      }
    }
    for (int64_t i = 0; p_.b && i < p_.m; ++i) ordered_(i, n) = p_.b[rows_[i]];
    return FactorNarrow<E>({.batch = 1,
                            .m = p_.m,
                            .n = width_,
                            .r_rows = width_,
                            .a = ordered_.data,
                            .r = r_.data,
                            .generators = p_.generators},
                           0);
  }

  void PivotSquare() const {
    CopyRows<E>(r_, square_, n_, n_);
    RunOn<kIsa>(PivotedQrProblem<E>{.batch = 1,
                                    .m = n_,
                                    .n = n_,
                                    .r_rows = n_,
                                    .a = square_.data,
                                    .r = pivoted_.data,
                                    .columns = places_.data,
                                    .tie = kTriangleTie<E>,
                                    .truncated = p_.truncated ? pivoted_.data : nullptr,
                                    .rounding = p_.rounding,
                                    .mixed_rows = true},
                Pool());
  }

  bool Store() const {
    // With weighted rows, the triangle does not tell which entries of a dropped column are noise.
    if (p_.truncated && !alike_ && Re(pivoted_(n_ - 1, n_ - 1)) == 0) return false;
    std::copy_n(square_.data, n_ * n_, p_.r);
    for (int64_t at = 0; p_.truncated && at < n_ * n_; ++at) {
      p_.truncated[at] = Magnitude(pivoted_.data[at]) == 0 ? E() : square_.data[at];
    }
    for (int64_t i = 0; p_.b && i < n_; ++i) p_.projected[i] = r_(i, n_);
    if (p_.rows) std::copy_n(rows_, p_.m, p_.rows);
    return true;
  }

  const PivotedQrProblem<E>& p_;
  const int64_t n_, width_;
  const int32_t* const rows_;
  const bool alike_;
  const Array<E> ordered_, r_, square_, pivoted_;
  const Array<int32_t> places_;
};

}  // namespace jaxheap::JAXHEAP_ISA
