// A prepared Q: the stages of an implicit Q as a row of numbers, so that they need not be generated
// again. It holds the steps, then `open`, `close` and the flags for each stage, each row's last
// weight, and kPreparedVersion. The flags add 1 if the stage is compensated, and 2 if its adjoint
// is.
//
// There is no room for gains. If a stage rescales in this matrix, the last number is zero and the
// row is not used.
#pragma once

#include "apply_q/problem.h"
#include "givens/fast_stages.h"

namespace jaxheap::JAXHEAP_ISA {

// Must change with the meaning of these numbers, since pickles hold them.
constexpr int kPreparedVersion = 1;

// Completes a prepared Q, in whose memory the stages have generated their steps.
template <class N>
void WritePrepared(Stages<N>& stages, N* numbers) {
  const int64_t m = stages.rows(), count = stages.count();
  N *const weights = numbers + PreparedSize(m, count) - 1 - m, *const ends = weights - 3 * count;
  for (int64_t k = 0; k < count; ++k) {
    ends[3 * k] = stages[k].open;
    ends[3 * k + 1] = stages[k].close;
    ends[3 * k + 2] = Plus(Select(stages[k].compensated_lanes, One<N>(), N()),
                           Select(stages[k].adjoint_lanes, Plus(One<N>(), One<N>()), N()));
  }
  // The heaps' rows have no weight any more.
  for (int64_t j = 0; j < m; ++j) weights[j] = j < count ? N() : FromReal<N>(stages.weights()[j]);
  weights[m] = Select(stages.rescaled(), N(), FromReal<N>(Splat<RealOf<N>>(kPreparedVersion)));
}

// The steps are used where they lie.
template <class N>
void ReadPrepared(const N* numbers, Stages<N>& stages) {
  const int64_t m = stages.rows(), count = stages.count();
  const N *const weights = numbers + PreparedSize(m, count) - 1 - m, *const ends =
                                                                         weights - 3 * count;
  stages.Borrow(reinterpret_cast<const Step<N>*>(numbers));
  for (int64_t k = 0; k < count; ++k) {
    const RealOf<N> flags = Re(ends[3 * k + 2]);
    const Mask<RealOf<N>> compensated = (flags == 1) | (flags == 3);
    stages[k] = {ends[3 * k], ends[3 * k + 1], compensated, /*rescales=*/false, Any(compensated)};
    stages.CompensateAdjoint(k, flags >= 2);
  }
  for (int64_t j = 0; j < m; ++j) stages.weights()[j] = Re(weights[j]);
}

// How many matrices of a group have a prepared Q that can be read.
template <class E>
int64_t CountPrepared(const ApplyQProblem<E>& p, Group group) {
  int64_t count = 0;
  for (int64_t i = group.first; p.prepared && i < group.first + group.count; ++i) {
    count += Re(p.prepared[(i + 1) * PreparedSize(p.m, p.k) - 1]) == kPreparedVersion;
  }
  return count;
}

}  // namespace jaxheap::JAXHEAP_ISA
