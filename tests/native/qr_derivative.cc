// The derivative of the reduced QR of one matrix, and of a batch, against the formula in plain
// loops.

#include "check.h"
#include "qr_derivative/problem.h"

namespace jaxheap::check {
namespace {

using Dense = Batch<Wide>;

template <class Entry>
Dense Tabulate(int64_t rows, int64_t columns, const Entry& entry) {
  Dense x{1, rows, columns};
  ForEach(x, [&](auto, auto i, auto j) { x(0, i, j) = entry(i, j); });
  return x;
}

Dense Product(Dense x, Dense y) {
  return Tabulate(x.rows, y.columns, [&](auto i, auto j) {
    Wide sum = 0;
    for (int64_t l = 0; l < x.columns; ++l) sum += x(0, i, l) * y(0, l, j);
    return sum;
  });
}

Dense Adjoint(Dense x) {
  return Tabulate(x.columns, x.rows, [&](auto i, auto j) { return std::conj(x(0, j, i)); });
}

template <class E>
Dense Widened(Batch<E>& x) {
  return Tabulate(x.rows, x.columns, [&](auto i, auto j) { return x(0, i, j); });
}

template <class E>
Batch<E> Repeated(Dense x, int64_t count) {
  Batch<E> copies{count, x.rows, x.columns};
  ForEach(copies, [&](auto b, auto i, auto j) {
    if constexpr (std::is_floating_point_v<E>) {
      copies(b, i, j) = x(0, i, j).real();
    } else {
      copies(b, i, j) = E(x(0, i, j));
    }
  });
  return copies;
}

template <class E>
bool IsNear(Batch<E>& x, Dense y, double tolerance) {
  bool near = true;
  ForEach(x, [&](auto b, auto i, auto j) {
    near &= std::abs(Wide(x(b, i, j)) - y(0, i, j)) <= tolerance;
  });
  return near;
}

// The leading columns of x, times R⁻¹.
Dense Quotient(Dense x, Dense r) {
  Dense y{1, x.rows, r.rows};
  ForEach(y, [&](auto, auto i, auto j) {
    Wide sum = x(0, i, j);
    for (int64_t l = 0; l < j; ++l) sum -= y(0, i, l) * r(0, l, j);
    y(0, i, j) = sum / r(0, j, j);
  });
  return y;
}

// The formula is linear algebra on any Q, so this one is not made orthonormal.
template <class E>
void CheckDerivative(int64_t count, int64_t m, int64_t n) {
  const int64_t k = std::min(m, n);
  auto repeat = [&](Batch<E> x) { return Repeated<E>(Widened(x), count); };
  Batch<E> q = repeat(Random<E>(1, m, k)), r = repeat(Triangle<E>(1, k, n));
  Batch<E> da = repeat(Random<E>(1, m, n)), dq{count, m, k}, dr{count, k, n};
  for (E& entry : q.entries) entry /= Real<E>(std::sqrt(m));
  const double tolerance = 10 * (m + n) * kEpsilon<E>;
  const Threads threads(3);
  Run(QrPushforwardProblem<Native<E>>{count, m, n, q.data(), r.data(), da.data(), dq.data(),
                                      dr.data()},
      threads.pool);

  Dense p = Product(Adjoint(Widened(q)), Widened(da)), x = Quotient(p, Widened(r));
  Dense omega = Tabulate(k, k, [&](auto i, auto j) {
    return i > j ? x(0, i, j) : i < j ? -std::conj(x(0, j, i)) : Wide(0, x(0, i, i).imag());
  });
  Dense turned = Product(omega, Widened(r)), along = Product(Widened(q), omega);
  Dense spanned = Product(Widened(q), x), whole = Quotient(Widened(da), Widened(r));
  auto expected_dr = [&](auto i, auto j) { return i > j ? 0 : p(0, i, j) - turned(0, i, j); };
  auto expected_dq = [&](auto i, auto j) {
    return along(0, i, j) + (m > k ? whole(0, i, j) - spanned(0, i, j) : 0);
  };
  Check(IsNear(dr, Tabulate(k, n, expected_dr), tolerance), "dR = QᴴdA − ΩR");
  Check(IsNear(dq, Tabulate(m, k, expected_dq), tolerance), "dQ = QΩ + (I − QQᴴ) dA R⁻¹");

  auto pullback = [&](Batch<E>* q_bar, Batch<E>* r_bar) {
    Batch<E> a_bar{count, m, n};
    Run(QrPullbackProblem<Native<E>>{count, m, n, q.data(), q_bar ? q_bar->data() : nullptr,
                                     r.data(), r_bar ? r_bar->data() : nullptr, a_bar.data()},
        threads.pool);
    return a_bar;
  };
  Batch<E> q_bar = Random<E>(count, m, k), r_bar = Random<E>(count, k, n);
  Batch<E> from_q = pullback(&q_bar, nullptr), from_r = pullback(nullptr, &r_bar);
  Batch<E> from_both = pullback(&q_bar, &r_bar);
  Check(PairAlike<E>({{&q_bar, &dq}}, {{&from_q, &da}}), "the pullback of Q̄ is the transpose");
  Check(PairAlike<E>({{&r_bar, &dr}}, {{&from_r, &da}}), "the pullback of R̄ is the transpose");
  Check(PairAlike<E>({{&q_bar, &dq}, {&r_bar, &dr}}, {{&from_both, &da}}), "and so is their sum");

  // The column of Q at a zero pivot is held still. The matrices beside it do not notice.
  const Batch<E> regular = r;
  r(count - 1, k - 1, k - 1) = 0;
  Batch<E> skipping = pullback(&q_bar, &r_bar);
  Run(QrPushforwardProblem<Native<E>>{count, m, n, q.data(), r.data(), da.data(), dq.data(),
                                      dr.data()},
      threads.pool);
  Check(PairAlike<E>({{&q_bar, &dq}, {&r_bar, &dr}}, {{&skipping, &da}}), "both modes skip alike");
  Check(std::equal(skipping.entries.begin(), skipping.entries.end() - m * n,
                   from_both.entries.begin()),
        "a zero pivot leaves the other matrices alone");
  r = regular;

  // A loss of RᴴR has R̄ = conj(RH) for a Hermitian H. Dividing its noise by a pivot would show.
  for (const double pivot : {100 * std::sqrt(kEpsilon<E>), 1e4 * kEpsilon<E>, 0.0}) {
    for (int64_t b = 0; b < count; ++b) r(b, k / 2, k / 2) = pivot;
    Batch<E> root = Random<E>(1, 2, n);
    Dense moved = Product(Product(Widened(r), Adjoint(Widened(root))), Widened(root));
    Dense gradient = Product(Widened(q), moved);
    for (Dense* x : {&moved, &gradient}) {
      for (Wide& entry : x->entries) entry = std::conj(entry);
    }
    r_bar = Repeated<E>(moved, count);
    Batch<E> found = pullback(nullptr, &r_bar);
    Check(IsNear(found, gradient, tolerance * std::sqrt(n)), "noise is not divided");
    r_bar(count - 1, 0, k - 1) += 1;
    Batch<E> mixed = pullback(nullptr, &r_bar);
    Check(std::equal(mixed.entries.begin(), mixed.entries.end() - m * n, found.entries.begin()),
          "a true term leaves the other matrices alone");
  }
}

template <class E>
void CheckDerivatives() {
  const std::array<int64_t, 3> shapes[] = {{1, 4, 4},   {1, 9, 5},   {1, 5, 19},  {1, 30, 1},
                                           {1, 16, 16}, {1, 200, 7}, {1, 41, 18}, {1, 35, 35},
                                           {2, 21, 38}, {17, 11, 6}, {1, 70, 67}};
  for (const auto& [count, m, n] : shapes) {
    Describe<E>("derivative", {count, m, n});
    CheckDerivative<E>(count, m, n);
  }
}

JAXHEAP_SUITE(CheckDerivatives)

}  // namespace
}  // namespace jaxheap::check
