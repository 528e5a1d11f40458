// qr where a few matrices of a batch are smooth, so that their lanes alone are compensated.

#include "check.h"
#include "qr/problem.h"

namespace jaxheap::check {
namespace {

template <class E>
void CheckSmoothLanes() {
  for (const auto& [m, n] : {std::array<int64_t, 2>{131, 14}, {301, 14}, {301, 4}}) {
    context = std::string(typeid(E).name()) + ", " + std::to_string(m) + " x " + std::to_string(n);
    constexpr int64_t kCount = 32;
    Batch<E> a = Random<E>(kCount, m, n), q{kCount, m, n}, r{kCount, n, n};
    // Only the first columns are polynomials: more would make a stage rescale.
    for (int64_t i = 0; i < m; ++i) {
      for (int64_t j = 0; j < 3; ++j) a(1, i, j) = std::pow(i / (m - 1.0), j);
    }
    auto qr = [&, m = m, n = n](Batch<E>& a, Batch<E>& q, Batch<E>& r) {
      Run(QrProblem<Native<E>>{.batch = kCount,
                               .m = m,
                               .n = n,
                               .r_rows = n,
                               .a = a.data(),
                               .r = r.data(),
                               .q = q.data()},
          Pool());
    };
    Batch<E> copies = a, their_q = q, their_r = r, q_apart = q, r_apart = r;
    qr(a, q, r);
    for (int64_t b = 0; b < kCount; ++b) {
      for (int64_t c = 0; c < kCount; ++c) std::copy_n(a.At(b), m * n, copies.At(c));
      qr(copies, their_q, their_r);
      std::copy_n(their_q.At(b), m * n, q_apart.At(b));
      std::copy_n(their_r.At(b), n * n, r_apart.At(b));
    }
    Check(q == q_apart && r == r_apart, "every matrix agrees with a batch of its copies");
  }
}

JAXHEAP_SUITE(CheckSmoothLanes)

}  // namespace
}  // namespace jaxheap::check
