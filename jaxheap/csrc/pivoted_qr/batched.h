// The decomposition with pivoting in the batched layout.
#pragma once

#include <numeric>

#include "pivoted_qr/common.h"
#include "pivoted_qr/row_sort.h"
#include "qr/batched_narrow.h"

namespace jaxheap::JAXHEAP_ISA {

template <class N>
class BatchedPivotedQr {
 public:
  JAXHEAP_LAYOUT_TYPES(N);

  BatchedPivotedQr(Arena& arena, const PivotedQrProblem<E>& problem)
      : p_(problem),
        elimination_(arena, p_),
        classes_(arena.Take<Bits<V>>(p_.Sorts() ? p_.m : 0)),
        rows_(arena.Take<int32_t>(p_.Sorts() ? p_.m : 0)),
        generators_(arena.TakeMatrix<Packet>(p_.generators ? p_.m : 0, Min(p_.m, p_.n))),
        b_(arena.TakeMatrix<Packet>(p_.m, p_.b_columns)) {
    // Q takes the place of A once R has been stored.
    Arena other = arena;
    a_ = arena.TakeMatrix<Packet>(p_.m, p_.n);
    q_ = other.TakeMatrix<Packet>(p_.q ? p_.m : 0, p_.r_rows);
    arena.Cover(other);
  }

  void Run(Group group, const Pool&) {
    const Stages<Packet>& stages = elimination_.stages();
    LoadGroup(p_.a, group, a_);
    if (p_.b) LoadGroup(p_.b, group, b_);
    if (p_.Sorts()) Sort(group);
    elimination_.Start({a_.data, p_.m, p_.n, a_.stride, kPanelPackets<Packet>});
    for (int64_t k = 0; k < stages.count(); ++k) {
      elimination_.Generate(k, {p_.generators ? generators_.data : nullptr, generators_.stride, 1});
      elimination_.Pass(k);
    }
    elimination_.Finish(p_.r_rows);
    StoreGroup(a_.Rows(0, p_.r_rows), group, p_.r);
    if (p_.truncated) elimination_.StoreTruncated(p_, group);
    StoreIntegers(elimination_.permutation(), p_.n, group, p_.columns);
    if (p_.generators) StoreGroup(generators_, group, p_.generators);
    if (p_.b) {
      ApplyQToPanel(stages, b_, /*adjoint=*/true);
      StoreGroup(b_.Rows(0, p_.r_rows), group, p_.projected);
    }
    if (!p_.q) return;
    FormBatchedQ(stages, q_);
    StoreGroup(q_, group, p_.q);
  }

 private:
  // Most matrices are in order already. The others are loaded again, entry by entry.
  void Sort(Group group) const {
    const Mask<V> unsorted = ClassifyRows<Packet>(View<Packet>(a_), p_.m, p_.n, classes_);
    for (int64_t lane = 0; lane < kLanes<T>; ++lane) {
      // Spare lanes are stored too.
      const int64_t index = group.first + Min(lane, group.count - 1);
      int32_t* const rows = p_.rows ? p_.rows + index * p_.m : rows_;
      if (!unsorted[lane]) {
        if (p_.rows) std::iota(rows, rows + p_.m, 0);
        continue;
      }
      SortRows<T>(reinterpret_cast<const Bits<T>*>(classes_) + lane, kLanes<T>, p_.m, rows);
      Reload(p_.a, index, rows, lane, a_);
      if (p_.b) Reload(p_.b, index, rows, lane, b_);
    }
  }

  void Reload(const E* buffer, int64_t index, const int32_t* rows, int64_t lane,
              Matrix<Packet> packets) const {
    for (int64_t i = 0; i < p_.m; ++i) {
      const E* row = buffer + (index * p_.m + rows[i]) * packets.width;
      for (int64_t j = 0; j < packets.width; ++j) SetEntry(packets[i] + j, lane, row[j]);
    }
  }

  const PivotedQrProblem<E> p_;
  PivotedElimination<Packet> elimination_;
  Bits<V>* const classes_;
  int32_t* const rows_;
  const Matrix<Packet> generators_, b_;
  Matrix<Packet> a_, q_;
};

}  // namespace jaxheap::JAXHEAP_ISA
