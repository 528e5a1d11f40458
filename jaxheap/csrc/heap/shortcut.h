// At full rank the reduced factors depend on the kind and the path only through the phases of
// diag(R). So where those are known or cheap, the weak path's closed form does the work, in half
// the arithmetic. A matrix that may lack full rank is done again on its own path.
#pragma once

#include "heap/path_qr.h"

namespace jaxheap::JAXHEAP_ISA::paths {

// Whether no diagonal entry of a positive k × n triangle could be a rounded zero.
template <class E>
bool ClearlyRegular(const E* r, int64_t k, int64_t n) {
  using T = RealOf<E>;
  const T limit = PowerOfTwo<T, -2 * kFractionBits<T> / 3>();
  const T* parts = reinterpret_cast<const T*>(r);
  const int64_t size = k * n * (1 + kIsComplex<E>);
  T least = Re(r[0]), largest = 0;
  for (int64_t j = 1; j < k; ++j) least = Min(least, Re(r[j * n + j]));
  Vector<T> wide = Vector<T>();
  int64_t at = 0;
  for (; at + kLanes<T> <= size; at += kLanes<T>) wide = Max(wide, Abs(LoadVector(parts + at)));
  for (; at < size; ++at) largest = Max(largest, Abs(parts[at]));
  if (least > limit * largest && !Any(limit * wide >= least)) return true;
  // The columns may merely differ in scale.
  for (int64_t i = 0; i < k; ++i) {
    for (int64_t j = i; j < k; ++j) {
      if (!(Re(r[j * n + j]) > limit * Magnitude(r[i * n + j]))) return false;
    }
  }
  return true;
}

// The reduced positive factors on the weak path, or R alone.
template <class E>
void WeakQr(int64_t batch, int64_t m, int64_t n, const void* a, void* r, void* q,
            const Pool& pool) {
  constexpr bool kSingle = kIsSingle<RealOf<E>>;
  QrProblem p{};
  p.batch = batch, p.m = m, p.n = n, p.r_rows = Min(m, n), p.a = a, p.r = r, p.q = q;
  RunOn<Isa::JAXHEAP_ISA>(
      kIsComplex<E> ? (kSingle ? kComplex64 : kComplex128) : (kSingle ? kFloat32 : kFloat64), p,
      pool);
}

// Gives the positive factors of one tall matrix the phases of their kinds. The pivots on the tree
// path do not depend on the lowest rows. Those on the strong path depend on the rows below the top
// square only through the R of those rows.
template <class E>
void ImposePhases(const PathQrProblem& p, int64_t index, const Pool& pool) {
  const int64_t m = p.m, n = p.n;
  const E* a = static_cast<const E*>(p.a) + index * m * n;
  const Array<E> stack(2 * n, n), triangle(n, n);
  PathQrProblem small{1, 2 * n, n, n, p.path, p.kinds, stack.data, triangle.data, nullptr};
  if (p.path == Path::kTree) {
    small.m = Min(m, RowsBehindPivot(n - 1)), small.a = a, small.phases_only = true;
  } else {
    std::memcpy(stack.data, a, n * n * sizeof(E));
    WeakQr<E>(1, m - n, n, a + n * n, &stack(n, 0), nullptr, pool);
  }
  ByRotations<E>(small, pool);

  // Repeated, so that a run of whole rows of Q is also one of whole cells.
  constexpr int64_t kSide = kLanes<RealOf<E>>, kRows = 256 * kSide;
  const Array<E> conjugates(kSide, n);
  E* r = static_cast<E*>(p.r) + index * n * n;
  for (int64_t i = 0; i < n; ++i) {
    E phase = Phase(triangle(i, i));
    for (int64_t j = i; j < n; ++j) r[i * n + j] = Mul(phase, r[i * n + j]);
    for (int64_t copy = 0; copy < kSide; ++copy) conjugates(copy, i) = Conj(phase);
  }
  if (!p.q) return;
  ParallelFor(WorthWaking(pool, 0.1 * sizeof(E) * m * n), CeilDiv(m, kRows), 0,
              [&](int64_t task, char*) {
                E* q = static_cast<E*>(p.q) + (index * m + task * kRows) * n;
                int64_t rows = Min(kRows, m - task * kRows);
                for (; rows >= kSide; rows -= kSide, q += kSide * n) {
                  for (int64_t at = 0; at < kSide * n; at += kSide) {
                    StoreCell(Mul(LoadCell(conjugates.data + at), LoadCell(q + at)), q + at);
                  }
                }
                for (int64_t at = 0; at < rows * n; ++at) q[at] = Mul(conjugates.data[at], q[at]);
              });
}

template <class E>
void Decompose(const PathQrProblem& p, const Pool& pool) {
  const int64_t k = Min(p.m, p.n);
  bool positive = true;
  for (int64_t j = 0; j < k; ++j) positive &= p.kinds[j] == 'M';
  const bool tall = p.m >= Max<int64_t>(512, 4 * p.n);
  if (p.r_rows != k || !(positive || tall)) return ByRotations<E>(p, pool);
  WeakQr<E>(p.batch, p.m, p.n, p.a, p.r, p.q, pool);

  const int64_t a_size = p.m * p.n, r_size = k * p.n, q_size = p.q ? p.m * k : 0;
  const Array<int64_t> doubtful(1, p.batch);
  PathQrProblem rest = p;
  rest.batch = 0;
  for (int64_t b = 0; b < p.batch; ++b) {
    if (!ClearlyRegular(static_cast<E*>(p.r) + b * r_size, k, p.n)) doubtful(0, rest.batch++) = b;
  }
  if (rest.batch == p.batch) return ByRotations<E>(p, pool);
  if (!positive) {
    const Team team = ShareOut(pool, p.batch, p.m * p.n * (5 + 0.1 * sizeof(E) * p.n));
    ParallelFor(team.across, p.batch, 0,
                [&](int64_t index, char*) { ImposePhases<E>(p, index, team.within); });
  }
  if (rest.batch == 0) return;

  const Array<E> a(rest.batch, a_size), r(rest.batch, r_size), q(rest.batch, q_size);
  for (int64_t i = 0; i < rest.batch; ++i) {
    std::memcpy(&a(i, 0), static_cast<const E*>(p.a) + doubtful(0, i) * a_size, a_size * sizeof(E));
  }
  rest.a = a.data, rest.r = r.data, rest.q = p.q ? q.data : nullptr;
  ByRotations<E>(rest, pool);
  for (int64_t i = 0; i < rest.batch; ++i) {
    std::memcpy(static_cast<E*>(p.r) + doubtful(0, i) * r_size, &r(i, 0), r_size * sizeof(E));
    if (!p.q) continue;
    std::memcpy(static_cast<E*>(p.q) + doubtful(0, i) * q_size, &q(i, 0), q_size * sizeof(E));
  }
}

}  // namespace jaxheap::JAXHEAP_ISA::paths
