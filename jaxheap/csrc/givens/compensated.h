// Running sums that keep their digits down a long column.
//
// Rounding errors of equal terms do not average out: a plain sum of m of them is off by up to mε/8.
// So a *compensated* stage holds a sum as high + low, adds its terms to low, and every kRun rows
// carries low into high without error. That costs an addition per entry, which most stages do
// without: once a stage has mixed the rows, the terms are no longer equal.
//
// Q is as orthogonal as two kinds of sum are accurate: the generator's squared norm, and the sums
// of the adjoint. Each has a rule of its own: CompensatesNorm and SmoothLanes.
#pragma once

#include "simd/numbers.h"

namespace jaxheap::JAXHEAP_ISA {

// The rows between two carries: in a fast Givens stage, and in a chain of plain rotations.
constexpr int64_t kRun = 16, kChainRun = 8;
// No stage with so few rows is compensated, and so many equal terms are harmless.
constexpr int64_t kShortColumn = 32;
// Beyond this equal terms in the adjoint, which cost Q up to mε/8, would come near 20ε.
constexpr int64_t kSmoothColumn = 128;
// So would the error of a plain norm beyond this. It is one sum for a stage, and cheap to carry.
constexpr int64_t kPlainNormRows = 256;
// Beyond this one stage mixes the rows too little, and the adjoint must be compensated too.
constexpr int64_t kLongColumn = 1024;
// Beyond this even unbiased errors, up to √m·ε/5, would come near the limit of the rank test.
constexpr int64_t kVeryLongColumn = 6 * kLongColumn;

// Columns with a common part, such as a mean, keep much of it for the first few stages, whose
// errors then lead the residual. Among more than kManyStages, compensating those costs little.
constexpr int64_t kManyStages = 64, kLeadingStages = 4;

// Whether stage k of `count` on this many rows is compensated, whatever the entries.
constexpr bool AlwaysCompensated(int64_t rows, int64_t count, int64_t k) {
  const int64_t left = rows - k, lengths = left / kLongColumn;
  const bool leads = k < (count > kManyStages ? kLeadingStages : 1);
  return left > kShortColumn &&
         (leads || left > kVeryLongColumn || (left > kLongColumn && k <= lengths * lengths));
}

// Whether the generator's squared norm is compensated, even if the stage is not.
constexpr bool CompensatesNorm(int64_t rows, int64_t k) { return rows - k > kPlainNormRows; }

// Runs are counted from the bottom, so they do not depend on where a caller starts.
constexpr bool StartsRun(int64_t rows, int64_t row) { return ((rows - row) & (kRun - 1)) == 0; }

// Moves what it can of `low` to `high`, without error, by Knuth's two-sum. With kFast it is
// Dekker's, in half the additions, which is exact only while `high` is the larger.
template <bool kFast = false, class N>
JAXHEAP_INLINE void Carry(N& high, N& low) {
  N sum = Plus(high, low), taken = Minus(sum, high), left = Minus(low, taken);
  low = kFast ? left : Plus(Minus(high, Minus(sum, taken)), left);
  high = sum;
}

// The other lanes keep a high of zero, and so the bits of a plain sum.
template <class N>
JAXHEAP_INLINE void Carry(Mask<RealOf<N>> lanes, N& high, N& low) {
  N new_high = high, new_low = low;
  Carry(new_high, new_low);
  high = Select(lanes, new_high, high), low = Select(lanes, new_low, low);
}

// A mask of type M with every lane set to `value`; `value` itself if it is an M already.
template <class M, class Value>
JAXHEAP_INLINE M AllLanes(Value value) {
  if constexpr (std::is_same_v<M, Value>) {
    return value;
  } else {
    return value ? ~M() : M();
  }
}

// The lanes that have more than kShortColumn rows for which is_fresh(row) holds.
template <class R, class IsFresh>
JAXHEAP_INLINE Mask<R> ManyRows(int64_t top, int64_t bottom, const IsFresh& is_fresh) {
  R count = R();
  for (int64_t j = top; j < bottom; ++j) count += is_fresh(j) ? Splat<R>(1) : R();
  return count > Splat<R>(kShortColumn);
}

// The lanes in which the angles of stage k vary smoothly over many rows, for step_of(row) its
// steps.
//
// There the adjoint can meet equal terms, however well the rows were mixed. For polynomials on a
// uniform grid, stage k has spreads like 1 / jᵏ⁺¹ in row j, and the next column of Q is like jᵏ⁺¹.
// A sample compares rows kLag apart, so that it also finds a few sequences that are interleaved.
template <class R, class StepOf>
JAXHEAP_INLINE Mask<R> SmoothLanes(int64_t rows, int64_t k, const StepOf& step_of) {
  constexpr int64_t kLag = 12, kSpacing = 17, kFewSamples = 2;
  if (rows - k <= kSmoothColumn) return Mask<R>();
  // The squared tangent depends neither on the row's weight nor on its phase.
  auto tangent2 = [&](int64_t row) JAXHEAP_LAMBDA {
    const auto step = step_of(row);
    return Re(Mul(step.gather, step.spread));
  };
  R count = R();
  for (int64_t j = rows - 1 - kLag; j - kLag >= k + kShortColumn; j -= kSpacing) {
    // It falls like 1 / j on polynomials, and then the harmonic mean of its neighbours is exact.
    const R above = tangent2(j - kLag), below = tangent2(j + kLag);
    const R product = 2 * above * below, gap = tangent2(j) * (above + below) - product;
    count += Magnitude(gap) * 128 < product ? Splat<R>(1) : R();
  }
  return count > Splat<R>(kFewSamples + (rows - k) / kLongColumn);
}

}  // namespace jaxheap::JAXHEAP_ISA
