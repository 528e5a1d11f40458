// The reduced QR in the lanes layout, unrolled for a few columns. On matrices this small, the loops
// of decompose.h cost more than their arithmetic. The arithmetic here is the same, bit for bit, but
// a stage is generated and applied in one pass.
#pragma once

#include "heap/decompose.h"

namespace jaxheap::JAXHEAP_ISA {

constexpr int kNarrowColumns = 8;

// Takes A to R in place, and keeps the generators if asked. Gives up, with A spoilt, if a stage
// needs plain rotations.
template <int kColumns, class Cell>
JAXHEAP_NOINLINE bool NarrowQr(Cell* data, int64_t rows, const char* kinds, Stages<Cell>& stages,
                               Cell* generators) {
  using V = RealOf<Cell>;
  const Matrix<Cell> a{data, rows, kColumns, kColumns};
  V units[kColumns], inverses[kColumns];
  FindScales<kColumns>(a, units, inverses);
  V* const weights = stages.weights();
  Cell owed = One<Cell>();

  return WhileConstant<kColumns>([&](auto stage) JAXHEAP_LAMBDA {
    constexpr int k = stage();
    // The first stage scales the entries as it reads them.
    auto entry = [&](int64_t j, int c)
                     JAXHEAP_LAMBDA { return k == 0 ? Times(a[j][c], inverses[c]) : a[j][c]; };
    auto weight = [&](int64_t j) JAXHEAP_LAMBDA { return k == 0 ? Splat<V>(1) : weights[j]; };
    for (int64_t j = 0; generators && j < rows; ++j) {
      generators[j * kColumns + k] = j < k ? Cell() : Times(entry(j, k), Sqrt(weight(j)));
    }

    Cell pivot = entry(k, k);
    Walk<Cell> walk(pivot, weight(k));
    Cell sums[kColumns];
    JAXHEAP_UNROLL
    for (int c = k + 1; c < kColumns; ++c) sums[c] = Mul(walk.open(), entry(k, c));
    Step<Cell>* steps = stages.steps(k, k + 1);
    for (int64_t j = k + 1; j < rows; ++j) {
      Step<Cell> step = *steps++ = walk.Next(entry(j, k), weight(j), weights[j]);
      JAXHEAP_UNROLL
      for (int c = k + 1; c < kColumns; ++c) {
        Cell w = entry(j, c);
        a[j][c] = MulAdd<true>(step.spread, sums[c], w);
        sums[c] = MulAdd(step.gather, w, sums[c]);
      }
    }

    const V norm = walk.Norm();
    Cell phase = KindPhase(kinds ? kinds[k] : 'M', pivot, owed);
    Cell close = Times(phase, 1 / norm);
    stages[k] = {walk.open(), close, false};
    JAXHEAP_UNROLL
    for (int c = 0; c < kColumns; ++c) {
      a[k][c] = c < k ? Cell() : Times(c == k ? Times(phase, norm) : Mul(close, sums[c]), units[c]);
    }
    return !Any(walk.Unsafe());
  });
}

// Writes the reduced Q, by running the stages of NarrowQr backwards over the identity.
template <int kColumns, class Cell>
JAXHEAP_NOINLINE void NarrowQ(Cell* data, int64_t rows, const Stages<Cell>& stages) {
  const Matrix<Cell> q{data, rows, kColumns, kColumns};
  WhileConstant<kColumns>([&](auto count) JAXHEAP_LAMBDA {
    constexpr int k = kColumns - 1 - count();
    Cell sums[kColumns];
    JAXHEAP_UNROLL
    for (int c = k; c < kColumns; ++c) sums[c] = c == k ? Conj(stages[k].close) : Cell();
    const Step<Cell>* steps = stages.steps(k, rows);
    for (int64_t j = rows - 1; j > k; --j) {
      Step<Cell> step = *--steps;
      q[j][k] = MulAdd<false, true>(step.gather, sums[k], Cell());
      JAXHEAP_UNROLL
      for (int c = k + 1; c < kColumns; ++c) {
        Cell v = q[j][c];
        q[j][c] = MulAdd<false, true>(step.gather, sums[c], v);
        sums[c] = MulAdd<true, true>(step.spread, v, sums[c]);
      }
    }
    Cell open = Conj(stages[k].open);
    JAXHEAP_UNROLL
    for (int c = k; c < kColumns; ++c) q[k][c] = Mul(open, sums[c]);
    return true;
  });
}

}  // namespace jaxheap::JAXHEAP_ISA
