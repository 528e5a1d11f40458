// R as the derivative divides by it, in the batched layout.
#pragma once

#include "qr_derivative/pivot_mask.h"
#include "rank/batched.h"

namespace jaxheap::JAXHEAP_ISA {

template <class N>
class BatchedRSolver {
 public:
  JAXHEAP_LAYOUT_TYPES(N);

  BatchedRSolver(Arena& arena, int64_t m, int64_t n)
      : m_(m),
        k_(Min(m, n)),
        r_(arena.TakeMatrix<Packet>(k_, n)),
        reciprocals_(arena.Take<Reciprocal<Packet>>(2 * k_)),
        numbers_(arena.Take<V>(3 * k_)),
        rank_test_(arena, k_) {}

  void Load(const E* r, Group group) const { LoadGroup(r, group, r_); }

  // Negates R for the solves, and returns the lanes that lack full rank. Q̄ may be null. The others
  // are k × k scratch.
  JAXHEAP_NOINLINE Mask<V> Prepare(View<Packet> q, View<Packet> q_bar, bool forward,
                                   const Matrix<Packet>& first, const Matrix<Packet>& second) {
    const Mask<V> deficient = rank_test_.Run(r_, m_, first, second);
    Mask<V>* const skip = rank_test_.negligible();
    if (Any(deficient))
      RefinePivotMask<Packet>(q, View<Packet>(r_), q_bar, m_, r_.width, forward,
                              rank_test_.gains2(), numbers_, skip);
    for (int64_t i = 0; i < k_; ++i) {
      Reciprocal<Packet> reciprocal = Reciprocal<Packet>::Of(r_[i][i]);
      reciprocal.value = Select(skip[i], Packet(), reciprocal.value);
      reciprocals_[i] = reciprocals_[2 * k_ - 1 - i] = reciprocal;
      for (int64_t j = i; j < r_.width; ++j) r_[i][j] = Negative(r_[i][j]);
    }
    return deficient;
  }

  // R once it is loaded, and −R once it is prepared.
  View<Packet> loaded() const { return r_; }
  View<Packet> negated() const { return r_; }

  // Y ← Y·R⁻ᵀ
  JAXHEAP_INLINE void TrsmTransposed(View<Packet> y, int64_t rows, bool y_is_lower = false) const {
    TrsmRightLower(y, rows, negated().Transposed(), k_, reciprocals_, y_is_lower);
  }

  // Y ← Y·R⁻¹. Read backwards, R is lower triangular.
  JAXHEAP_INLINE void Trsm(View<Packet> y, int64_t rows) const {
    TrsmRightLower<Packet>({&y(0, k_ - 1), y.down, -1}, rows, {r_[k_ - 1] + k_ - 1, -r_.stride, -1},
                           k_, reciprocals_ + k_);
  }

 private:
  const int64_t m_, k_;
  const Matrix<Packet> r_;
  Reciprocal<Packet>* const reciprocals_;  // of the diagonal, forwards and then backwards
  V* const numbers_;
  RankTest<Packet> rank_test_;
};

// A diagonal entry of N from that of M, or of Ω from that of X.
template <class N>
JAXHEAP_INLINE N ImaginaryPart(N x) {
  return Minus(x, FromReal<N>(Re(x)));
}

}  // namespace jaxheap::JAXHEAP_ISA
