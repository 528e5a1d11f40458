// Updates of triangles and of factorisations, over ragged shapes in both layouts.
#include <tuple>
#include <typeinfo>

#include "check.h"
#include "problems/refactor.h"
#include "problems/triangles.h"

namespace jaxheap::check {
namespace {

template <class E>
constexpr double kEpsilon = std::numeric_limits<decltype(std::abs(E()))>::epsilon();

template <class E>
void Describe(const char* what, std::initializer_list<int64_t> sizes) {
  context = std::string(what) + " " + typeid(E).name();
  for (const int64_t size : sizes) context += " " + std::to_string(size);
}

// Calls body(b, i, j) on every entry.
template <class E, class Body>
void ForEach(const Batch<E>& x, const Body& body) {
  for (int64_t b = 0; b < x.count; ++b) {
    for (int64_t i = 0; i < x.rows; ++i) {
      for (int64_t j = 0; j < x.columns; ++j) body(b, i, j);
    }
  }
}

template <class E>
Batch<E> Triangle(int64_t count, int64_t rows, int64_t columns, int64_t band = 0) {
  Batch<E> r = Random<E>(count, rows, columns);
  ForEach(r, [&](auto b, auto i, auto j) {
    if (i > j + band) r(b, i, j) = 0;
    if (i == j) r(b, i, j) -= 2 * std::sqrt(columns) + 2;
  });
  return r;
}

template <class E>
bool IsPositiveTriangle(Batch<E>& r) {
  bool good = true;
  ForEach(r, [&](auto b, auto i, auto j) {
    const Wide x = r(b, i, j);
    good &= i < j || (i > j ? x == 0.0 : x.imag() == 0 && x.real() >= 0);
  });
  return good;
}

// The largest entry of Σ sign·(XᴴY + YᴴX).
template <class E>
double GramError(std::initializer_list<std::tuple<double, Batch<E>*, Batch<E>*>> terms) {
  double worst = 0;
  ForEach(*std::get<1>(*terms.begin()), [&](auto b, auto i, auto j) {
    Wide sum = 0;
    for (const auto& [sign, x, y] : terms) {
      for (int64_t l = 0; l < x->rows; ++l) {
        sum += sign * std::conj(Wide((*x)(b, l, i))) * Wide((*y)(b, l, j));
        sum += sign * std::conj(Wide((*y)(b, l, i))) * Wide((*x)(b, l, j));
      }
    }
    if (!(std::abs(sum) <= worst) && worst == worst) worst = std::abs(sum);
  });
  return worst;
}

template <class E>
double Pairing(const Batch<E>& x, const Batch<E>& y) {
  double sum = 0;
  for (size_t i = 0; i < x.entries.size(); ++i) sum += (Wide(x.entries[i] * y.entries[i])).real();
  return sum;
}

template <class E>
void CheckTriangle(int64_t count, int64_t n, int64_t k, bool downdate) {
  Describe<E>(downdate ? "downdate" : "update", {count, n, k});
  const Threads threads(3);
  const double tolerance = 100 * (n + k) * kEpsilon<E>, sign = downdate ? -1 : 1;
  Batch<E> r = Triangle<E>(count, n, n), rows = Random<E>(count, k, n);
  // Every other matrix starts with a column of zeros, and may keep it.
  Batch<E> r_dot = Triangle<E>(count, n, n), rows_dot = Random<E>(count, k, n);
  for (int64_t b = 0; !downdate && b < count; b += 2) {
    for (int64_t i = 0; i < n; ++i) r(b, i, n / 2) = 0, r_dot(b, i, n / 2) = 1;
    for (int64_t i = 0; i < k && (b + n) % 4 < 2; ++i) rows(b, i, n / 2) = 0;
  }
  Batch<E> result{count, n, n}, turns{count, n, 2 * k + 1}, loose{count, 1, n}, skip = loose;
  Run<E>(AbsorbProblem{count, n, k, downdate, r.data(), rows.data(), result.data(), turns.data()},
         threads.pool);
  Check(IsPositiveTriangle(result), "the result is a positive triangle");
  Check(GramError<E>({{1, &r, &r}, {sign, &rows, &rows}, {-1, &result, &result}}) < tolerance,
        "the Gram matrices add up");
  Batch<E> plain{count, n, n}, alone{count, n, n};
  Run<E>(AbsorbProblem{count, n, k, downdate, r.data(), rows.data(), plain.data(), nullptr},
         threads.pool);
  Check(IsPositiveTriangle(plain) &&
            GramError<E>({{1, &plain, &plain}, {-1, &result, &result}}) < tolerance,
        "the result is the same without the turns");
  for (int64_t b = 0; b < count; ++b) {
    Run<E>(AbsorbProblem{1, n, k, downdate, &r(b, 0, 0), &rows(b, 0, 0), &alone(b, 0, 0), nullptr},
           Pool());
  }
  Check(alone == plain, "a matrix alone agrees with its batch");

  Run<E>(DependenceProblem{count, n, 1e-4, true, r.data(), loose.data()}, threads.pool);
  Run<E>(DependenceProblem{count, n, 1e-5, false, result.data(), skip.data()}, threads.pool);
  bool flagged = true;
  ForEach(loose, [&](auto b, auto, auto j) {
    flagged &= loose(b, 0, j) == E(!downdate && b % 2 == 0 && j >= n / 2);
    flagged &= skip(b, 0, j) == E(result(b, j, j) == E(0));
  });
  Check(flagged, "the dependent columns are flagged");

  const AbsorbDerivative at{
      count,        n,          k, downdate, r.data(), rows.data(), result.data(), turns.data(),
      loose.data(), skip.data()};
  Batch<E> dot{count, n, n}, bar = Random<E>(count, n, n), r_bar = dot, rows_bar{count, k, n};
  Run<E>(AbsorbPushforwardProblem{at, r_dot.data(), rows_dot.data(), dot.data()}, threads.pool);
  Run<E>(AbsorbPullbackProblem{at, bar.data(), r_bar.data(), rows_bar.data()}, threads.pool);
  Check(GramError<E>({{1, &r, &r_dot}, {sign, &rows, &rows_dot}, {-1, &result, &dot}}) <
            10 * tolerance,
        "the tangents of the Gram matrices add up");
  Check(std::abs(Pairing(bar, dot) - Pairing(r_bar, r_dot) - Pairing(rows_bar, rows_dot)) <
            tolerance * n * count,
        "the pullback is the transpose");
}

template <class E>
void CheckRefactor(int64_t count, int64_t m, int64_t k, int64_t n, int64_t p, Change change) {
  Describe<E>("refactor", {count, m, k, n, p, static_cast<int64_t>(change)});
  const Threads threads(3);
  const Stalled stalled;
  // Q is part of a reflector, or of the identity, which spans the U of a removal.
  Batch<E> q{count, m, k}, w = Random<E>(count, m, 1), ut = Random<E>(count, p, m);
  std::vector<double> energies(count);
  ForEach(w, [&](auto b, auto i, auto) { energies[b] += std::norm(w(b, i, 0)); });
  auto narrow = [](Wide x) {
    if constexpr (std::is_floating_point_v<E>)
      return E(x.real());
    else
      return E(x);
  };
  ForEach(q, [&](auto b, auto i, auto j) {
    const Wide outer = Wide(w(b, i, 0)) * std::conj(Wide(w(b, j, 0))) / energies[b];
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
  auto refactor = [&](const Pool& pool) {
    std::pair<Batch<E>, Batch<E>> factors{{count, m, keep}, {count, keep, n}};
    Run<E>(RefactorProblem{count, m, k, n, p, change, keep, q.data(), r.data(),
                           change == Change::kBand ? nullptr : ut.data(),
                           change == Change::kAdd ? vh.data() : nullptr, factors.first.data(),
                           factors.second.data()},
           pool);
    return factors;
  };
  auto factors = refactor(threads.pool);
  const double tolerance = 30 * (m + n) * kEpsilon<E>;
  Check(IsPositiveTriangle(factors.second), "R is a positive triangle");
  Check(IsProduct(factors.first, false, factors.second, &a, tolerance), "QR is the new matrix");
  Check(IsProduct<E>(factors.first, true, factors.first, nullptr, tolerance), "Q is orthonormal");
  Check(factors == refactor(stalled.pool), "a stalled pool agrees");
}

template <class E>
void CheckUpdates() {
  for (const int64_t count : {1, 19}) {
    for (const int64_t n : {1, 2, 7, 16, 35}) {
      for (const int64_t k : {1, 5}) {
        CheckTriangle<E>(count, n, k, false);
        CheckTriangle<E>(count, n, k, true);
      }
    }
    for (const auto [m, k, n] : {std::array<int64_t, 3>{4, 1, 1},
                                 {4, 4, 4},
                                 {5, 4, 4},
                                 {9, 9, 3},
                                 {6, 6, 19},
                                 {37, 17, 17},
                                 {150, 3, 3}}) {
      for (const Change change : {Change::kAdd, Change::kRemove, Change::kBand}) {
        for (const int64_t p : {1, 3}) CheckRefactor<E>(count, m, k, n, p, change);
      }
    }
  }
  CheckRefactor<E>(1, 9001, 20, 20, 2, Change::kAdd);
}

JAXHEAP_SUITE(CheckUpdates)

}  // namespace
}  // namespace jaxheap::check
