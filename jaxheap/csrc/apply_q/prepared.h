// A prepared Q: the stages of an implicit Q as a row of numbers, so that they need not be generated
// again. It holds the steps, then `open`, `close` and `compensated` for each stage, each row's last
// weight, and kPreparedVersion.
//
// There is no room for gains. If a stage rescales, the last number is zero and the row is not used.
#pragma once

#include "apply_q/problem.h"
#include "givens/fast_stages.h"

namespace jaxheap::JAXHEAP_ISA {

// Must change with the meaning of these numbers, since pickles hold them.
constexpr int kPreparedVersion = 1;

template <class N>
class PreparedQ {
 public:
  using R = RealOf<N>;

  // Makes `stages` keep its steps in `numbers`.
  JAXHEAP_INLINE PreparedQ(N* numbers, Stages<N>& stages)
      : stages_(stages),
        version_(numbers + PreparedSize(stages.rows(), stages.count()) - 1),
        weights_(version_ - stages.rows()),
        ends_(weights_ - 3 * stages.count()) {
    stages.Borrow(reinterpret_cast<Step<N>*>(numbers));
  }

  // Writes the rest, once the stages have been generated.
  void Write() const {
    bool rescales = false;
    for (int64_t k = 0; k < stages_.count(); ++k) {
      const Stage<N>& stage = stages_[k];
      ends_[3 * k] = stage.open;
      ends_[3 * k + 1] = stage.close;
      ends_[3 * k + 2] = Select(stage.compensated_lanes, One<N>(), N());
      rescales |= stage.rescales;
    }
    for (int64_t j = 0; j < stages_.rows(); ++j) {  // The heaps' rows have no weight any more.
      weights_[j] = j < stages_.count() ? N() : FromReal<N>(stages_.weights()[j]);
    }
    *version_ = FromReal<N>(Splat<R>(rescales ? 0 : kPreparedVersion));
  }

  void Read() const {
    for (int64_t k = 0; k < stages_.count(); ++k) {
      const Mask<R> compensated = Re(ends_[3 * k + 2]) != R();
      stages_[k] = {ends_[3 * k], ends_[3 * k + 1], compensated, /*rotates=*/false,
                    Any(compensated)};
    }
    for (int64_t j = 0; j < stages_.rows(); ++j) stages_.weights()[j] = Re(weights_[j]);
  }

 private:
  Stages<N>& stages_;
  N *const version_, *const weights_, *const ends_;
};

// Whether all the matrices of a group have a prepared Q that can be read.
template <class E>
bool ArePrepared(const ApplyQProblem& p, Group group) {
  bool all = p.prepared;
  for (int64_t i = group.first; all && i < group.first + group.count; ++i) {
    all = Re(static_cast<const E*>(p.prepared)[(i + 1) * PreparedSize(p.m, p.k) - 1]) ==
          kPreparedVersion;
  }
  return all;
}

}  // namespace jaxheap::JAXHEAP_ISA
