// Telling the terms of a pullback that are only rounding noise: see _ops/noise.py. N is a packet in
// the batched layout, and otherwise an element.
#pragma once

#include "layout/packing.h"
#include "rank/probes.h"

namespace jaxheap::JAXHEAP_ISA {

// As rounding_bound in _ops/noise.py.
template <class T>
constexpr T kRoundingBound = (sizeof(T) == 4 ? 32 : 1024) * std::numeric_limits<T>::epsilon();

// Whether M = B − R̄Rᵀ is Hermitian to rounding, so that there is nothing to divide. _is_hermitian
// in _ops/qr/derivative.py gives the bound. B may be null, for zero.
template <class N, class R = RealOf<N>>
class HermitianTest {
 public:
  // All three lie by rows. R is k × n, and may be negated. `scratch` has room for k + n numbers.
  JAXHEAP_INLINE HermitianTest(View<const N> r, View<const N> r_bar, View<const N> b, int64_t k,
                               int64_t n, R* scratch)
      : r_(r), r_bar_(r_bar), b_(b), k_(k), n_(n), bounds_(scratch) {
    R* const largest = scratch + k;
    ColumnMaxima(r_bar, k, n, largest);
    ColumnMaxima(b, b.data ? k : 0, k, bounds_);
    for (int64_t i = 0; i < k; ++i) {
      R sum = bounds_[i];
      int64_t j = i;
      if constexpr (kIsScalar<R>) {
        Vector<R> sums = {};
        for (; j + kLanes<R> <= n; j += kLanes<R>) {
          sums = MulAdd(Magnitude(LoadPacket(&r(i, j))), LoadVector(largest + j), sums);
        }
        sum += SumOfLanes(sums);
      }
      for (; j < n; ++j) sum = MulAdd(Magnitude(r(i, j)), largest[j], sum);
      bounds_[i] = sum * kRoundingBound<ScalarOf<R>>;
    }
  }

  // Tries the two ends of N's first column, which refute most cotangents. `sign` is that of R̄Rᵀ in
  // M.
  JAXHEAP_INLINE Mask<R> MayHold(int sign) const {
    Mask<R> holds = bounds_[0] < Splat<R>(std::numeric_limits<ScalarOf<R>>::infinity());
    for (int64_t i = 1; i < k_ && Any(holds); i = Max(i + 1, k_ - 1)) {
      N sum = N();
      for (int64_t j = 0; j < n_; ++j) {
        sum = Plus(sum, Minus(Mul(r_bar_(i, j), r_(0, j)), Conj(Mul(r_bar_(0, j), r_(i, j)))));
      }
      sum = Times(sum, Splat<R>(sign));
      if (b_.data) sum = Plus(sum, Minus(b_(i, 0), Conj(b_(0, i))));
      holds = holds & (Magnitude(sum) <= 2 * (bounds_[0] + bounds_[i]));
    }
    return holds;
  }

  JAXHEAP_NOINLINE Mask<R> Holds(View<const N> m, Mask<R> holds) const {
    for (int64_t i = 0; i < k_ && Any(holds); ++i) {
      holds = holds & (bounds_[i] < Splat<R>(std::numeric_limits<ScalarOf<R>>::infinity()));
      for (int64_t j = 0; j <= i; ++j) {
        holds = holds & (Magnitude(Minus(m(i, j), Conj(m(j, i)))) <= bounds_[i] + bounds_[j]);
      }
    }
    return holds;
  }

 private:
  static JAXHEAP_INLINE void ColumnMaxima(View<const N> x, int64_t rows, int64_t columns, R* out) {
    if constexpr (kIsScalar<R>) {
      for (int64_t j = 0; j < columns; ++j) out[j] = R();
      for (int64_t i = 0; i < rows; ++i) {
        int64_t j = 0;
        for (; j + kLanes<R> <= columns; j += kLanes<R>) {
          StoreVector(Max(LoadVector(out + j), Magnitude(LoadPacket(&x(i, j)))), out + j);
        }
        for (; j < columns; ++j) out[j] = Max(out[j], Magnitude(x(i, j)));
      }
    } else {
      // A group is in cache, so it can go down its columns, two at a time, in registers.
      for (int64_t j = 0; j < columns; j += 2) {
        const int64_t next = Min(j + 1, columns - 1);
        R left = R(), right = R();
        for (int64_t i = 0; i < rows; ++i) {
          left = Max(left, Magnitude(x(i, j))), right = Max(right, Magnitude(x(i, next)));
        }
        out[j] = left, out[next] = right;
      }
    }
  }

  const View<const N> r_, r_bar_, b_;
  const int64_t k_, n_;
  R* const bounds_;
};

// A 2-norm in one pass. Where the squares are out of range, it is good to a factor of their count.
template <class R>
struct Length {
  R squares = R(), sum = R(), largest = R();

  template <class N>
  JAXHEAP_INLINE void Add(N x) {
    squares += Abs2(x), sum += Magnitude(x), largest = Max(largest, Magnitude(x));
  }
  // NaN if any term is.
  R Value() const {
    const R root = Sqrt(squares);
    return root < largest ? largest : root < 2 * sum ? root : 2 * sum;
  }
};

// XᵀY or XᴴY, and the length of X, for two m × extra matrices that are read through the probes.
template <class N, bool kConjugate, class R = RealOf<N>>
struct ProbedProduct {
  N product[kProbes][kProbes] = {};
  Length<R> x_length;

  // `scratch` has room for kProbes · extra numbers.
  JAXHEAP_NOINLINE ProbedProduct(View<const N> x, View<const N> y, int64_t m, int64_t extra,
                                 R* scratch) {
    for (int64_t i = 0; i < kProbes * extra; ++i) scratch[i] = Splat<R>(Probe(i));
    for (int64_t i = 0; i < m; ++i) {
      N xs[kProbes] = {}, ys[kProbes] = {};
      for (int64_t j = 0; j < extra; ++j) {
        const N x_ij = kConjugate ? Conj(x(i, j)) : x(i, j), y_ij = y(i, j);
        JAXHEAP_UNROLL
        for (int z = 0; z < kProbes; ++z) {
          const R probe = scratch[kProbes * j + z];
          xs[z] = MulAdd(probe, x_ij, xs[z]), ys[z] = MulAdd(probe, y_ij, ys[z]);
        }
      }
      for (int w = 0; w < kProbes; ++w) {
        x_length.Add(xs[w]);
        JAXHEAP_UNROLL
        for (int z = 0; z < kProbes; ++z) product[w][z] = MulAdd(xs[w], ys[z], product[w][z]);
      }
    }
  }

  // The largest entry of the product plus or minus its adjoint.
  R Largest(int sign) const {
    R largest = R();
    for (int w = 0; w < kProbes; ++w) {
      for (int z = 0; z <= w; ++z) {
        largest =
            Max(largest, Magnitude(MulAdd(Splat<R>(sign), Conj(product[z][w]), product[w][z])));
      }
    }
    return largest;
  }
};

// The size of the skew part of S̄ᵀQ₂, and that of its noise, as Cotangent.of_columns in
// _ops/qr/basis.py.
template <class N, class R = RealOf<N>>
void MeasureBasisCotangent(View<const N> q2, View<const N> s_bar, int64_t m, int64_t extra,
                           R* scratch, N* sizes) {
  const ProbedProduct<N, false> probed(s_bar, q2, m, extra, scratch);
  sizes[0] = FromReal<N>(probed.Largest(-1) / 2);
  sizes[1] =
      FromReal<N>(probed.x_length.Value() * kRoundingBound<ScalarOf<R>> / Sqrt(Splat<R>(kProbes)));
}

// Clears S unless it is moderate beside dQ₁ and keeps Q unitary, as checked_tangent in the same
// file.
template <class N, class R = RealOf<N>>
void CheckBasisTangent(View<const N> q2, View<N> s, View<const N> dq1, int64_t m, int64_t k,
                       R* scratch) {
  const ProbedProduct<N, true> probed(s, q2, m, m - k, scratch);
  Length<R> cause;
  for (int64_t i = 0; i < m; ++i) {
    for (int64_t j = 0; j < k; ++j) cause.Add(dq1(i, j));
  }
  const R root_eps = Sqrt(Splat<R>(std::numeric_limits<ScalarOf<R>>::epsilon()));
  const R limit = cause.Value() * Sqrt(Splat<R>(kProbes));
  const Mask<R> keep =
      (root_eps * probed.x_length.Value() <= limit) & (probed.Largest(1) <= root_eps * limit);
  for (int64_t i = 0; i < m && Any(keep == 0); ++i) {
    for (int64_t j = 0; j < m - k; ++j) s(i, j) = Select(keep, s(i, j), N());
  }
}

// Ω ← (Ω + Ωᴴ) / 2
template <class N>
void KeepHermitianPart(View<N> omega, int64_t size) {
  for (int64_t i = 0; i < size; ++i) {
    for (int64_t j = 0; j <= i; ++j) {
      const N half = Times(Plus(omega(i, j), Conj(omega(j, i))), Splat<RealOf<N>>(0.5));
      omega(i, j) = half, omega(j, i) = Conj(half);
    }
  }
}

}  // namespace jaxheap::JAXHEAP_ISA
