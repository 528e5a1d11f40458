// The backward pass of the reduced QR in the batched layout. _ops/qr/derivative.py derives it:
//
//     B = QᵀQ̄,   M = B − R̄Rᵀ,   N = the lower half of M − Mᴴ,
//     Ā = conj(Q) (R̄ + (N − B) R⁻ᵀ) + Q̄R⁻ᵀ,
//
// where the terms in −B and Q̄R⁻ᵀ cancel unless A is tall. If the whole R̄ leaves only noise in N,
// that is dropped. Otherwise R̄ is cut to the entries of R that can move.
#pragma once

#include "qr_derivative/batched.h"
#include "qr_derivative/noise.h"
#include "qr_derivative/problem.h"

namespace jaxheap::JAXHEAP_ISA {

// The entries (i, j) and (j, i) of N from those of M, for i > j.
template <class N>
JAXHEAP_INLINE void FoldIntoLower(N& below, N& above) {
  below = Minus(below, Conj(above));
  above = N();
}

template <class N>
class BatchedQrPullback {
 public:
  JAXHEAP_LAYOUT_TYPES(N);

  BatchedQrPullback(Arena& arena, const QrPullbackProblem<E>& problem)
      : p_(problem),
        k_(Min(p_.m, p_.n)),
        q_(arena.TakeMatrix<Packet>(p_.m, k_)),
        r_bar_(arena.TakeMatrix<Packet>(k_, p_.n)),
        a_bar_(arena.TakeMatrix<Packet>(p_.m, p_.n)),
        m_(arena.TakeMatrix<Packet>(k_, k_)),
        b_(arena.TakeMatrix<Packet>(k_, k_)),
        numbers_(arena.Take<V>(k_ + p_.n)),
        r_solver_(arena, p_.m, p_.n) {}

  void Run(Group group, const Pool&) {
    const int64_t m = p_.m, n = p_.n, k = k_;
    const bool tall = p_.q_bar && m > k;
    const View<Packet> q = q_, a_bar = a_bar_;
    LoadGroup(p_.q, group, q_);
    // Q̄ starts out where Ā will be.
    if (p_.q_bar) LoadGroup(p_.q_bar, group, a_bar_.Packets(0, k));
    const View<Packet> q_bar(p_.q_bar ? a_bar.data : nullptr, a_bar.down, 1);
    r_solver_.Load(p_.r, group);
    Mask<V> noise = {};
    if (!p_.q_bar) LoadRBar(group), noise = LeavesOnlyNoise(r_solver_.loaded());
    // A loss of RᴴR alone divides by nothing, whatever the rank.
    if (Any(~noise)) {
      const Mask<V> deficient = r_solver_.Prepare(q, q_bar, /*forward=*/false, m_, b_);
      if (p_.q_bar) LoadRBar(group);  // while the divisions are under way
      AddQuotient(deficient, noise);
    }

    for (int64_t i = 0; i < m; i += kRowsInCache) {
      const int64_t rows = Min(kRowsInCache, m - i);
      if (tall) r_solver_.TrsmTransposed(a_bar.From(i, 0), rows);
      Conjugate(q_.Rows(i, rows));
      GemmInLanes<Packet>(a_bar.From(i, 0), tall, q.From(i, 0), r_bar_, rows, n, k,
                          /*lower=*/!tall && !p_.r_bar);
    }
    StoreGroup(a_bar_, group, p_.a_bar);
  }

 private:
  JAXHEAP_INLINE void LoadRBar(Group group) const {
    p_.r_bar ? LoadGroup(p_.r_bar, group, r_bar_) : r_bar_.Clear();
  }

  // Takes r_bar_ to the factor of conj(Q). `noise` is known already if there is no Q̄.
  JAXHEAP_INLINE void AddQuotient(Mask<V> deficient, Mask<V> noise) const {
    const int64_t m = p_.m, k = k_;
    const bool tall = p_.q_bar && m > k;
    for (int64_t i = 0; p_.q_bar && i < m; i += kRowsInCache) {
      GemmInLanes<Packet>(m_, i > 0, View<Packet>(q_).From(i, 0).Transposed(),
                          View<Packet>(a_bar_).From(i, 0), k, k, Min(kRowsInCache, m - i));
    }
    if (tall) std::memcpy(b_.data, m_.data, k * m_.stride * sizeof(Packet));
    if (p_.r_bar) SubtractRBar(deficient, noise);
    for (int64_t i = 0; i < k; ++i) {
      for (int64_t j = 0; j < i; ++j) FoldIntoLower(m_[i][j], m_[j][i]);
      m_[i][i] = ImaginaryPart(m_[i][i]);
    }
    for (int64_t i = 0; tall && i < k; ++i) {
      for (int64_t j = 0; j < k; ++j) m_[i][j] = Minus(m_[i][j], b_[i][j]);
    }
    r_solver_.TrsmTransposed(m_, k, /*y_is_lower=*/!tall);
    for (int64_t i = 0; i < k; ++i) {
      for (int64_t j = 0; j < (tall ? k : i + 1); ++j) r_bar_[i][j] = Plus(r_bar_[i][j], m_[i][j]);
    }
  }

  // Adds R̄ times the transpose of ±R to m_, which holds B if there is a Q̄.
  JAXHEAP_INLINE void AddProduct(View<Packet> r) const {
    GemmInLanes<Packet>(m_, p_.q_bar != nullptr, r_bar_, r.Transposed(), k_, k_, p_.n,
                        /*lower=*/true);
  }

  // The lanes in which the whole R̄ leaves only noise in N, from −R, or from R if there is no B.
  JAXHEAP_INLINE Mask<V> LeavesOnlyNoise(View<Packet> r) const {
    const View<Packet> b(p_.q_bar ? m_.data : nullptr, m_.stride, 1);
    const HermitianTest<Packet> test(r, View<Packet>(r_bar_), b, k_, p_.n, numbers_);
    const Mask<V> possible = test.MayHold(1);
    if (!Any(possible)) return possible;
    const size_t bytes = p_.q_bar ? k_ * m_.stride * sizeof(Packet) : 0;
    std::memcpy(b_.data, m_.data, bytes);
    AddProduct(r);
    const Mask<V> noise = test.Holds(View<Packet>(m_), possible);
    if (Any(~noise)) std::memcpy(m_.data, b_.data, bytes);
    return noise;
  }

  // Takes m_ from B to M, or to zero where N is noise.
  JAXHEAP_INLINE void SubtractRBar(Mask<V> deficient, Mask<V> noise) const {
    if (p_.q_bar) noise = LeavesOnlyNoise(r_solver_.negated());
    if (!Any(~noise)) return m_.Clear();
    const Mask<V> whole = deficient | noise;
    for (int64_t i = 1; i < k_; ++i) {
      for (int64_t j = 0; j < i; ++j) r_bar_[i][j] = Select(whole, r_bar_[i][j], Packet());
    }
    AddProduct(r_solver_.negated());
    if (Any(noise)) m_.Update([&](Packet x) JAXHEAP_LAMBDA { return Select(noise, Packet(), x); });
  }

  const QrPullbackProblem<E> p_;
  const int64_t k_;
  const Matrix<Packet> q_, r_bar_, a_bar_, m_, b_;
  V* const numbers_;
  BatchedRSolver<Packet> r_solver_;
};

}  // namespace jaxheap::JAXHEAP_ISA
