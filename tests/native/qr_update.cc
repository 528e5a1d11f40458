// qr_update, over ragged shapes in both layouts.

#include "check.h"
#include "qr_update/problem.h"

namespace jaxheap::check {

namespace {

template <class E>
void CheckQrUpdate(int64_t count, int64_t m, int64_t k, int64_t n, int64_t p, Change change) {
  Describe<E>("qr_update", {count, m, k, n, p, static_cast<int64_t>(change)});
  const Threads threads(3);
  const Stalled stalled;
  // Q is part of a reflector, or of the identity, which spans the U of a removal.
  Batch<E> q{count, m, k}, w = Random<E>(count, m, 1), ut = Random<E>(count, p, m);
  std::vector<double> norms2(count);
  ForEach(w, [&](auto b, auto i, auto) { norms2[b] += std::norm(w(b, i, 0)); });
  auto narrow = [](Wide x) {
    if constexpr (std::is_floating_point_v<E>)
      return E(x.real());
    else
      return E(x);
  };
  ForEach(q, [&](auto b, auto i, auto j) {
    const Wide outer = Wide(w(b, i, 0)) * std::conj(Wide(w(b, j, 0))) / norms2[b];
    q(b, i, j) = narrow(Wide(i == j) - ((b + m) % 3 ? 2.0 : 0.0) * outer);
  });
  if (change == Change::kRemove) ForEach(ut, [&](auto b, auto s, auto i) { ut(b, s, i) = s == i; });
  Batch<E> r = Triangle<E>(count, k, n, change == Change::kBand ? p : 0), a{count, m, n};
  Batch<E> vh = Random<E>(count, p, n);
  ForEach(a, [&](auto b, auto i, auto j) {
    E sum = 0;
    for (int64_t l = 0; l < k; ++l) sum += q(b, i, l) * r(b, l, j);
    for (int64_t s = 0; change == Change::kAdd && s < p; ++s) sum += ut(b, s, i) * vh(b, s, j);
    a(b, i, j) = change == Change::kRemove && i < p ? 0 : sum;
  });

  const int64_t keep = change == Change::kRemove ? std::min(k, m - p) : k;
  auto qr_update = [&](const Pool& pool) {
    std::pair<Batch<E>, Batch<E>> factors{{count, m, keep}, {count, keep, n}};
    Run(QrUpdateProblem<Native<E>>{.batch = count,
                                   .m = m,
                                   .k = k,
                                   .n = n,
                                   .p = p,
                                   .change = change,
                                   .keep = keep,
                                   .q = q.data(),
                                   .r = r.data(),
                                   .ut = change == Change::kBand ? nullptr : ut.data(),
                                   .vh = change == Change::kAdd ? vh.data() : nullptr,
                                   .new_q = factors.first.data(),
                                   .new_r = factors.second.data()},
        pool);
    return factors;
  };
  auto factors = qr_update(threads.pool);
  const double tolerance = 30 * (m + n) * kEpsilon<E>;
  Check(IsPositiveTriangle(factors.second), "R is a positive triangle");
  Check(IsProduct(factors.first, false, factors.second, &a, tolerance), "QR is the new matrix");
  Check(IsProduct<E>(factors.first, true, factors.first, nullptr, tolerance), "Q is orthonormal");
  Check(factors == qr_update(stalled.pool), "a stalled pool agrees");
}

template <class E>
void CheckQrUpdates() {
  for (const int64_t count : {1, 19}) {
    for (const auto [m, k, n] : {std::array<int64_t, 3>{4, 1, 1},
                                 {4, 4, 4},
                                 {5, 4, 4},
                                 {9, 9, 3},
                                 {6, 6, 19},
                                 {37, 17, 17},
                                 {150, 3, 3}}) {
      for (const Change change : {Change::kAdd, Change::kRemove, Change::kBand}) {
        for (const int64_t p : {1, 3}) CheckQrUpdate<E>(count, m, k, n, p, change);
      }
    }
  }
  CheckQrUpdate<E>(1, 9001, 20, 20, 2, Change::kAdd);
}

JAXHEAP_SUITE(CheckQrUpdates)

}  // namespace

}  // namespace jaxheap::check
