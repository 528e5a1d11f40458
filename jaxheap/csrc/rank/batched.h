// Which columns of R are negligible, in the batched layout. negligible_columns in _ops/rank.py
// gives the reasons: scaled to unit columns, R has a tiny diagonal entry there, or R⁻¹ a long
// column.
#pragma once

#include "blas/microkernels.h"
#include "layout/packing.h"
#include "rank/problem.h"

namespace jaxheap::JAXHEAP_ISA {

// The squares of the two limits, for the R of a matrix with this many rows.
template <class T>
struct RankLimits {
  T diagonal, inverse;

  explicit RankLimits(int64_t rows) {
    constexpr T kEpsilon = std::numeric_limits<T>::epsilon(), kMost = 24;
    const T noise = 2 + Sqrt(static_cast<T>(rows)) / 2;
    diagonal = Abs2(kEpsilon * Min(noise + static_cast<T>(rows) / 4, kMost));
    inverse = 1 / Abs2(kEpsilon * Min(noise, kMost));
  }
};

template <class Packet>
class RankTest {
 public:
  using V = RealOf<Packet>;

  RankTest(Arena& arena, int64_t k)
      : k_(k),
        reciprocals_(arena.Take<Reciprocal<Packet>>(k)),
        gains2_(arena.Take<V>(k)),
        negligible_(arena.Take<Mask<V>>(k)) {}

  // For the R of a matrix with this many rows, finds the negligible columns. Returns the lanes that
  // have any. `lower` and `inverse` are k × k scratch; the second may be r itself.
  JAXHEAP_INLINE Mask<V> Run(Matrix<Packet> r, int64_t rows, Matrix<Packet> lower,
                             Matrix<Packet> inverse) {
    Mask<V> deficient = {};
    const RankLimits<ScalarOf<V>> limits(rows);
    if (ClearlyFullRank(r, limits.diagonal)) {
      for (int64_t j = 0; j < k_; ++j) negligible_[j] = Mask<V>();
      return deficient;
    }
    // Row j of `lower` is column j of −R, scaled to unit length.
    for (int64_t j = 0; j < k_; ++j) {
      V largest = V(), norm2 = V();
      for (int64_t l = 0; l <= j; ++l) largest = Max(largest, Magnitude(r[l][j]));
      const V scale = ScaleOf(largest).inverse;
      for (int64_t l = 0; l <= j; ++l) {
        lower[j][l] = Times(r[l][j], scale);
        norm2 += Abs2(lower[j][l]);
      }
      const Mask<V> tiny = negligible_[j] = Abs2(lower[j][j]) <= limits.diagonal * norm2;
      const V length = Sqrt(norm2), factor = tiny ? V() : -1 / length;
      reciprocals_[j] = {Select(tiny, One<Packet>(), Inverse(lower[j][j])),
                         tiny ? Splat<V>(1) : length};
      for (int64_t l = 0; l < j; ++l) lower[j][l] = Times(lower[j][l], factor);
    }
    inverse.Clear();
    for (int64_t j = 0; j < k_; ++j) inverse[j][j] = One<Packet>();
    TrsmRightLower<Packet>(inverse, k_, lower, k_, reciprocals_, /*y_is_lower=*/true);
    for (int64_t j = 0; j < k_; ++j) {
      V norm2 = V();
      for (int64_t l = 0; l <= j; ++l) norm2 += Abs2(inverse[j][l]);
      gains2_[j] = norm2;
      negligible_[j] |= ~(norm2 < limits.inverse);  // Overflow counts as long.
      deficient |= negligible_[j];
    }
    return deficient;
  }

  Mask<V>* negligible() const { return negligible_; }
  // The squared lengths of the inverse's columns, if any column is negligible.
  const V* gains2() const { return gains2_; }

 private:
  // With unit columns, the least singular value exceeds |det| / √e. That settles most small
  // matrices without the inverse.
  JAXHEAP_INLINE bool ClearlyFullRank(Matrix<Packet> r, ScalarOf<V> limit) const {
    V determinant = Splat<V>(1), least = determinant;  // both squared
    for (int64_t j = 0; j < k_; ++j) {
      const V diagonal = Abs2(r[j][j]);
      V norm2 = diagonal;
      for (int64_t l = 0; l < j; ++l) norm2 += Abs2(r[l][j]);
      determinant *= diagonal / norm2;
      least = Min(least, diagonal);
    }
    // If a square was out of range, so is one of these.
    return !Any(~((determinant > 4 * limit) & (least > PowerOfTwo<V, -kLargestExponent<V> / 2>())));
  }

  const int64_t k_;
  Reciprocal<Packet>* const reciprocals_;
  V* const gains2_;
  Mask<V>* const negligible_;
};

template <class N>
class BatchedRankDeficient {
 public:
  JAXHEAP_LAYOUT_TYPES(N);

  BatchedRankDeficient(Arena& arena, const RankDeficientProblem<E>& problem)
      : p_(problem),
        r_(arena.TakeMatrix<Packet>(p_.k, p_.k)),
        lower_(arena.TakeMatrix<Packet>(p_.k, p_.k)),
        test_(arena, p_.k) {}

  void Run(Group group, const Pool&) {
    LoadGroup(p_.r, group, r_);
    const Bits<V> flag = test_.Run(r_, p_.rows, lower_, r_) & 1;
    StoreIntegers(&flag, 1, group, p_.result);
  }

 private:
  const RankDeficientProblem<E> p_;
  const Matrix<Packet> r_, lower_;
  RankTest<Packet> test_;
};

}  // namespace jaxheap::JAXHEAP_ISA
