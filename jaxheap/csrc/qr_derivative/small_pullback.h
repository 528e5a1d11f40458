// The backward pass of one small or narrow matrix. batched_pullback.h has the formula.
#pragma once

#include "qr_derivative/single_pullback.h"
#include "qr_derivative/small.h"

namespace jaxheap::JAXHEAP_ISA {

template <class N>
class SmallQrPullback {
 public:
  JAXHEAP_LAYOUT_TYPES(N);

  SmallQrPullback(Arena& arena, const QrPullbackProblem<E>& problem)
      : p_(problem),
        f_(arena, p_.m, p_.n),
        lower_(f_.Take(arena, p_.r_bar ? f_.n : f_.k, f_.k)),
        t_(f_.Take(arena, f_.k, f_.n)),
        m_(f_.Take(arena, f_.k, f_.k)),
        b_(f_.Take(arena, p_.q_bar ? f_.k : 0, f_.k)),
        bounds_(arena.Take<V>(m_.width + t_.width)) {}

  void Run(Group group, const Pool& pool) const {
    const int64_t m = f_.m, n = f_.n, k = f_.k, index = group.first;
    const View<const E> q = MatrixIn(p_.q, index, m, k), q_bar = MatrixIn(p_.q_bar, index, m, k);
    const View<const E> r = MatrixIn(p_.r, index, k, n), r_bar = MatrixIn(p_.r_bar, index, k, n);
    const View<E> a_bar = MatrixIn(p_.a_bar, index, m, n);
    const QrPullbackProblem<E> alone{1, m, n, q.data, q_bar.data, r.data, r_bar.data, a_bar.data};
    const bool tall = p_.q_bar && m > k;
    LoadColumns(r.data, n, n, f_.r);
    if (p_.q_bar) {
      if (!f_.Invert(r)) return GeneralQrPullback(alone, pool);
      f_.Project(b_, q, false, q_bar);
    }
    const bool noise = p_.r_bar && LeavesOnlyNoise(r_bar);
    // A loss of RᴴR alone divides by nothing, whatever the rank.
    if (!p_.q_bar && !noise && !f_.Invert(r)) return GeneralQrPullback(alone, pool);

    if (!p_.r_bar) {
      StartFromB(), t_.Clear();
    } else if (!noise) {
      KeepUpperTriangle(t_);
      FindM(AsLeftFactor(t_, f_.r.data), Shape::kUpper);
    }
    const Matrix<Packet> transposed_inverse = lower_.Rows(0, k);
    if (tall || !noise) {
      noise ? m_.Clear() : Fold();
      if (tall) Subtract(m_, b_);
      TransposeUpper(f_.inverse, false, transposed_inverse);
      SmallGemm<E>(t_, true, AsLeftFactor(m_, f_.r.data), transposed_inverse,
                   {.a = tall ? Shape::kFull : Shape::kLower, .b = Shape::kLower});
    }
    if (kIsComplex<E>) Conjugate(t_);
    f_.Expand(a_bar, q, t_, tall || p_.r_bar ? Shape::kFull : Shape::kLower, /*conjugate=*/true,
              {tall ? q_bar.data : nullptr, k, 1}, transposed_inverse, Shape::kLower);
  }

 private:
  void StartFromB() const { std::memcpy(m_.data, b_.data, b_.rows * b_.width * sizeof(Packet)); }

  void FindM(View<const E> r_bar, Shape shape) const {
    if (p_.q_bar) StartFromB();
    SmallGemm<E>(m_, p_.q_bar != nullptr, r_bar, lower_, {.a = shape, .b = Shape::kLower});
  }

  // Loads R̄ and −Rᵀ, and returns whether the whole R̄ leaves only noise in N.
  bool LeavesOnlyNoise(View<const E> r_bar) const {
    LoadColumns(r_bar.data, f_.n, f_.n, t_);
    TransposeUpper(f_.r, /*negate=*/true, lower_);
    FindBounds();
    if (!CornerMayBeNoise()) return false;
    FindM(r_bar, Shape::kFull);
    return IsWithinBounds();
  }

  // Those of HermitianTest, with vectors along the rows of R̄, B and Rᵀ.
  void FindBounds() const {
    auto column_maxima = [](Matrix<Packet> x, int64_t c) JAXHEAP_LAMBDA {
      V largest = V();
      for (int64_t i = 0; i < x.rows; ++i) largest = Max(largest, Magnitude(x[i][c]));
      return largest;
    };
    V* const largest = bounds_ + m_.width;
    for (int64_t c = 0; c < t_.width; ++c) largest[c] = column_maxima(t_, c);
    for (int64_t c = 0; c < m_.width; ++c) {
      V sum = column_maxima(b_, c);
      for (int64_t j = c * kLanes<T>; j < f_.n; ++j) {
        sum += Magnitude(lower_[j][c]) * GetEntry<T>(largest, j);
      }
      bounds_[c] = sum * kRoundingBound<T>;
    }
  }

  // Tries the last entry in the first column of N alone, which refutes most cotangents.
  bool CornerMayBeNoise() const {
    const int64_t last = f_.k - 1;
    Packet sum = Packet();
    for (int64_t c = 0; c < t_.width; ++c) {
      sum = Plus(sum, Minus(Conj(Mul(t_[0][c], f_.r[last][c])), Mul(t_[last][c], f_.r[0][c])));
    }
    E entry = SumOfLanes(sum);
    if (p_.q_bar)
      entry = Plus(entry, Minus(GetEntry<E>(b_[last], 0), Conj(GetEntry<E>(b_[0], last))));
    return Magnitude(entry) <= 2 * (GetEntry<T>(bounds_, 0) + GetEntry<T>(bounds_, last));
  }

  bool IsWithinBounds() const {
    Mask<V> holds = V() == V();
    for (int64_t c = 0; c < m_.width; ++c) holds &= bounds_[c] < std::numeric_limits<T>::infinity();
    ForEachLowerPacket(m_, [&](int64_t i, int64_t c, Packet x, Packet y) JAXHEAP_LAMBDA {
      holds &= Magnitude(Minus(x, y)) <= bounds_[c] + GetEntry<T>(bounds_, i);
    });
    return !Any(~holds);
  }

  // Takes m_ from M to N.
  void Fold() const {
    const Matrix<Packet> m = m_;
    ForEachLowerPacket(
        m, [m](int64_t i, int64_t c, Packet x, Packet y) JAXHEAP_LAMBDA { m[i][c] = Minus(x, y); });
    KeepSkewHalf(m);
    if constexpr (kIsComplex<E>) {
      for (int64_t i = 0; i < m.rows; ++i) SetEntry(m[i], i, Times(GetEntry<E>(m[i], i), T(0.5)));
    }
  }

  const QrPullbackProblem<E> p_;
  const SmallFactors<E> f_;         // whose R, once inverted and transposed, is spare memory
  const Matrix<Packet> lower_;      // −Rᵀ, and then R⁻ᵀ
  const Matrix<Packet> t_, m_, b_;  // R̄ and then the factor of conj(Q); M and then N; B
  V* const bounds_;
};

}  // namespace jaxheap::JAXHEAP_ISA
