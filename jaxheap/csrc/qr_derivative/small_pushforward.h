// The tangents of one small or narrow matrix. batched_pushforward.h has the formula.
#pragma once

#include "qr_derivative/single_pushforward.h"
#include "qr_derivative/small.h"

namespace jaxheap::JAXHEAP_ISA {

template <class N>
class SmallQrPushforward {
 public:
  JAXHEAP_LAYOUT_TYPES(N);

  SmallQrPushforward(Arena& arena, const QrPushforwardProblem<E>& problem)
      : p_(problem),
        f_(arena, p_.m, p_.n),
        dr_(f_.Take(arena, f_.k, f_.n)),
        x_(f_.Take(arena, f_.k, f_.k)),
        omega_(f_.Take(arena, f_.k, f_.k)),
        spare_(f_.Take(arena, kIsComplex<E> ? f_.k : 0, f_.k).data) {}

  void Run(Group group, const Pool& pool) const {
    const int64_t m = f_.m, n = f_.n, k = f_.k, index = group.first;
    const View<const E> q = MatrixIn(p_.q, index, m, k), da = MatrixIn(p_.da, index, m, n);
    const View<const E> r = MatrixIn(p_.r, index, k, n);
    const View<E> dq = MatrixIn(p_.dq, index, m, k), dr = MatrixIn(p_.dr, index, k, n);
    LoadColumns(r.data, n, n, f_.r);
    if (!f_.Invert(r))
      return GeneralQrPushforward<E>({1, m, n, q.data, r.data, da.data, dq.data, dr.data}, pool);
    const bool tall = m > k;

    f_.Project(dr_, q, /*conjugate=*/true, da);
    SmallGemm<E>(x_, false, AsLeftFactor(dr_.Packets(0, x_.width), spare_), f_.inverse,
                 {.b = Shape::kUpper, .c = tall ? Shape::kFull : Shape::kLower});
    FindOmega();

    f_.r.Update([](Packet x) JAXHEAP_LAMBDA { return Negative(x); });
    SmallGemm<E>(dr_, true, AsLeftFactor(omega_, spare_), f_.r,
                 {.b = Shape::kUpper, .c = Shape::kUpper});
    KeepUpperTriangle(dr_);
    StoreColumns(dr_, n, dr.data, n);

    if (tall) Subtract(omega_, x_);
    f_.Expand(dq, q, omega_, Shape::kFull, false, {tall ? da.data : nullptr, n, 1}, f_.inverse,
              Shape::kUpper);
  }

 private:
  void FindOmega() const {
    const Matrix<Packet> x = x_, omega = omega_;
    for (int64_t p = 0; p < x.width; ++p) {
      const int64_t top = p * kLanes<T>, count = Min<int64_t>(kLanes<T>, x.rows - top);
      for (int64_t i = top; i < top + count; ++i) {
        for (int64_t c = 0; c < p; ++c) omega[i][c] = x[i][c];
      }
      for (int64_t c = p; c < x.width; ++c) {
        TransposedSquare<Packet>(x, c * kLanes<T>, p)
            .ForEachRow(count, [&](int i, Packet opposite) JAXHEAP_LAMBDA {
              Packet row = Negative(Conj(opposite));
              if (c == p) {
                const V past = PastDiagonal<V>(i, 0);
                row = Select(past < 0, x[top + i][c], row);
                row = Select(past == 0, ImaginaryPart(row), row);
              }
              omega[top + i][c] = row;
            });
      }
    }
  }

  const QrPushforwardProblem<E> p_;
  const SmallFactors<E> f_;
  const Matrix<Packet> dr_, x_, omega_;
  Packet* const spare_;
};

}  // namespace jaxheap::JAXHEAP_ISA
