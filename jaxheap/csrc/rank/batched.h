// Which columns of R are negligible, in the lanes layout. negligible_columns in _engines/rank.py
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
    diagonal = Energy(kEpsilon * Min(noise + static_cast<T>(rows) / 4, kMost));
    inverse = 1 / Energy(kEpsilon * Min(noise, kMost));
  }
};

template <class Cell>
class RankTest {
 public:
  using V = RealOf<Cell>;

  RankTest(Arena& arena, int64_t k)
      : k_(k), reciprocals_(arena.Take<Reciprocal<Cell>>(k)), negligible_(arena.Take<Mask<V>>(k)) {}

  // For the R of a matrix with this many rows, finds the negligible columns. Returns the lanes that
  // have any. `lower` and `inverse` are k × k scratch; the second may be r itself.
  JAXHEAP_INLINE Mask<V> Run(Matrix<Cell> r, int64_t rows, Matrix<Cell> lower,
                             Matrix<Cell> inverse) {
    Mask<V> deficient = {};
    const RankLimits<ScalarOf<V>> limits(rows);
    if (ClearlyFullRank(r, limits.diagonal)) {
      for (int64_t j = 0; j < k_; ++j) negligible_[j] = Mask<V>();
      return deficient;
    }
    // Row j of `lower` is column j of −R, scaled to unit length.
    for (int64_t j = 0; j < k_; ++j) {
      V largest = V(), energy = V();
      for (int64_t l = 0; l <= j; ++l) largest = Max(largest, Magnitude(r[l][j]));
      const V scale = ScaleOf(largest).inverse;
      for (int64_t l = 0; l <= j; ++l) {
        lower[j][l] = Times(r[l][j], scale);
        energy += Energy(lower[j][l]);
      }
      const Mask<V> tiny = negligible_[j] = Energy(lower[j][j]) <= limits.diagonal * energy;
      const V length = Sqrt(energy), factor = tiny ? V() : -1 / length;
      reciprocals_[j] = {Select(tiny, One<Cell>(), Inverse(lower[j][j])),
                         tiny ? Splat<V>(1) : length};
      for (int64_t l = 0; l < j; ++l) lower[j][l] = Times(lower[j][l], factor);
    }
    inverse.Clear();
    for (int64_t j = 0; j < k_; ++j) inverse[j][j] = One<Cell>();
    DivideByLower<Cell>(inverse, k_, lower, k_, reciprocals_, /*y_is_lower=*/true);
    for (int64_t j = 0; j < k_; ++j) {
      V energy = V();
      for (int64_t l = 0; l <= j; ++l) energy += Energy(inverse[j][l]);
      negligible_[j] |= ~(energy < limits.inverse);  // Overflow counts as long.
      deficient |= negligible_[j];
    }
    return deficient;
  }

  Mask<V>* negligible() const { return negligible_; }

 private:
  // With unit columns, the least singular value exceeds |det| / √e. That settles most small
  // matrices without the inverse.
  JAXHEAP_INLINE bool ClearlyFullRank(Matrix<Cell> r, ScalarOf<V> limit) const {
    V determinant = Splat<V>(1), least = determinant;  // both squared
    for (int64_t j = 0; j < k_; ++j) {
      const V diagonal = Energy(r[j][j]);
      V energy = diagonal;
      for (int64_t l = 0; l < j; ++l) energy += Energy(r[l][j]);
      determinant *= diagonal / energy;
      least = Min(least, diagonal);
    }
    // If a square was out of range, so is one of these.
    return !Any(~((determinant > 4 * limit) & (least > PowerOfTwo<V, -kLargestExponent<V> / 2>())));
  }

  const int64_t k_;
  Reciprocal<Cell>* const reciprocals_;
  Mask<V>* const negligible_;
};

template <class Cell>
class LanesSingular {
 public:
  LanesSingular(Arena& arena, const SingularProblem& problem)
      : p_(problem),
        r_(arena.TakeMatrix<Cell>(p_.k, p_.k)),
        lower_(arena.TakeMatrix<Cell>(p_.k, p_.k)),
        test_(arena, p_.k) {}

  void Run(Group group) {
    LoadGroup(p_.r, group, r_);
    Cell result = Select(test_.Run(r_, p_.rows, lower_, r_), One<Cell>(), Cell());
    StoreGroup(Matrix<Cell>{&result, 1, 1, 1}, group, p_.result);
  }

 private:
  const SingularProblem p_;
  const Matrix<Cell> r_, lower_;
  RankTest<Cell> test_;
};

}  // namespace jaxheap::JAXHEAP_ISA
