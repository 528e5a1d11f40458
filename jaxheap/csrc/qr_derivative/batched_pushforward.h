// The tangents of the reduced QR in the batched layout. _ops/qr/derivative.py derives them:
//
//     P = QᴴdA,   X = PR⁻¹,   Ω = the lower half of X, less its conjugate transpose,
//     dR = P − ΩR,   dQ = Q(Ω − X) + dA R⁻¹,
//
// where the terms in −X and dA R⁻¹ cancel unless A is tall.
#pragma once

#include "qr_derivative/batched.h"
#include "qr_derivative/problem.h"

namespace jaxheap::JAXHEAP_ISA {

template <class N>
class BatchedQrPushforward {
 public:
  JAXHEAP_LAYOUT_TYPES(N);

  BatchedQrPushforward(Arena& arena, const QrPushforwardProblem<E>& problem)
      : p_(problem),
        k_(Min(p_.m, p_.n)),
        q_(arena.TakeMatrix<Packet>(p_.m, k_)),
        da_(arena.TakeMatrix<Packet>(p_.m, p_.n)),
        dr_(arena.TakeMatrix<Packet>(k_, p_.n)),
        x_(arena.TakeMatrix<Packet>(k_, k_)),
        omega_(arena.TakeMatrix<Packet>(k_, k_)),
        r_solver_(arena, p_.m, p_.n) {}

  void Run(Group group, const Pool&) {
    const int64_t m = p_.m, n = p_.n, k = k_;
    const bool tall = m > k;
    const View<Packet> q = q_, da = da_, dr = dr_;
    LoadGroup(p_.q, group, q_);
    r_solver_.Load(p_.r, group);
    const auto deficient = r_solver_.Prepare(q, {nullptr, 0, 0}, /*forward=*/true, x_, omega_);
    LoadGroup(p_.da, group, da_);
    for (int64_t i = 0; i < m; i += kRowsInCache) {
      const int64_t rows = Min(kRowsInCache, m - i);
      Conjugate(q_.Rows(i, rows));
      GemmInLanes(dr, i > 0, q.From(i, 0).Transposed(), da.From(i, 0), k, n, rows);
      Conjugate(q_.Rows(i, rows));
    }
    for (int64_t i = 0; i < k; ++i) {
      for (int64_t j = 0; j < k; ++j) x_[i][j] = dr_[i][j];
    }
    r_solver_.Trsm(x_, k);
    for (int64_t i = 0; i < k; ++i) {
      for (int64_t j = 0; j < i; ++j) omega_[j][i] = Negative(Conj(omega_[i][j] = x_[i][j]));
      omega_[i][i] = ImaginaryPart(x_[i][i]);
    }

    for (int64_t j = 0; j < n; j += kTileColumns<Packet>) {
      const int64_t end = Min(j + kTileColumns<Packet>, n), depth = Min(end, k);
      GemmPanel<Packet, Packet>(dr.From(0, j), true, omega_, r_solver_.negated().From(0, j),
                                Any(deficient) ? k : depth, end - j, depth);
    }
    for (int64_t i = 0; i < k; ++i) {
      for (int64_t j = 0; j < i; ++j) dr_[i][j] = Select(deficient, dr_[i][j], Packet());
      for (int64_t j = 0; tall && j < k; ++j) omega_[i][j] = Minus(omega_[i][j], x_[i][j]);
    }
    StoreGroup(dr_, group, p_.dr);

    for (int64_t i = 0; i < m; i += kRowsInCache) {
      const int64_t rows = Min(kRowsInCache, m - i);
      if (tall) r_solver_.Trsm(da.From(i, 0), rows);
      GemmInLanes<Packet>(da.From(i, 0), tall, q.From(i, 0), omega_, rows, k, k);
    }
    StoreGroup(da_.Packets(0, k), group, p_.dq);
  }

 private:
  const QrPushforwardProblem<E> p_;
  const int64_t k_;
  const Matrix<Packet> q_, da_, dr_, x_, omega_;
  BatchedRSolver<Packet> r_solver_;
};

}  // namespace jaxheap::JAXHEAP_ISA
