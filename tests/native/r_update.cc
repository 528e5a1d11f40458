// r_update, its derivative and dependent_columns, over ragged shapes in both layouts.
#include <cmath>
#include <cstring>
#include <tuple>

#include "check.h"
#include "r_update/problem.h"
#include "rank/problem.h"

namespace jaxheap::check {
namespace {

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

// The bits are those of an update into other memory, whatever lies below the diagonal.
template <class E>
void CheckInPlace(Batch<E> r, Batch<E>& rows, bool downdate, const Batch<E>& expected) {
  const Threads threads(3);
  ForEach(r, [&](auto b, auto i, auto j) {
    if (j < i && (b + i) % 3 != 0 && j == (b + 5 * i) % i) r(b, i, j) = j % 2 ? NAN : -0.0;
  });
  Run(RUpdateProblem<Native<E>>{.batch = r.count,
                                .n = r.rows,
                                .k = rows.rows,
                                .downdate = downdate,
                                .r = r.data(),
                                .rows = rows.data(),
                                .result = r.data()},
      threads.pool);
  Check(std::memcmp(r.entries.data(), expected.entries.data(), r.entries.size() * sizeof(E)) == 0,
        "the result is the same in place");
}

template <class E>
void CheckRUpdate(int64_t count, int64_t n, int64_t k, bool downdate) {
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
  Batch<E> result{count, n, n}, stages{count, n, StageLength(k)}, start = result;
  Batch<int32_t> loose{count, 1, n + 1}, skip = loose;
  Run(RUpdateProblem<Native<E>>{.batch = count,
                                .n = n,
                                .k = k,
                                .downdate = downdate,
                                .r = r.data(),
                                .rows = rows.data(),
                                .result = result.data(),
                                .stages = stages.data(),
                                .start = downdate ? start.data() : nullptr},
      threads.pool);
  Check(IsPositiveTriangle(result), "the result is a positive triangle");
  Check(GramError<E>({{1, &r, &r}, {sign, &rows, &rows}, {-1, &result, &result}}) < tolerance,
        "the Gram matrices add up");
  Batch<E> plain{count, n, n}, alone{count, n, n};
  Run(RUpdateProblem<Native<E>>{.batch = count,
                                .n = n,
                                .k = k,
                                .downdate = downdate,
                                .r = r.data(),
                                .rows = rows.data(),
                                .result = plain.data()},
      threads.pool);
  Check(IsPositiveTriangle(plain) &&
            GramError<E>({{1, &plain, &plain}, {-1, &result, &result}}) < tolerance,
        "the result is the same without the rotations");
  for (int64_t b = 0; b < count; ++b) {
    Run(RUpdateProblem<Native<E>>{.batch = 1,
                                  .n = n,
                                  .k = k,
                                  .downdate = downdate,
                                  .r = r.At(b),
                                  .rows = rows.At(b),
                                  .result = alone.At(b)},
        Pool());
  }
  Check(alone == plain, "a matrix alone agrees with its batch");
  CheckInPlace(r, rows, downdate, plain);

  Run(DependentColumnsProblem<Native<E>>{.batch = count,
                                         .n = n,
                                         .tolerance = 1e-4,
                                         .margin = 1,
                                         .onwards = true,
                                         .r = r.data(),
                                         .flags = loose.data()},
      threads.pool);
  Run(DependentColumnsProblem<Native<E>>{.batch = count,
                                         .n = n,
                                         .tolerance = 1e-5,
                                         .margin = 1,
                                         .onwards = false,
                                         .r = result.data(),
                                         .flags = skip.data()},
      threads.pool);
  bool flagged = true;
  ForEach(loose, [&](auto b, auto, auto j) {
    if (j == n) return void(flagged &= (loose(b, 0, n) > 0) == (!downdate && b % 2 == 0));
    flagged &= loose(b, 0, j) == (!downdate && b % 2 == 0 && j >= n / 2);
    flagged &= skip(b, 0, j) == (result(b, j, j) == E(0));
  });
  Check(flagged, "the dependent columns are flagged");

  RUpdateDerivativeProblem<Native<E>> push{.batch = count,
                                           .n = n,
                                           .k = k,
                                           .downdate = downdate,
                                           .r = r.data(),
                                           .rows = rows.data(),
                                           .loose = loose.data(),
                                           .skip = skip.data(),
                                           .result = result.data(),
                                           .stages = stages.data(),
                                           .start = downdate ? start.data() : r.data()};
  auto pull = push;
  Batch<E> dot{count, n, n}, bar = Random<E>(count, n, n), r_bar = dot, rows_bar{count, k, n};
  push.r_dot = r_dot.data(), push.rows_dot = rows_dot.data(), push.result_dot = dot.data();
  pull.result_bar = bar.data(), pull.r_bar = r_bar.data(), pull.rows_bar = rows_bar.data();
  Run(push, threads.pool);
  Run(pull, threads.pool);
  Check(GramError<E>({{1, &r, &r_dot}, {sign, &rows, &rows_dot}, {-1, &result, &dot}}) <
            10 * tolerance,
        "the tangents of the Gram matrices add up");
  Check(std::abs(Pairing(bar, dot) - Pairing(r_bar, r_dot) - Pairing(rows_bar, rows_dot)) <
            tolerance * n * count,
        "the pullback is the transpose");
}

// In turn: a pivot that the row takes away, a zero pivot in a row that is not zero, and a row that
// is too long.
template <class E>
void CheckSemidefiniteDowndate(int64_t count, int64_t n) {
  Describe<E>("semidefinite downdate", {count, n});
  const Threads threads(3);
  Batch<E> r = Triangle<E>(count, n, n), rows{count, 1, n};
  for (int64_t b = 0; b < count; ++b) {
    if (b % 3 == 1) r(b, n / 2, n / 2) = 0;
    const E factor = b % 3 == 0 ? 1 : b % 3 == 1 ? 0.5 : 2;
    for (int64_t j = 0; j < n; ++j) rows(b, 0, j) = factor * r(b, n / 2, j);
  }
  Batch<E> result{count, n, n}, stages{count, n, StageLength(1)}, start = result;
  Run(RUpdateProblem<Native<E>>{.batch = count,
                                .n = n,
                                .k = 1,
                                .downdate = true,
                                .r = r.data(),
                                .rows = rows.data(),
                                .result = result.data(),
                                .stages = stages.data(),
                                .start = start.data()},
      threads.pool);
  CheckInPlace(r, rows, true, result);
  bool refused = true;
  ForEach(result, [&](auto b, auto i, auto j) {
    if (b % 3 != 2) return;
    refused &= result(b, i, j) != result(b, i, j);
    result(b, i, j) = r(b, i, j) = rows(b, 0, j) = 0;
  });
  Check(refused, "an indefinite result is NaN");
  Check(IsPositiveTriangle(result), "the result is a positive triangle");
  Check(GramError<E>({{1, &r, &r}, {-1, &rows, &rows}, {-1, &result, &result}}) <
            100 * n * kEpsilon<E>,
        "the Gram matrices add up");
}

template <class E>
void CheckRUpdates() {
  for (const int64_t count : {1, 19}) {
    for (const int64_t n : {1, 2, 7, 16, 35}) {
      CheckSemidefiniteDowndate<E>(count, n);
      for (const int64_t k : {1, 2, 5}) {
        CheckRUpdate<E>(count, n, k, false);
        CheckRUpdate<E>(count, n, k, true);
      }
    }
  }
}

JAXHEAP_SUITE(CheckRUpdates)

}  // namespace
}  // namespace jaxheap::check
