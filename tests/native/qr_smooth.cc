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
    auto qr = [&, m = m, n = n](int64_t first, int64_t count, Batch<E>& q, Batch<E>& r) {
      Run(QrProblem<Native<E>>{.batch = count,
                               .m = m,
                               .n = n,
                               .r_rows = n,
                               .a = a.At(first),
                               .r = r.At(first),
                               .q = q.At(first)},
          Pool());
    };
    Batch<E> q_alone = q, r_alone = r;
    qr(0, kCount, q, r);
    for (int64_t b = 0; b < kCount; ++b) qr(b, 1, q_alone, r_alone);
    Check(q == q_alone && r == r_alone, "every matrix alone agrees with its batch");
  }
}

JAXHEAP_SUITE(CheckSmoothLanes)

}  // namespace
}  // namespace jaxheap::check
