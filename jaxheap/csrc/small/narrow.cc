#include "small/narrow.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

// Stage k, which has the last kWidth columns. The first stage finds the units of the columns, and
// scales the entries as it reads them. Returns the lanes that are unsafe.
template <bool kFirst, int kWidth, class Cell, class V = RealOf<Cell>>
JAXHEAP_NOINLINE Mask<V> NarrowStage(Cell* data, int64_t rows, int64_t k, char kind, Cell& owed,
                                     Stages<Cell>& stages, V* units, Cell* generators) {
  if (kFirst) k = 0;
  const Matrix<Cell> a{data + k, rows, kWidth, k + kWidth};
  [[maybe_unused]] V inverses[kWidth];
  if constexpr (kFirst) FindScales<kWidth>(a, units, inverses);
  V* const weights = stages.weights();
  auto entry = [&](int64_t j, int c)
                   JAXHEAP_LAMBDA { return kFirst ? Times(a[j][c], inverses[c]) : a[j][c]; };
  auto weight = [&](int64_t j) JAXHEAP_LAMBDA { return kFirst ? Splat<V>(1) : weights[j]; };
  for (int64_t j = 0; generators && j < rows; ++j) {
    generators[j * a.stride + k] = j < k ? Cell() : Times(entry(j, 0), Sqrt(weight(j)));
  }

  Cell pivot = entry(k, 0);
  Walk<Cell> walk(pivot, weight(k));
  Cell sums[kWidth];
  [[maybe_unused]] Cell highs[kWidth] = {};
  JAXHEAP_UNROLL
  for (int c = 1; c < kWidth; ++c) sums[c] = Mul(walk.open(), entry(k, c));
  auto whole = [&](int c) JAXHEAP_LAMBDA { return kFirst ? Plus(highs[c], sums[c]) : sums[c]; };
  const bool careful = kFirst && AlwaysCareful(rows, 0);
  const auto lanes = AllLanes<Mask<V>>(careful);
  Step<Cell>* steps = stages.steps(k, k + 1);
  for (int64_t j = k + 1; j < rows; ++j) {
    if (__builtin_expect(careful && StartsRun(rows, j), false)) {
      walk.EndRun(lanes);
      JAXHEAP_UNROLL
      for (int c = 1; c < kWidth; ++c) Carry(lanes, highs[c], sums[c]);
    }
    Step<Cell> step = *steps++ = walk.template Next<kFirst>(entry(j, 0), weight(j), weights[j]);
    JAXHEAP_UNROLL
    for (int c = 1; c < kWidth; ++c) {
      Cell w = entry(j, c);
      a[j][c] = MulAdd<true>(step.spread, whole(c), w);
      sums[c] = MulAdd(step.gather, w, sums[c]);
    }
  }

  const V norm = walk.Norm();
  Cell phase = KindPhase(kind, pivot, owed);
  Cell close = Times(phase, 1 / norm);
  stages[k] = {walk.open(), close, lanes, false, careful};
  JAXHEAP_UNROLL
  for (int c = 0; c < kWidth; ++c) {
    a[k][c] = Times(c == 0 ? Times(phase, norm) : Mul(close, whole(c)), units[k + c]);
    if (c > 0) a[k + c][0] = Cell();
  }
  return walk.Unsafe();
}

// The adjoint of stage k, on the last kWidth columns of Q.
template <int kWidth, class Cell>
JAXHEAP_NOINLINE void NarrowAdjoint(Cell* data, int64_t rows, int64_t k,
                                    const Stages<Cell>& stages) {
  const Matrix<Cell> q{data + k, rows, kWidth, k + kWidth};
  Cell sums[kWidth];
  JAXHEAP_UNROLL
  for (int c = 0; c < kWidth; ++c) sums[c] = c == 0 ? Conj(stages[k].close) : Cell();
  const Step<Cell>* steps = stages.steps(k, rows);
  for (int64_t j = rows - 1; j > k; --j) {
    Step<Cell> step = *--steps;
    q[j][0] = MulAdd<false, true>(step.gather, sums[0], Cell());
    JAXHEAP_UNROLL
    for (int c = 1; c < kWidth; ++c) {
      Cell v = q[j][c];
      q[j][c] = MulAdd<false, true>(step.gather, sums[c], v);
      sums[c] = MulAdd<true, true>(step.spread, v, sums[c]);
    }
  }
  Cell open = Conj(stages[k].open);
  JAXHEAP_UNROLL
  for (int c = 0; c < kWidth; ++c) q[k][c] = Mul(open, sums[c]);
}

}  // namespace

template <class Cell>
bool NarrowQr(const Matrix<Cell>& a, const char* kinds, Stages<Cell>& stages, Cell* generators) {
  using V = RealOf<Cell>;
  const int64_t rows = a.rows, n = a.width;
  V units[kNarrowColumns];
  Cell owed = One<Cell>();
  Mask<V> unsafe = {};
  auto stage = [&](auto first, int64_t k) JAXHEAP_LAMBDA {
    WithConstant<kNarrowColumns - !first()>(n - k, [&](auto width) JAXHEAP_LAMBDA {
      unsafe |= NarrowStage<first(), width()>(a.data, rows, k, kinds ? kinds[k] : 'M', owed, stages,
                                              units, generators);
    });
  };
  stage(std::true_type(), 0);
  if (n > 1 && rows > kShortColumn) {
    const V* weights = stages.weights();
    unsafe |=
        ManyRows<V>(1, rows, [&](int64_t j) JAXHEAP_LAMBDA { return weights[j] == Splat<V>(1); });
  }
  for (int64_t k = 1; k < n && !Any(unsafe); ++k) stage(std::false_type(), k);
  return !Any(unsafe);
}

template <class Cell>
void NarrowQ(const Matrix<Cell>& q, const Stages<Cell>& stages) {
  WhileConstant<kNarrowColumns>([&](auto done) JAXHEAP_LAMBDA {
    NarrowAdjoint<done() + 1>(q.data, q.rows, q.width - 1 - done(), stages);
    return done() + 1 < q.width;
  });
}

#define JAXHEAP_INSTANTIATE(Cell)                                                 \
  template bool NarrowQr(const Matrix<Cell>&, const char*, Stages<Cell>&, Cell*); \
  template void NarrowQ(const Matrix<Cell>&, const Stages<Cell>&);
JAXHEAP_FOR_CELLS(JAXHEAP_INSTANTIATE)

}  // namespace jaxheap::JAXHEAP_ISA
