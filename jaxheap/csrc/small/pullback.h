// The backward pass of the reduced QR in the lanes layout. _engines/tangents.py derives it:
//
//     B = QᵀQ̄,   M = B − R̄Rᵀ,   N = the lower half of M − Mᴴ,
//     Ā = conj(Q) (R̄ + (N − B) R⁻ᵀ) + Q̄R⁻ᵀ,
//
// where the terms in −B and Q̄R⁻ᵀ cancel unless A is tall.
#pragma once

#include "problems/tangents.h"
#include "simd/packing.h"
#include "small/rank.h"

namespace jaxheap::JAXHEAP_ISA {

// The entries (i, j) and (j, i) of N from those of M, for i > j.
template <class N>
JAXHEAP_INLINE void FoldIntoLower(N& below, N& above) {
  below = Minus(below, Conj(above));
  above = N();
}

// A diagonal entry of N from that of M.
template <class N>
JAXHEAP_INLINE N ImaginaryPart(N x) {
  return Minus(x, FromReal<N>(Re(x)));
}

template <class Cell>
class LanesPullback {
 public:
  using V = RealOf<Cell>;

  LanesPullback(Arena& arena, const PullbackProblem& problem)
      : p_(problem),
        k_(Min(p_.m, p_.n)),
        q_(arena.TakeMatrix<Cell>(p_.m, k_)),
        r_(arena.TakeMatrix<Cell>(k_, p_.n)),
        r_bar_(arena.TakeMatrix<Cell>(k_, p_.n)),
        a_bar_(arena.TakeMatrix<Cell>(p_.m, p_.n)),
        m_(arena.TakeMatrix<Cell>(k_, k_)),
        b_(arena.TakeMatrix<Cell>(k_, k_)),
        reciprocals_(arena.Take<Reciprocal<Cell>>(k_)),
        rank_test_(arena, k_) {}

  void Run(Group group) {
    const int64_t m = p_.m, n = p_.n, k = k_;
    const bool tall = p_.q_bar && m > k;
    LoadGroup(p_.q, group, q_);
    LoadGroup(p_.r, group, r_);
    p_.r_bar ? LoadGroup(p_.r_bar, group, r_bar_) : r_bar_.Clear();
    const Mask<V> deficient = InvertDiagonal();
    for (int64_t i = 1; p_.r_bar && i < k; ++i) {
      for (int64_t j = 0; j < i; ++j) r_bar_[i][j] = Select(deficient, r_bar_[i][j], Cell());
    }
    for (int64_t i = 0; i < k; ++i) {
      for (int64_t j = i; j < n; ++j) r_[i][j] = Negative(r_[i][j]);
    }
    const View<Cell> q = q_, a_bar = a_bar_, minus_rt = View<Cell>(r_).Transposed();

    // Q̄ starts out where Ā will be.
    if (p_.q_bar) LoadGroup(p_.q_bar, group, a_bar_.Cells(0, k));
    for (int64_t i = 0; p_.q_bar && i < m; i += kRowsInCache) {
      AddProduct<Cell>(m_, i > 0, q.From(i, 0).Transposed(), a_bar.From(i, 0), k, k,
                       Min(kRowsInCache, m - i));
    }
    if (tall) std::memcpy(b_.data, m_.data, k * m_.stride * sizeof(Cell));
    if (p_.r_bar)
      AddProduct<Cell>(m_, p_.q_bar != nullptr, r_bar_, minus_rt, k, k, n, /*lower=*/true);
    for (int64_t i = 0; i < k; ++i) {
      for (int64_t j = 0; j < i; ++j) FoldIntoLower(m_[i][j], m_[j][i]);
      m_[i][i] = ImaginaryPart(m_[i][i]);
    }
    for (int64_t i = 0; tall && i < k; ++i) {
      for (int64_t j = 0; j < k; ++j) m_[i][j] = Minus(m_[i][j], b_[i][j]);
    }
    DivideByLower<Cell>(m_, k, minus_rt, k, reciprocals_, /*y_is_lower=*/!tall);
    for (int64_t i = 0; i < k; ++i) {
      for (int64_t j = 0; j < (tall ? k : i + 1); ++j) r_bar_[i][j] = Plus(r_bar_[i][j], m_[i][j]);
    }

    for (int64_t i = 0; i < m; i += kRowsInCache) {
      const int64_t rows = Min(kRowsInCache, m - i);
      if (tall) DivideByLower(a_bar.From(i, 0), rows, minus_rt, k, reciprocals_);
      if constexpr (kIsComplex<Cell>) {
        q_.Rows(i, rows).Update([](Cell x) JAXHEAP_LAMBDA { return Conj(x); });
      }
      AddProduct<Cell>(a_bar.From(i, 0), tall, q.From(i, 0), r_bar_, rows, n, k,
                       /*lower=*/!tall && !p_.r_bar);
    }
    StoreGroup(a_bar_, group, p_.a_bar);
  }

 private:
  static constexpr int64_t kRowsInCache = 36;

  // Finds the reciprocals of diag(R), with zero for a negligible column, and returns the lanes that
  // have one.
  JAXHEAP_INLINE Mask<V> InvertDiagonal() {
    const Mask<V> deficient = rank_test_.Run(r_, p_.m, m_, b_);
    for (int64_t j = 0; j < k_; ++j) {
      reciprocals_[j] = Reciprocal<Cell>::Of(r_[j][j]);
      reciprocals_[j].value = Select(rank_test_.negligible(j), Cell(), reciprocals_[j].value);
    }
    return deficient;
  }

  const PullbackProblem p_;
  const int64_t k_;
  const Matrix<Cell> q_, r_, r_bar_, a_bar_, m_, b_;
  Reciprocal<Cell>* const reciprocals_;
  RankTest<Cell> rank_test_;
};

}  // namespace jaxheap::JAXHEAP_ISA
