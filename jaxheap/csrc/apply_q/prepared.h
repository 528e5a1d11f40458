// The stages of a stored Q as a row of numbers, so that they need not be generated again: the
// steps, then `open`, `close` and `careful` for each stage, each row's last weight, and
// kTableVersion.
//
// There is no room for gains. If a stage rotates, the last number is zero and the table is void.
#pragma once

#include "apply_q/problem.h"
#include "givens/fast_stages.h"

namespace jaxheap::JAXHEAP_ISA {

// Must change with the meaning of a table, since pickles hold them.
constexpr int kTableVersion = 1;

template <class N>
class Table {
 public:
  using R = RealOf<N>;

  // Makes `stages` use the table's steps.
  JAXHEAP_INLINE Table(N* numbers, Stages<N>& stages)
      : stages_(stages),
        version_(numbers + TableSize(stages.rows(), stages.count()) - 1),
        weights_(version_ - stages.rows()),
        ends_(weights_ - 3 * stages.count()) {
    stages.Borrow(reinterpret_cast<Step<N>*>(numbers));
  }

  // Completes the table, once the stages have been generated.
  void Write() const {
    bool rotates = false;
    for (int64_t k = 0; k < stages_.count(); ++k) {
      const Stage<N>& stage = stages_[k];
      ends_[3 * k] = stage.open;
      ends_[3 * k + 1] = stage.close;
      ends_[3 * k + 2] = Select(stage.careful_lanes, One<N>(), N());
      rotates |= stage.rotates;
    }
    for (int64_t j = 0; j < stages_.rows(); ++j) {  // The heaps' rows have no weight any more.
      weights_[j] = j < stages_.count() ? N() : FromReal<N>(stages_.weights()[j]);
    }
    *version_ = FromReal<N>(Splat<R>(rotates ? 0 : kTableVersion));
  }

  void Read() const {
    for (int64_t k = 0; k < stages_.count(); ++k) {
      const Mask<R> careful = Re(ends_[3 * k + 2]) != R();
      stages_[k] = {ends_[3 * k], ends_[3 * k + 1], careful, /*rotates=*/false, Any(careful)};
    }
    for (int64_t j = 0; j < stages_.rows(); ++j) stages_.weights()[j] = Re(weights_[j]);
  }

 private:
  Stages<N>& stages_;
  N *const version_, *const weights_, *const ends_;
};

// Whether all the matrices of a group have a table that can be read.
template <class E>
bool HaveTables(const ApplyProblem& p, Group group) {
  bool all = p.table;
  for (int64_t i = group.first; all && i < group.first + group.count; ++i) {
    all = Re(static_cast<const E*>(p.table)[(i + 1) * TableSize(p.m, p.k) - 1]) == kTableVersion;
  }
  return all;
}

}  // namespace jaxheap::JAXHEAP_ISA
